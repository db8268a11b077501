"""Choosing each frame's modulation, code rate and length from how the last frames fared.

A frame meets the channel some tens of milliseconds after its scheme was chosen. So each hop keeps a forecast of its
SINR, and the errors of its recent forecasts. The scheme is the one that would have delivered most under those errors:
in a still room that leaves almost no margin, and in a fading one as much as the fading needs.
"""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.modem import MCS, Frame, Mcs
from firmware_iface.clock import Clock
from testbed.bench.topology import Link

BITS = np.array([mcs.bits for mcs in MCS])
NEEDS_DB = np.array([mcs.sinr_db for mcs in MCS])
ERRORS_KEPT = 128  # frames, or about 0.4 s: several fades of the quickest channel that can be followed
FIRST_ERRORS_DB = {True: np.linspace(-2, 0, 8), False: np.linspace(-6, 0, 8)}  # until frames have come back
CAUTION_DB = 5.0  # a pattern loses about so much by the end of the first probing, at a coherence time of 100 ms
FRESH_S = 0.02  # longer than a push keeps the loop from reading frames, and shorter than the other sender's turn
LOSS_WEIGHT = 1.5  # a lost frame also hides the probes in it, and holds up all the data behind it
FIRST_DISTORTION = 1e-3  # a pair of Plutos' images and phase noise lie about 30 dB under the signal
SHORT_DB = 0.5  # a frame that failed with no burst on it was at least so far short, whatever its SINR reads
TREND_FRAMES = 4  # over which a fall is measured
AHEAD_FRAMES = 6  # and for which it is expected to go on: about the frames that are on their way
OVERHEAD_SYMBOLS = 4  # a frame's preamble and header
# 1 to 4 ms at 2 MS/s. Longer gains under 3%, and a push may cost a frame. Few, since each needs its own codes.
FRAME_SYMBOLS = (25, 35, 50, 70, 100)
SLOW_HOST_SYMBOLS = 140  # for a host that cannot keep up with any of those
HOST_ROOM = 2.5  # times the decoding: sending a frame and learning from it take as long again, and the loop needs some
SLOW_FRAMES = 64  # the memory for bursts and for distortion, enough to hold several bursts


@dataclass(frozen=True)
class ExpectedSinr:
    sinr_db: float
    is_fresh: bool
    """Whether it rests on frames that have only just been heard. Other forecasts err far more."""


def effective_db(sinr: np.ndarray) -> float:
    """The flat SINR that carries as many bits as these (N,) linear ones."""
    return 10 * math.log10(max(2 ** float(np.log2(1 + sinr).mean()) - 1, 1e-3))


class _Hop:
    def __init__(self) -> None:
        self.recent_db = deque([0.0], maxlen=TREND_FRAMES + 1)
        self.heard_s = -math.inf
        self.errors_db = {is_fresh: deque(first, maxlen=ERRORS_KEPT) for is_fresh, first in FIRST_ERRORS_DB.items()}

    def forecast(self, now_s: float) -> ExpectedSinr:
        if now_s > self.heard_s + FRESH_S:
            return ExpectedSinr(self.recent_db[-1], is_fresh=False)
        fall_db = max(self.recent_db[0] - self.recent_db[-1], 0) / TREND_FRAMES
        return ExpectedSinr(self.recent_db[-1] - AHEAD_FRAMES * fall_db, is_fresh=True)

    def chances(self, forecast: ExpectedSinr, margin_db: float) -> np.ndarray:
        """For each scheme, the chance that a frame arrives."""
        outcomes_db = forecast.sinr_db - margin_db + np.sort(self.errors_db[forecast.is_fresh])
        return 1 - np.searchsorted(outcomes_db, NEEDS_DB) / len(outcomes_db)


class RateControl:
    def __init__(self, hops: Sequence[Link], clock: Clock) -> None:
        self._hops = {hop: _Hop() for hop in hops}
        self._clock = clock
        self._hits_a_symbol = self._computed_symbols = 0.0
        self.is_cautious = False
        """Whether the frames hold the probes that start the tracking, and so must arrive."""
        self.distortion = FIRST_DISTORTION
        """What the frames met beyond the noise, as a share of their power."""

    def expect(self, snrs: dict[Link, np.ndarray]) -> None:
        """After a break in the data, goes by these predicted (N,) SNRs."""
        for link, hop in self._hops.items():
            hop.recent_db.append(effective_db(self._distorted(snrs[link])))
            hop.heard_s = -math.inf

    def choose(self, links: Sequence[Link]) -> tuple[Mcs, dict[Link, ExpectedSinr]]:
        """The scheme for a frame that is to cross these hops, and the forecasts to hand to `learn` afterwards."""
        forecasts = {link: self._hops[link].forecast(self._clock.now_s()) for link in links}
        margin_db = CAUTION_DB * self.is_cautious
        chances = np.prod([self._hops[link].chances(forecasts[link], margin_db) for link in links], axis=0)
        return MCS[int(np.argmax(BITS * chances**LOSS_WEIGHT))], forecasts

    def learn(self, link: Link, frame: Frame, forecast: ExpectedSinr) -> None:
        was_hit = frame.payload is None and frame.damaged_share > 0
        self._hits_a_symbol += (was_hit / len(frame.symbols) - self._hits_a_symbol) / SLOW_FRAMES
        if frame.payload is None:  # its own SINR rests on wrong decisions, which flatter it
            sinr_db = effective_db(np.minimum(frame.sinr, self._distorted(frame.snr)))
            outcome_db = sinr_db if was_hit else min(sinr_db, frame.mcs.sinr_db - SHORT_DB)
        else:
            distortion = max(1 / float(frame.sinr.mean()) - 1 / float(frame.snr.mean()), 0.0)
            self.distortion += (distortion - self.distortion) / SLOW_FRAMES
            sinr_db = effective_db(frame.sinr)
            outcome_db = max(sinr_db, frame.mcs.sinr_db)
        hop, now_s = self._hops[link], self._clock.now_s()
        if now_s > hop.heard_s + FRESH_S:
            hop.recent_db.clear()
        hop.recent_db.append(sinr_db)
        hop.heard_s = now_s
        hop.errors_db[forecast.is_fresh].append(outcome_db - forecast.sinr_db)

    def took(self, symbols: float) -> None:
        """Takes in how long the host took to decode a frame. A stall counts for little."""
        symbols = min(symbols, SLOW_HOST_SYMBOLS)
        self._computed_symbols += (symbols - self._computed_symbols) / SLOW_FRAMES

    @property
    def frame_symbols(self) -> int:
        """A frame of L symbols loses OVERHEAD / L to its head and L h to bursts, which is least at the root below.

        Much of the host's work is by the frame, so a slow host needs longer ones.
        """
        best = math.sqrt(OVERHEAD_SYMBOLS / (self._hits_a_symbol + 1e-9))
        affordable = [symbols for symbols in FRAME_SYMBOLS if symbols >= HOST_ROOM * self._computed_symbols]
        return min(affordable, key=lambda symbols: abs(math.log(symbols / best)), default=SLOW_HOST_SYMBOLS)

    def _distorted(self, snr: np.ndarray) -> np.ndarray:
        return snr / (1 + self.distortion * snr)
