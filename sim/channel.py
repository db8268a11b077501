"""A path's impulse response during one capture, as the room moves and the surface switches and settles."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sim.frontend import OVERSAMPLING
from sim.legs import Legs, Path, Propagation
from sim.panel import Panel

SETTLED = 8  # time constants, after which a transient is 70 dB down
KNOT_RAD = 0.1  # the room is traced each time its fastest ray has turned this far: a chord is then 58 dB from its arc
KNOTS_AHEAD, WIDEST_KNOTS_S = 24, 0.004  # for a stream: no further apart than the ends of a capture would be


@dataclass(frozen=True, eq=False)
class Channel:
    """During step s, tap d is settled[d, s] + sum over kinds k of transients[k, d, s] exp(-age / time_constants[k]).

    Times are in samples, from the start of the capture.
    """

    delays_samples: np.ndarray
    starts: np.ndarray
    settled: np.ndarray
    transients: np.ndarray
    time_constants: np.ndarray

    def convolve(self, periods: np.ndarray, positions: np.ndarray, first: int) -> np.ndarray:
        """The samples from number `first` on, of `Emission.heard` at these fractional positions in its buffer."""
        count, size = len(positions), periods.shape[1] - 1
        fine = positions * OVERSAMPLING
        index = fine.astype(np.int64)
        share = (fine - index).astype(np.complex64)
        index -= index // size * size
        before, after = np.zeros((2, count), np.complex64)
        for weights, period in zip(self.taps(first, count), periods, strict=True):
            before += weights * period.take(index)
            after += weights * period[1:].take(index)
        return before + share * (after - before)

    def taps(self, first: int, count: int) -> Iterator[np.ndarray]:
        """For each delay, its (count,) gain at every sample from number `first` on."""
        lengths = np.diff(np.clip(np.ceil(np.append(self.starts, np.inf)) - first, 0, count)).astype(int)
        young, steps, decays = self._unsettled(lengths, first)
        for tap in range(len(self.delays_samples)):
            weights = np.repeat(self.settled[tap], lengths)
            if len(steps):
                weights[young] += sum(
                    kind[tap][steps] * decay for kind, decay in zip(self.transients, decays, strict=True)
                )
            yield weights

    def _unsettled(self, lengths: np.ndarray, first: int) -> tuple[np.ndarray | slice, np.ndarray, np.ndarray]:
        """The samples that a transient still reaches, their steps, and (kinds, samples) how much of it is left."""
        reach = np.minimum(lengths, math.ceil(SETTLED * self.time_constants.max())) * self.transients.any(axis=(0, 1))
        steps = np.repeat(np.arange(len(lengths)), reach)
        young = np.arange(len(steps)) + (np.cumsum(lengths - reach) - (lengths - reach))[steps]
        ages = (young + first - self.starts[steps]).astype(np.float32)
        decays = np.exp(ages / -self.time_constants.astype(np.float32)[:, None]).astype(np.complex64)
        return slice(None) if len(young) == lengths.sum() else young, steps, decays


def fixed_channel(gain: float) -> Channel:
    return Channel(np.zeros(1), np.zeros(1), np.full((1, 1), gain, np.complex64), np.zeros((1, 1, 1)), np.ones(1))


class Tracer:
    """Follows one path through a room whose time began at `origin_s`. Gains are multiplied by `amplitude`."""

    def __init__(self, room: Propagation, path: Path, panel: Panel, amplitude: float, origin_s: float) -> None:
        self._room, self._path, self._panel, self._amplitude, self._origin_s = room, path, panel, amplitude, origin_s
        self.delays_samples = room.delays_samples
        self._first = room.legs(path, np.zeros(1))
        self._ahead = np.array([origin_s]), self._first
        self.first_columns = amplitude * self._first.columns()[0]
        """(D, M + 1) at the room's time 0."""

    def columns(self, times_s: np.ndarray, around: np.ndarray | None = None) -> np.ndarray:
        """(T, D, M + 1), as in `Legs.columns`.

        Mutual coupling makes the channel nonlinear in the reflections. Given `around`, (M,) reflections, the columns
        are exact for those and right to first order near them; without it they leave the coupling out.
        """
        legs = self._legs(times_s)
        columns = legs.columns()
        if around is not None and self._panel.mutual_coupling:
            incoming, outgoing = (self._panel.incident(around, leg) for leg in (legs.incoming, legs.outgoing))
            exact = Legs(incoming, legs.outgoing, legs.direct, legs.cascade).columns()[..., :-1] @ around
            columns = Legs(incoming, outgoing, legs.direct, legs.cascade).columns()
            columns[..., -1] += exact - columns[..., :-1] @ around
        return np.broadcast_to(self._amplitude * columns, (len(times_s), *columns.shape[1:]))

    def channel(self, start_s: float, count: int, rate_hz: float, leak: float, ahead: bool = False) -> Channel:
        """Of a capture of `count` samples. `leak` is added to the first tap. `ahead` is quicker for a stream."""
        panel, end_s = self._panel, start_s + count / rate_hz
        steps_s, reflections = panel.steps(start_s - SETTLED * panel.time_constants_s.max(), end_s)
        past = int(np.searchsorted(steps_s, start_s, "right")) - 1
        unsettled = _unsettled(steps_s, reflections, panel)[past:]
        steps_s, reflections = steps_s[past:], reflections[past:]

        spans = math.ceil((end_s - start_s) * self._room.doppler_rad_s / KNOT_RAD)
        if ahead and 0 < spans < len(steps_s):
            knots_s, legs = self._traced_ahead(start_s, end_s)
        else:
            knots_s = np.linspace(start_s, end_s, min(spans, len(steps_s)) + 1)
            legs = self._legs(knots_s)
        place = np.interp(steps_s, knots_s, np.arange(len(knots_s)))
        hats = np.maximum(1 - np.abs(place - np.arange(len(knots_s))[:, None]), 0)  # (knots, S) linear interpolation
        columns = legs.columns()

        def cascaded(values: np.ndarray) -> np.ndarray:
            """(D, S) from (S, M) reflections. Each knot serves only the steps beside it."""
            taps = np.zeros((columns.shape[1], len(values)), complex)
            for knot, hat in enumerate(hats):
                near = slice(np.searchsorted(place, knot - 1, "right"), np.searchsorted(place, knot + 1))
                taps[:, near] += columns[knot, :, :-1] @ values[near].T * hat[near]
            return taps

        settled = cascaded(reflections) + legs.direct.T @ hats
        if panel.mutual_coupling:
            settled += self._coupled(legs, hats, reflections)
        settled *= self._amplitude
        settled[0] += leak
        transients = self._amplitude * np.array([cascaded(unsettled * kind) for kind in panel.kinds])
        return Channel(
            self.delays_samples,
            (steps_s - start_s) * rate_hz,
            settled.astype(np.complex64),
            transients.astype(np.complex64),
            panel.time_constants_s * rate_hz,
        )

    def _legs(self, times_s: np.ndarray) -> Legs:
        """A still room has one instant, however many are asked for."""
        return self._room.legs(self._path, times_s - self._origin_s) if self._room.doppler_rad_s else self._first

    def _traced_ahead(self, start_s: float, end_s: float) -> tuple[np.ndarray, Legs]:
        """The knots that enclose an interval, and the legs there. Tracing many costs little more than tracing two."""
        knots_s, legs = self._ahead
        if not knots_s[0] <= start_s <= end_s <= knots_s[-1]:
            spacing_s = min(KNOT_RAD / self._room.doppler_rad_s, WIDEST_KNOTS_S)
            knots_s = start_s + spacing_s * np.arange(math.ceil((end_s - start_s) / spacing_s) + KNOTS_AHEAD)
            legs = self._legs(knots_s)
            self._ahead = knots_s, legs
        near = slice(np.searchsorted(knots_s, start_s, "right") - 1, np.searchsorted(knots_s, end_s) + 1)
        return knots_s[near], Legs(legs.incoming[near], legs.outgoing[near], legs.direct[near], legs.cascade)

    def _coupled(self, legs: Legs, hats: np.ndarray, reflections: np.ndarray) -> np.ndarray:
        """(D, S): what the waves that pass between elements add."""
        incoming, outgoing = (
            np.tensordot(hats.T.astype(np.complex64), leg.astype(np.complex64), 1)
            for leg in (legs.incoming, legs.outgoing)
        )
        loads = reflections.astype(np.complex64)[:, None]
        pairs = (loads * (self._panel.incident(loads, incoming) - incoming)) @ outgoing.transpose(0, 2, 1)
        return np.tensordot(legs.cascade, pairs, ([1, 2], [1, 2]))


def _unsettled(steps_s: np.ndarray, reflections: np.ndarray, panel: Panel) -> np.ndarray:
    """(S, M): how far each element is from its new reflection at the start of each step.

    That is every earlier jump, decayed since. Each pass doubles the number of jumps taken in.
    """
    left = np.zeros(reflections.shape, np.complex64)
    left[1:] = reflections[:-1] - reflections[1:]
    kind = panel.kinds.argmax(axis=0)
    back = 1
    while back < len(steps_s):
        ages = (steps_s[back:] - steps_s[:-back])[:, None] / panel.time_constants_s
        if ages.min() > SETTLED:
            break
        left[back:] += left[:-back] * np.exp(-ages).astype(np.float32)[:, kind]
        back *= 2
    return left
