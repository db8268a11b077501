"""A null among states, by tabu search. The power is quadratic, so every possible move is weighed at each step."""

import numpy as np

from controller.kernels.arrays import empty, zeros
from controller.kernels.cache import entry, kernel


@kernel
def _weigh_moves(
    others: np.ndarray, own: np.ndarray, table: np.ndarray, states: np.ndarray, change: np.ndarray, offer: np.ndarray
) -> None:
    """Each element's best other state, as `offer`, and the `change` of power that it brings.

    In state t an element adds own |t|^2 + 2 Re(conj(t) others). `others` is (2, M): the real and imaginary parts.
    """
    real, imaginary, present = others[0], others[1], change[1]
    least = change[0]
    for m in range(len(states)):
        least[m] = np.inf
    for state in range(len(table)):
        t = table[state]
        for m in range(len(states)):
            added = own[m] * (t.real**2 + t.imag**2) + 2 * (t.real * real[m] + t.imag * imaginary[m])
            is_best = (added < least[m]) & (states[m] != state)
            present[m] = added if states[m] == state else present[m]
            offer[m] = state if is_best else offer[m]
            least[m] = added if is_best else least[m]
    for m in range(len(states)):
        least[m] -= present[m]


@entry("f8[,,]", "f8[]", "c16[]", "i8[]", "out f8[,]", "out i8[]", "out i8[]", "out f8[]")
def walk(
    coupling: np.ndarray,
    own: np.ndarray,
    table: np.ndarray,
    tenures: np.ndarray,
    others: np.ndarray,
    states: np.ndarray,
    best: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Makes the best move, even uphill, once for each of `tenures`. The element then rests for that many steps.

    With G the Gram matrix of the gains, `own` is its diagonal, and `coupling[m]` its column m as (2, M) parts, with a
    zero on the diagonal. `others` is G x less each element's own part. `powers` holds the present power and the least
    so far, which `best` gave. All that is marked `out` is kept up to date, so that another call walks on.
    """
    count = len(states)
    change, offer, free_at = empty((2, count), np.float64), empty(count, np.int64), zeros(count, np.int64)
    for step in range(len(tenures)):
        _weigh_moves(others, own, table, states, change, offer)
        chosen, least, record = -1, np.inf, powers[1] * (1 - 1e-6) - powers[0]
        for m in range(count):
            if change[0, m] < least and (free_at[m] <= step or change[0, m] < record):
                chosen, least = m, change[0, m]
        if chosen < 0:
            continue
        move, column = table[offer[chosen]] - table[states[chosen]], coupling[chosen]
        for m in range(count):
            others[0, m] += column[0, m] * move.real - column[1, m] * move.imag
            others[1, m] += column[0, m] * move.imag + column[1, m] * move.real
        states[chosen], free_at[chosen] = offer[chosen], step + 1 + tenures[step]
        powers[0] += least
        if least < record:
            powers[1] = powers[0]
            for m in range(count):
                best[m] = states[m]
