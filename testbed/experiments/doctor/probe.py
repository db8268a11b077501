"""Pilots over one link, one capture for each pattern, at a gain of the doctor's choice. It needs no board."""

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from controller.ofdm.noise import Noise, measure_noise
from controller.ofdm.pilots import Pilots, receive_captures, steady_peak
from testbed.bench.topology import Link
from testbed.experiments.calibrate.powers import in_bands
from testbed.experiments.doctor.interference import quiet_samples
from testbed.lab.lab import Lab

CAPTURE_SAMPLES = 4096  # at least four of the longest symbols; at 50 ppm the sampling drifts by a fifth of a sample
WIDER_SEARCH = 5  # than the loop's, so that an offset which the loop would miss is still measured


class Probe:
    def __init__(self, lab: Lab, link: Link, has_board: bool) -> None:
        self.link, self.sender, self.receiver = link, link.sender, link.receiver
        self.name, self.waveform = f"{link.sender}-{link.receiver}", lab.settings.waveform
        self.gain_db, self.noise = 0.0, Noise()
        self._lab, self._has_board, self._radios = lab, has_board, lab.transceivers

    def sending(self, samples: np.ndarray | None = None) -> AbstractContextManager[None]:
        return self._radios.sending(self.link.slot, samples)

    def set_gain(self, gain_db: float) -> float:
        """Also measures the noise at that gain."""
        receiver = self._radios.receivers[self.receiver]
        self.gain_db = receiver.set_gain(gain_db)
        self.noise = measure_noise(self.listen(quiet_samples(self.waveform)), self.waveform)
        receiver.adopt(self.noise)
        return self.gain_db

    def listen(self, count: int = CAPTURE_SAMPLES) -> np.ndarray:
        return np.ascontiguousarray(self._radios.radios[self.receiver].capture(count)(), np.complex64)

    def captures(self, patterns: np.ndarray) -> np.ndarray:
        """(P, samples)."""
        taken = []
        with self.sending():
            for pattern in patterns:
                self._show(pattern)
                taken.append(self.listen())
        return np.array(taken)

    def peak(self, captures: np.ndarray, centred: bool = False) -> float:
        """The largest I or Q outside the bursts, with or without the DC spur."""
        dc = np.complex64(self.noise.dc * centred)
        noise = replace(self.noise, dc=self.noise.dc - complex(dc))
        return max(steady_peak(samples - dc, self.waveform, noise) for samples in captures)

    def pilots(self, captures: np.ndarray) -> Pilots:
        widened = replace(self.waveform, carrier_hz=self.waveform.carrier_hz * WIDER_SEARCH)
        return receive_captures(captures, widened, self.noise)

    def read(self, patterns: np.ndarray, samples: np.ndarray | None = None) -> np.ndarray:
        """A `Read`, of the pilots or of a multiple of them. What bursts destroy is taken again."""
        receiver = self._radios.receivers[self.receiver]
        if receiver.gain_db != self.gain_db:  # another link shares it
            self.set_gain(self.gain_db)
        snrs = []
        with self.sending(samples):
            for pattern in patterns:
                self._show(pattern)
                snrs.append(self._radios.read([self.link])[0].sinr)
        return in_bands(np.array(snrs))

    def _show(self, pattern: np.ndarray) -> None:
        if self._has_board:
            self._lab.show(pattern)
