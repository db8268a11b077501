"""Choosing each frame's modulation, code rate and length from how the last frames fared."""

import math
from collections.abc import Sequence

import numpy as np

from controller.modem import MCS, Frame, Mcs, choose_mcs
from testbed.bench.topology import Link

BITS = np.array([mcs.bits for mcs in MCS])
MEMORY_FRAMES = 12  # about the 30 ms in which a frame comes back: a shorter memory would react no sooner
FIRST_MARGIN_DB = 3.0  # under a predicted SNR, which knows nothing of the radios' own distortion...
FIRST_MOST_SNR = 300.0  # ...and that leaves a pair of Plutos at least these 25 dB
OVERHEAD_SYMBOLS = 4  # a frame's preamble and header
SHORTEST_SYMBOLS, LONGEST_SYMBOLS = 24, 75  # 1 to 3 ms at 2 MS/s. Longer gains under 3%, and a push may cost a frame
BURST_MEMORY_FRAMES = 64  # enough to hold several bursts


class RateControl:
    """It keeps, for each hop and scheme, the share of the recent frames whose SINR would have carried that scheme."""

    def __init__(self, hops: Sequence[Link]) -> None:
        self._carried = {hop: np.ones(len(MCS)) for hop in hops}
        self._has_heard = False
        self._hits_a_symbol = 0.0
        self.distortion = 1 / FIRST_MOST_SNR
        """What the frames met beyond the noise, as a share of their power."""

    def expect(self, snr: np.ndarray) -> None:
        """Until a frame has been heard, goes by these (N,) predicted SNRs."""
        if not self._has_heard:
            best = MCS.index(choose_mcs(np.minimum(snr, FIRST_MOST_SNR), FIRST_MARGIN_DB))
            self._carried = {hop: 1.0 * (np.arange(len(MCS)) <= best) for hop in self._carried}

    def learn(self, hop: Link, frame: Frame) -> None:
        if hop not in self._carried:
            return
        self._has_heard = True
        was_hit = frame.payload is None and frame.damaged_share > 0
        self._hits_a_symbol += (was_hit / len(frame.symbols) - self._hits_a_symbol) / BURST_MEMORY_FRAMES
        best = MCS.index(choose_mcs(frame.sinr))
        if frame.payload is not None:
            distortion = max(1 / float(frame.sinr.mean()) - 1 / float(frame.snr.mean()), 0.0)
            self.distortion += (distortion - self.distortion) / BURST_MEMORY_FRAMES
            best = max(best, MCS.index(frame.mcs))
        elif not was_hit:  # whatever its SINR says, it was not enough
            best = min(best, MCS.index(frame.mcs) - 1)
        self._carried[hop] += ((np.arange(len(MCS)) <= max(best, 0)) - self._carried[hop]) / MEMORY_FRAMES

    @property
    def mcs(self) -> Mcs:
        """The scheme that delivers most over all hops."""
        return MCS[int(np.argmax(BITS * np.prod(list(self._carried.values()), axis=0)))]

    @property
    def frame_symbols(self) -> int:
        """A frame of L symbols loses OVERHEAD / L to its head and L h to bursts, which is least at the root below."""
        best = math.sqrt(OVERHEAD_SYMBOLS / (self._hits_a_symbol + 1e-9))
        return round(min(max(best, SHORTEST_SYMBOLS), LONGEST_SYMBOLS))
