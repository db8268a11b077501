"""What a noisy cell says of the point sent. The tables are those of `controller.modem.constellation`."""

import numpy as np

from controller.kernels.cache import entry, kernel
from controller.kernels.modem.grades import ENTROPY, GRADES, LOWEST_DB, POINTS, SCALE

# The bits of a positive float, read as an integer, are a straight line in its logarithm to within 0.13 dB.
DB_PER_BIT = np.float32(3.0103 / 2**23)
GRADE_OF_ZERO = np.float32(3.0103 * (0.043 - 127) - LOWEST_DB + 0.5)


@kernel
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def grade_of(sinr: float) -> np.uint8:
    grade = np.float32(np.float32(sinr).view(np.int32)) * DB_PER_BIT + GRADE_OF_ZERO
    return np.uint8(min(max(grade, np.float32(0)), np.float32(GRADES - 1)))


@kernel
def _place(steps: float) -> np.uint32:
    return np.uint32(min(max(np.float32(0), steps + np.float32(POINTS // 2)), np.float32(POINTS - 1)))


@kernel
def soften(
    values: np.ndarray, grades: np.ndarray, table: np.ndarray, facts: np.ndarray, means: np.ndarray, doubts: np.ndarray
) -> tuple[np.float32, np.float32]:
    """The (N,) mean and variance of one symbol's points. Returns its -log likelihood, and what that is on average."""
    cost = usual = np.float32(0)
    for n in range(len(values)):
        grade = grades[n]
        i = _place(values[n].real * facts[SCALE, grade])
        q = _place(values[n].imag * facts[SCALE, grade])
        means[n] = complex(table[0, grade, i, 0], table[-1, grade, q, 0])
        doubts[n] = table[0, grade, i, 1] + table[-1, grade, q, 1]
        cost += table[0, grade, i, 2] + table[-1, grade, q, 2]
        usual += facts[ENTROPY, grade]
    return cost, usual


@entry("float32[]", "out uint8[]")
def grade_all(sinr: np.ndarray, grades: np.ndarray) -> None:
    for i in range(len(sinr)):
        grades[i] = grade_of(sinr[i])


@entry("complex64[]", "uint8[]", "float32[,]", "uint64[,]", "out uint64[,]")
def look_up(values: np.ndarray, grades: np.ndarray, facts: np.ndarray, table: np.ndarray, found: np.ndarray) -> None:
    """The (cells, 2) entries of a (grades, POINTS) table, for I and for Q."""
    for i in range(len(values)):
        grade = grades[i]
        found[i, 0] = table[grade, _place(values[i].real * facts[SCALE, grade])]
        found[i, 1] = table[grade, _place(values[i].imag * facts[SCALE, grade])]
