"""What takes a null deeper than the general search does. The work is done in `controller.kernels.nulls`."""

from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from controller.beamforming.reception import Reception
from controller.states import nearest_feasible

MOST_TAPS_PER_ELEMENT = 0.4  # a tap is two real equations, and an element one phase
MOST_TAPS = 64
MOST_ELEMENTS = 1024  # the tabu search holds a number for every pair
MOVES_WEIGHED = 2**20  # in all, a few milliseconds; ten times as many gain about 1.5 dB
WALKS = 8  # the clock is read between them
LONGEST_REST = 10  # steps for which an element that moved is left alone
GOLDEN_ANGLE = 2.39996


@cache
def load_kernel(continuous: bool) -> Any:
    if continuous:
        return import_module("controller.kernels.nulls.exact").null_exactly
    return import_module("controller.kernels.nulls.tabu").walk


def null_exactly(reception: Reception) -> np.ndarray | None:
    """(M,) continuous phases under which no receiver hears anything, or None if none were found."""
    elements = reception.cascaded.shape[2]
    if reception.start is None:  # a chirp spreads its power over all directions, as random phases do
        reflection = np.exp(1j * (GOLDEN_ANGLE * (1 + reception.seed % 2**20)) * np.arange(elements) ** 2)
    else:
        reflection = reception.start.copy()
    most_taps = min(int(MOST_TAPS_PER_ELEMENT * elements), MOST_TAPS)
    if reception.is_late or not load_kernel(True)(reception.direct.ravel(), reception.rows, most_taps, reflection):
        return None
    return reflection


def deepen(reception: Reception, table: np.ndarray, reflection: np.ndarray) -> tuple[np.ndarray, bool]:
    """A null among the table's states that is no worse than `reflection`, and whether the time sufficed."""
    rows = reception.rows
    elements = rows.shape[1]
    if elements > MOST_ELEMENTS:
        return reflection, True
    reflection, states = nearest_feasible(reflection, table)
    assert states is not None
    field = reception.fields(reflection)
    columns = rows.T @ rows.conj()  # row m is column m of the Gram matrix
    own = columns.diagonal().real.copy()
    np.fill_diagonal(columns, 0)
    others = field @ rows.conj() - own * reflection
    coupling = np.stack([columns.real, columns.imag], axis=1)
    parts = np.array([others.real, others.imag])
    best = states.copy()
    powers = np.full(2, np.vdot(field, field).real)
    steps = max(MOVES_WEIGHED // (WALKS * elements * len(table)), 8)
    longest = min(LONGEST_REST, elements // 2)
    for tenures in np.random.default_rng(reception.seed).integers(min(2, longest), longest + 1, (WALKS, steps)):
        if reception.is_late:
            return table[best], False
        load_kernel(False)(coupling, own, np.ascontiguousarray(table), tenures, parts, states, best, powers)
    return table[best], True
