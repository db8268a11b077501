"""Pilots over one link, one capture for each pattern. It works with every board, and with none."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np

from controller.ofdm.noise import Noise, measure_noise
from controller.ofdm.pilots import Pilots, receive_captures
from controller.ofdm.waveform import Waveform
from testbed.bench.topology import Link
from testbed.lab.lab import Lab

CAPTURE_SAMPLES = 4096  # at least four of the longest symbols; at 50 ppm the sampling drifts by a fifth of a sample
WIDER_SEARCH = 5  # than the loop's, so that an offset which the loop would miss is still measured


@dataclass(frozen=True)
class Probe:
    lab: Lab
    link: Link
    has_board: bool

    @property
    def sender(self) -> str:
        return self.link.sender

    @property
    def receiver(self) -> str:
        return self.link.receiver

    @property
    def name(self) -> str:
        return f"{self.sender}-{self.receiver}"

    @property
    def waveform(self) -> Waveform:
        return self.lab.settings.waveform

    def sending(self) -> AbstractContextManager[None]:
        return self.lab.transceivers.sending(self.link.slot)

    def set_gain(self, gain_db: float) -> float:
        return self.lab.transceivers.receivers[self.receiver].set_gain(gain_db)

    def listen(self) -> np.ndarray:
        return self.lab.transceivers.listen([self.link], CAPTURE_SAMPLES)()[0].samples

    def captures(self, patterns: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """(P, samples)."""
        taken = []
        with self.sending():
            for pattern in patterns:
                if self.has_board:
                    self.lab.show(pattern)
                taken.append(self.listen())
        return np.array(taken)

    def noise(self) -> Noise:
        return measure_noise(self.listen(), self.waveform)

    def pilots(self, captures: np.ndarray, noise: Noise | None = None) -> Pilots:
        widened = replace(self.waveform, carrier_hz=self.waveform.carrier_hz * WIDER_SEARCH)
        return receive_captures(captures, widened, noise or self.noise())
