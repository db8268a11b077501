"""The surface's RF side: what the latched states really reflect, and when."""

import math

import numpy as np

from controller import InputError
from sim.faults import Faults
from sim.timeline import Timeline

STEP_S = 250e-6  # the fading is re-evaluated at least this often
SWITCH_US = 1.0  # elements slower than a diode switch differ from each other...
SPREAD = (0.8, 1.2)  # ...and take one of these multiples of the stated time constant
COUPLING_RAD = -2.0  # the phase of S21, about that of two dipoles half a wavelength apart
BOUNCES, NEGLIGIBLE = 40, 1e-3  # waves between elements are followed until they are 60 dB down


class Panel:
    """`table` and `dead` are what the controller believes; the attributes `table` and `stuck` are what is so.

    `plates` is (rows, columns): which plate each element stands on. Elements of different plates are no neighbours.
    """

    def __init__(
        self, plates: np.ndarray, table: np.ndarray, dead: np.ndarray, faults: Faults, rng: np.random.Generator
    ) -> None:
        self.shape = shape = (plates.shape[0], plates.shape[1])
        seams = ((np.nonzero(np.diff(plates, axis=axis)), step) for axis, step in enumerate([(1, 0), (0, 1)]))
        self._seams = [(places, step) for places, step in seams if len(places[0])]
        self.table = _true_table(table, faults) * faults.surface_connected
        self.stuck = dead | _stuck(shape, faults)
        self.mutual_coupling = faults.mutual_coupling
        self._coupling = faults.coupling
        errors_rad = np.radians(faults.state_error_deg) * rng.normal(size=(len(dead), len(table)))
        self._tables = self.table * np.exp(1j * errors_rad)
        spread = np.array(SPREAD if faults.settle_us > SWITCH_US else [1.0])
        self.time_constants_s = 1e-6 * faults.settle_us * spread
        self.kinds = rng.integers(len(spread), size=len(dead)) == np.arange(len(spread))[:, None]
        """(time constants, M) bool: the elements that have each."""
        self._latched = Timeline((self.reflect(np.zeros((1, len(dead)), int)), math.inf))
        self.loaded: Timeline[np.ndarray | None] = Timeline(None)
        """The (2, M) states that selecting each slot would latch. None for a board that holds no slots itself."""

    def reflect(self, states: np.ndarray) -> np.ndarray:
        """The true reflections of (P, M) states. Coupling multiplies, so no linear estimate absorbs it."""
        own = self._tables[np.arange(len(self.stuck)), np.where(self.stuck, 0, states)]
        return own * (1 + self._coupling * self._neighbours(own) / 4) if self._coupling else own

    def incident(self, reflections: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """(..., M) waves that reach the elements' loads, with what the neighbours pass on: (I - S R)^-1 waves.

        S is the array's scattering matrix, and R the diagonal matrix of the reflections.
        """
        s21 = np.complex64(self.mutual_coupling * np.exp(1j * COUPLING_RAD))
        total = bounce = waves
        floor = NEGLIGIBLE**2 * np.vdot(waves, waves).real / waves.size
        for _ in range(BOUNCES):
            bounce = s21 * self._neighbours(reflections * bounce)
            total = total + bounce
            if np.vdot(bounce, bounce).real / bounce.size <= floor:
                break
        return total

    def latch(self, time_s: float, patterns: np.ndarray, dwell_s: float | None) -> None:
        """From `time_s` on, show one pattern, or repeat several."""
        self._latched.set(time_s, (self.reflect(patterns), dwell_s if dwell_s and len(patterns) > 1 else math.inf))

    def shown(self, time_s: float) -> np.ndarray:
        """(M,) the reflections of the pattern that was latched at a moment, once it has settled."""
        return self.steps(time_s, time_s)[1][0]

    def steps(self, start_s: float, end_s: float) -> tuple[np.ndarray, np.ndarray]:
        """Start times (S,), the first being `start_s`, and reflections (S, M) of the steps that cover an interval."""
        times: list[np.ndarray] = []
        shown = []
        for since_s, until_s, (reflections, dwell_s) in self._latched.spans(start_s, end_s):
            begin_s = max(since_s, start_s) if times else start_s
            if math.isinf(dwell_s):
                starts = begin_s + STEP_S * np.arange(int(max(until_s - begin_s, 0) / STEP_S) + 1)
                index = np.zeros(len(starts), int)
            else:
                index = np.arange((begin_s - since_s) // dwell_s, (until_s - since_s) // dwell_s + 1).astype(int)
                starts = np.maximum(since_s + index * dwell_s, begin_s)
                starts[0] = begin_s
            times.append(starts)
            shown.append(reflections[index % len(reflections)])
        return np.concatenate(times), np.concatenate(shown)

    def _neighbours(self, values: np.ndarray) -> np.ndarray:
        """For (..., M) values, the sum of each element's four neighbours."""
        grid = values.reshape(-1, *self.shape)
        total = np.zeros_like(grid)
        total[:, 1:] = grid[:, :-1]
        total[:, :-1] += grid[:, 1:]
        total[:, :, 1:] += grid[:, :, :-1]
        total[:, :, :-1] += grid[:, :, 1:]
        for (rows, columns), (down, right) in self._seams:
            total[:, rows, columns] -= grid[:, rows + down, columns + right]
            total[:, rows + down, columns + right] -= grid[:, rows, columns]
        return total.reshape(values.shape)


def _true_table(believed: np.ndarray, faults: Faults) -> np.ndarray:
    if not faults.true_states:
        return believed
    if len(faults.true_states) != len(believed):
        raise InputError(
            f"faults.true_states lists {len(faults.true_states)} states and the surface has {len(believed)}; "
            "give one [dB, degrees] for each"
        )
    gains_db, phases_deg = np.transpose(faults.true_states)
    return 10 ** (gains_db / 20) * np.exp(1j * np.radians(phases_deg))


def _stuck(shape: tuple[int, int], faults: Faults) -> np.ndarray:
    if max(faults.stuck_columns, default=0) > shape[1]:
        raise InputError(f"faults.stuck_columns: the surface has only {shape[1]} columns")
    stuck = np.tile(np.isin(np.arange(1, shape[1] + 1), faults.stuck_columns), (shape[0], 1))
    for row, column in faults.dead_elements:
        if row > shape[0] or column > shape[1]:
            raise InputError(f"faults.dead_elements: [{row}, {column}] is outside the {shape[0]} x {shape[1]} surface")
        stuck[row - 1, column - 1] = True
    return stuck.ravel()
