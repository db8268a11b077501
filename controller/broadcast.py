"""One sender, one surface and several receivers: the entry `beamform`."""

import time
from dataclasses import dataclass

import numpy as np

from controller.arguments import check_receivers, check_start, check_table, check_time_limit, whole_number
from controller.beamforming.receivers import load_kernels, search_pattern
from controller.beamforming.reception import Reception
from controller.objective import NAMED, Objective, Worth, objective_for
from controller.states import nearest_feasible

_NAMED = {name: objective_for("broadcast", name) for name in NAMED}  # made once: a whole solve takes microseconds


@dataclass(frozen=True, eq=False)
class Beam:
    """What `beamform` returns: one pattern, and what it is worth."""

    reflection: np.ndarray
    """(M,) complex reflection coefficients."""
    states: np.ndarray | None
    """(M,) the state numbers that give `reflection`, from 0; None for continuous phases."""
    value: float
    """The objective for exactly this answer: in bits per OFDM symbol, in dB for `null`, or in your function's unit."""
    status: str = "done"
    """`done`, or `time-limit`."""


def beamform(
    direct: np.ndarray,
    cascaded: np.ndarray,
    objective: str | Worth = "sum-rate",
    bits: int | None = None,
    *,
    state_table: np.ndarray | None = None,
    start: np.ndarray | None = None,
    time_limit_s: float | None = None,
    seed: int = 0,
) -> Beam:
    """Chooses one pattern v for 1 to 8 receivers, whose SNRs are `|direct + cascaded @ v|^2`.

    direct: (K, N) complex gains over the noise, to K receivers on N subcarriers, of the paths that miss the surface.
    cascaded: (K, N, M) the same through each of M elements, at a reflection of 1.
    objective: with b = log2(1 + SNR), `sum-rate` is the sum of b, and `min-rate` the least of the receivers' sums.
        `secrecy` is the sum over subcarriers of max(0, the first receiver's b less the greatest of the others').
        `null` is -10 log10 of the mean SNR. Or your own function, as a callable or as `module:function`, that takes
        SNRs as (..., K, N) and returns (...). Greater is better.
    bits: 1 to 8 for an ideal surface with 2**bits phases; None for continuous phases.
    state_table: instead, each state's measured complex reflection, in any order.
    start: an (M,) reflection, such as the last answer's. The answer is never worse than it.
    time_limit_s: in seconds. When it runs out, the best answer so far is returned with the status `time-limit`.
        Compiling, on first use, is not counted.
    seed: the same seed gives the same answer on the same machine, unless the time limit strikes.

    Raises InputError for a bad argument, for a size over those of `solve`, and if your function raises, returns NaN or
    takes over 10 s for one call.
    """
    direct, cascaded = check_receivers(direct, cascaded)
    chosen = (
        _NAMED[objective]
        if isinstance(objective, str) and objective in _NAMED
        else objective_for("broadcast", objective)
    )
    return find_beam(direct, cascaded, chosen, check_table(bits, state_table), start, time_limit_s, seed)


def find_beam(
    direct: np.ndarray,
    cascaded: np.ndarray,
    objective: Objective,
    table: np.ndarray | None,
    start: np.ndarray | None,
    time_limit_s: float | None,
    seed: int,
) -> Beam:
    """As `beamform`, for gains and a table that have been checked."""
    if start is not None:
        start = nearest_feasible(check_start(start, cascaded.shape[2]), table)[0]
    limit_s = check_time_limit(time_limit_s)
    seed = whole_number("seed", seed, 0)
    load_kernels(objective.name, table is None)
    reception = Reception(direct, cascaded, objective.worth, table, start, time.perf_counter() + limit_s, seed)
    found, done = search_pattern(reception, objective.name)
    reflection, states = (found / np.abs(found), None) if table is None else nearest_feasible(found, table)
    value = float(objective.worth(np.abs(reception.rows.dot(reflection).reshape(direct.shape) + direct) ** 2))
    if start is not None and (start_value := float(reception.values(start))) >= value:
        reflection, states = nearest_feasible(start, table)
        value = start_value
    return Beam(reflection, states, value, "done" if done else "time-limit")
