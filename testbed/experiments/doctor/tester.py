"""Pilots over one link, one capture for each pattern, at a gain of the doctor's choice. It needs no board."""

from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from controller.ofdm.noise import Noise, measure_noise
from controller.ofdm.pilots import Pilots, receive_captures, steady_peak
from testbed.bench.topology import Link
from testbed.experiments.doctor.interference import quiet_samples
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.acquire.transceivers import widely_searched
from testbed.lab.reading import in_bands

CAPTURE_SAMPLES = 4096  # at least four of the longest symbols; at 50 ppm the sampling drifts by a fifth of a sample


class LinkTester:
    def __init__(self, acquirer: Acquirer, link: Link, has_board: bool) -> None:
        self.link = link
        self.sender = link.sender
        self.receiver = link.receiver
        self.name = f"{link.sender}-{link.receiver}"
        self.waveform = acquirer.settings.waveform
        self.pilot = acquirer.radios.pilot
        self.gain_db = 0.0
        self.noise = Noise()
        self._acquirer = acquirer
        self._radios = acquirer.radios
        self._has_board = has_board

    def sending(self, samples: np.ndarray | None = None) -> AbstractContextManager[None]:
        return self._acquirer.sending(self.link.slot, samples)

    def set_gain(self, gain_db: float) -> float:
        """Also measures the noise at that gain."""
        receiver = self._radios.receivers[self.receiver]
        self.gain_db = receiver.set_gain(gain_db)
        self.noise = measure_noise(self.listen(quiet_samples(self.waveform)), self.waveform)
        receiver.adopt(self.noise)
        return self.gain_db

    def listen(self, count: int = CAPTURE_SAMPLES) -> np.ndarray:
        return np.ascontiguousarray(self._radios.by_role[self.receiver].capture(count)(), np.complex64)

    def captures(self, patterns: np.ndarray) -> np.ndarray:
        """(P, samples)."""
        (heard,) = self._acquirer.read_each(self._shown(patterns), [self.link], CAPTURE_SAMPLES)
        return np.array([one.capture.samples for one in heard if one.capture])

    def peak(self, captures: np.ndarray, centred: bool = False) -> float:
        """The largest I or Q outside the bursts, with or without the DC spur."""
        dc = np.complex64(self.noise.dc * centred)
        noise = replace(self.noise, dc=self.noise.dc - complex(dc))
        return max(steady_peak(samples - dc, self.waveform, noise) for samples in captures)

    def pilots(self, captures: np.ndarray) -> Pilots:
        return receive_captures(captures, widely_searched(self.waveform), self.noise)

    def read(self, patterns: np.ndarray, samples: np.ndarray | None = None) -> np.ndarray:
        """A `Read`, of the pilots or of a multiple of them. What bursts destroy is taken again."""
        if self._radios.receivers[self.receiver].gain_db != self.gain_db:  # another link shares the receiver
            self.set_gain(self.gain_db)
        with self.sending(samples):
            (heard,) = self._acquirer.read_each(self._shown(patterns), [self.link])
        return in_bands(np.array([one.sinr for one in heard]))

    def _shown(self, patterns: np.ndarray) -> list[np.ndarray | None]:
        return list(patterns * ~self._acquirer.settings.surface.dead) if self._has_board else [None] * len(patterns)
