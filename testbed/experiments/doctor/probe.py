"""Pilots over one link, one capture for each pattern. It works with every board, and with none."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from controller.ofdm.pilots import Pilots, demodulate, split_symbols
from controller.ofdm.waveform import Waveform
from firmware_iface import Board
from testbed.devices.radios.radio import Radio

CAPTURE_SAMPLES = 4096  # at least four of the longest symbols; at 50 ppm the sampling drifts by a fifth of a sample
WIDER_SEARCH = 5  # than the loop's, so that an offset which the loop would miss is still measured


@dataclass(frozen=True)
class Probe:
    sender: str
    receiver: str
    radios: dict[str, Radio]
    board: Board | None
    waveform: Waveform

    @property
    def name(self) -> str:
        return f"{self.sender}-{self.receiver}"

    @contextmanager
    def sending(self) -> Iterator[None]:
        try:
            self.radios[self.sender].transmit(self.waveform.modulate(self.waveform.pilot))
            yield
        finally:
            self.radios[self.sender].mute()

    def set_gain(self, gain_db: float) -> float:
        return self.radios[self.receiver].set_rx_gain(gain_db)

    def listen(self) -> np.ndarray:
        return self.radios[self.receiver].capture(CAPTURE_SAMPLES)()

    def captures(self, patterns: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        """(P, samples)."""
        taken = []
        with self.sending():
            for pattern in patterns:
                if self.board:
                    self.board.show(pattern)
                taken.append(self.listen())
        return np.array(taken)

    def pilots(self, captures: np.ndarray) -> Pilots:
        widened = replace(self.waveform, carrier_hz=self.waveform.carrier_hz * WIDER_SEARCH)
        return demodulate(split_symbols(captures - captures.mean(axis=1, keepdims=True), widened), widened)
