"""Measuring any list of patterns with a board's timer.

A rislink board stores no list. It plays a reference, a marker, and the reference XORed with every combination of k
masks. With each mask the difference between a wanted pattern and the reference, a sweep shows k + 2 freely chosen
patterns, and more where they are XOR combinations of each other, as Hadamard's are. A pattern's SNR comes only from the
windows in which the surface showed that very pattern.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from controller.estimation.sweep.sequence import find_start, layout_of
from controller.estimation.sweep.switching import (
    CLOCK_TOLERANCE,
    capture_samples,
    dwell_samples_for,
    dwell_symbols,
    find_switches,
)
from controller.ofdm.pilots import receive_windows
from firmware_iface.walsh_sweep import Sweep, period, played_patterns
from firmware_iface.wiring import WiredSweepingBoard
from testbed.bench.topology import Link
from testbed.lab.acquire.acquirer import Acquirer
from testbed.lab.capture import Capture
from testbed.lab.planning.plan import Costs, Plan

MASKS = 5  # each adds one pattern to a sweep and doubles its rows: with more, the rows outlast the serial exchanges
SYMBOLS = 4  # a pattern: at an SNR of 20 dB, a subcarrier's reading is then good to 0.3 dB
OVERLAP = 4  # windows captured beyond one period. Any three in a row hold two different patterns
REPEATED = 0.5  # the end must be this much nearer to the beginning than a surface that had stopped could be
# Of the board's timer. A search within the usual tolerance would settle on a false rate, and mix the patterns.
WIDE_TOLERANCE = 0.15
MOST_FAILURES = 3  # more sweeps lost than found, after which one capture a pattern is the quicker way


@dataclass(frozen=True, eq=False)
class Batch:
    planes: np.ndarray
    """(2 + k, M): the reference, the marker and the masks."""
    members: range
    """The consecutive patterns of the list that it shows."""


def batches(patterns: np.ndarray, masks: int, spare: Callable[[], np.ndarray]) -> Iterator[Batch]:
    """Cuts (P, M) patterns into sweeps. `spare` draws a pattern for a plane that the list leaves free."""
    first = 0
    while first < len(patterns):
        reference = patterns[first]
        marker = None
        chosen = list[np.ndarray]()
        basis = list[int]()
        end = first + 1
        for pattern in patterns[end:]:
            rest = int.from_bytes((pattern ^ reference).astype(np.uint8).tobytes())
            for vector in basis:  # Gaussian elimination over GF(2)
                rest = min(rest, rest ^ vector)
            if rest and len(chosen) < masks:
                basis.append(rest)
                chosen.append(pattern ^ reference)
            elif rest and marker is None:
                marker = pattern
            elif rest and not np.array_equal(pattern, cast(np.ndarray, marker)):
                break
            end += 1
        chosen += [spare() for _ in range(masks - len(chosen))]
        yield Batch(np.array([reference, spare() if marker is None else marker, *chosen], int), range(first, end))
        first = end


class TimedList:
    """Use `TimedList.of`."""

    def __init__(self, acquirer: Acquirer, costs: Costs, settle_s: float, rng: np.random.Generator) -> None:
        self._acquirer = acquirer
        self._costs = costs
        self._rng = rng
        board = cast(WiredSweepingBoard, acquirer.board)
        waveform = acquirer.settings.waveform
        self._masks = min(MASKS, board.max_sweep_rows.bit_length() - 1)
        self._settle = math.ceil(settle_s * waveform.sample_rate_hz)
        pilots = max(SYMBOLS, math.ceil(self._settle / waveform.fft_size))
        shortest = math.ceil(board.min_dwell_s * waveform.sample_rate_hz)
        self._dwell = max(dwell_samples_for(pilots, waveform, self._settle), shortest)
        self._dwell_s = self._dwell / waveform.sample_rate_hz
        self._samples = capture_samples(period(2**self._masks) + OVERLAP, self._dwell)
        # A group for each mask, and one that only the marker flips: equal patterns fall where they do in any batch.
        codes = np.append(2 ** np.arange(self._masks), 0)
        self._layout = layout_of(Sweep(0 * codes, 0 * codes + 1, codes, 2**self._masks).patterns())

    @classmethod
    def of(cls, acquirer: Acquirer, costs: Costs, plan: Plan, rng: np.random.Generator) -> "TimedList | None":
        """None if this bench cannot, may not, or would be no quicker than with one capture a pattern."""
        board = acquirer.board
        states = len(acquirer.settings.surface.table)
        if not (isinstance(board, WiredSweepingBoard) and board.takes_planes and plan.dwell_s):
            return None
        if states & (states - 1):  # a combination of masks could then be a state that the surface lacks
            return None
        timed = cls(acquirer, costs, plan.settle_s, rng)
        stepped_s = (timed._masks + 2) * (costs.show_s + costs.capture_s)
        return timed if timed._dwell_s <= board.max_dwell_s and timed._samples * costs.sample_s < stepped_s else None

    @property
    def patterns_a_sweep(self) -> int:
        """The fewest that one sweep measures."""
        return self._masks + 2

    def measure(self, patterns: np.ndarray, links: Sequence[Link]) -> tuple[np.ndarray, np.ndarray]:
        """(links, P, N) linear SNRs of one slot's links under (P, M) patterns, and the (P,) times of their sweeps.

        A row is NaN if its sweep clipped or was not found, or if a burst took it.

        The next planes cross the serial line while the samples cross the USB, and are played only once those have come.
        So a capture that starts late may end on a still surface, which `_read` sees, but never holds another sweep.
        """
        radios, clock = self._acquirer.radios, self._acquirer.clock
        board = cast(WiredSweepingBoard, self._acquirer.take_board())
        surface, waveform = self._acquirer.settings.surface, radios.waveform
        snrs = np.full((len(links), len(patterns), waveform.subcarriers), np.nan)
        times_s = np.zeros(len(patterns))
        todo = batches(patterns, self._masks, lambda: surface.random_patterns(1, self._rng)[0])
        # A capture and a command reach their devices after about the same delay. The margin covers the difference.
        patience_s = self._samples / waveform.sample_rate_hz + max(self._costs.capture_s - self._costs.show_s / 4, 0)
        unread: list[tuple[Batch, Capture, bool]] = []
        failures = dict.fromkeys(links, 0)

        def read_waiting() -> None:
            while unread:
                batch, capture, hurried = unread.pop()
                found = self._read(batch.planes, patterns[batch.members], capture, hurried)
                snrs[links.index(capture.link), batch.members] = np.nan if found is None else found
                failures[capture.link] += 1 if found is None else -1

        radios.adjust(self._samples)
        with self._acquirer.sending(links[0].slot):
            if batch := next(todo, None):
                board.store_planes(batch.planes)
            while batch and (heard := [link for link in links if failures[link] < MOST_FAILURES]):
                board.play_planes(self._dwell_s)
                prompt = all(radios.receivers[link.receiver].starts_promptly(self._samples) for link in heard)
                times_s[batch.members] = end_s = clock.now_s() + patience_s
                wait = radios.listen(heard, self._samples)
                read_waiting()
                following = next(todo, None)
                if following and prompt:
                    clock.sleep(end_s - clock.now_s())
                    board.store_planes(following.planes)
                unread += [(batch, capture, prompt and following is not None) for capture in wait()]
                if following and not prompt:
                    board.store_planes(following.planes)
                batch = following
        self._acquirer.show(patterns[-1])  # ends the sweep
        read_waiting()
        return snrs, times_s

    def _read(self, planes: np.ndarray, wanted: np.ndarray, capture: Capture, hurried: bool) -> np.ndarray | None:
        """(P, N) SNRs under the (P, M) `wanted` patterns; None unless the whole sweep was found."""
        waveform = self._acquirer.settings.waveform
        length = len(self._layout.kinds)
        symbols = dwell_symbols(self._dwell, waveform, self._settle)
        centred = capture.noise.remove(capture.samples, waveform)
        switches = find_switches(centred, self._dwell, waveform, WIDE_TOLERANCE)
        if abs(switches.dwell / self._dwell - 1) > CLOCK_TOLERANCE:
            return None
        starts = switches.windows(symbols * waveform.fft_size, self._settle, len(centred))
        pilots = receive_windows(centred, starts, symbols, waveform, capture.noise)
        if capture.clipped or (hurried and not ran_to_the_end(pilots.responses, length)):
            return None
        if (start := find_start(pilots, self._layout)) is None:
            return None
        shown = np.roll(played_patterns(planes), -start, axis=0)
        weights = (wanted[:, None] == shown).all(axis=2) * (pilots.usable / pilots.variances)[:length]
        powers = np.abs(pilots.responses[:length]) ** 2 - pilots.variances[:length, None]
        totals = weights.sum(axis=1, keepdims=True)
        return np.maximum(weights @ powers / np.where(totals, totals, np.nan), 0)


def ran_to_the_end(responses: np.ndarray, length: int) -> bool:
    """Whether the (windows, N) responses beyond one period of `length` repeat the first, up to a common phase.

    Had the board stopped within the period, they would all be alike: no nearer to the first ones than those are to
    their own mean, nor than the windows one place earlier.
    """
    head = responses[: len(responses) - length]

    def distance(other: np.ndarray) -> float:
        return float(np.vdot(head, head).real + np.vdot(other, other).real - 2 * abs(np.vdot(head, other)))

    stopped = min(float(np.sum(np.abs(head - head.mean(axis=0)) ** 2)), distance(responses[length - 1 : -1]))
    return distance(responses[length:]) < REPEATED * stopped
