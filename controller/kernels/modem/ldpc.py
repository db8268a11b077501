"""Quasi-cyclic LDPC codes. Words are (columns, Z), and edges are listed row by row of the base matrix.

Check z of an edge's row takes bit (z + shift) mod Z of its column. Row r has the edges firsts[r] to firsts[r + 1].
"""

import numpy as np

from controller.kernels.cache import entry, kernel

LANES = 32  # rows of work are padded to this many numbers, so that their loops have no scalar remainder
STRONGEST = 1000  # of a message: thirty of them still fit in 16 bits
PATIENCE = 6  # rounds without fewer failed checks, after which a word is given up


@entry("out int64[,]", "int64", "int64[,]", "int64", "out int64[]")
def choose_shifts(base: np.ndarray, columns: int, wishes: np.ndarray, size: int, cycles: np.ndarray) -> None:
    """Gives each edge in the first `columns` the first shift, from its wish on, that closes fewest cycles of four.

    Edges are where `wishes` is not negative. `base` starts at -1 there, and `cycles` is (Z,) room to work in.
    """
    for column in range(columns):
        for row in range(len(base)):
            if wishes[row, column] < 0:
                continue
            for shift in range(size):
                cycles[shift] = 0
            for other in range(len(base)):
                for beside in range(base.shape[1] if base[other, column] >= 0 else 0):
                    if base[row, beside] >= 0 and base[other, beside] >= 0:
                        cycles[(base[row, beside] - base[other, beside] + base[other, column]) % size] += 1
            best = wishes[row, column] % size
            for step in range(size):
                shift = (wishes[row, column] + step) % size
                if cycles[shift] < cycles[best]:
                    best = shift
            base[row, column] = best


@kernel
def _flip(total: np.ndarray, bits: np.ndarray) -> None:
    for z in range(len(total)):
        total[z] ^= bits[z]


@entry("uint8[,]", "int64[]", "int64[]", "int64[]", "out uint8[,]")
def add_checks(word: np.ndarray, firsts: np.ndarray, columns: np.ndarray, shifts: np.ndarray, sums: np.ndarray) -> None:
    """Adds the word's parity under each check to the (rows, Z) `sums`."""
    size = word.shape[1]
    for row in range(len(sums)):
        for edge in range(firsts[row], firsts[row + 1]):
            shift = shifts[edge]
            _flip(sums[row, : size - shift], word[columns[edge], shift:])
            _flip(sums[row, size - shift :], word[columns[edge], :shift])


@kernel
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for z in range(len(source)):
        target[z] = source[z]


@kernel
def _listen(beliefs: np.ndarray, messages: np.ndarray, checks: np.ndarray) -> None:
    """Takes a check's last message out of its bits' beliefs, and notes their two least sizes and their signs."""
    least, second, signs, parity = checks[0], checks[1], checks[2], checks[3]
    for z in range(len(beliefs)):
        parity[z] ^= beliefs[z]
        value = np.int16(beliefs[z] - messages[z])
        beliefs[z] = value
        signs[z] ^= value
    for z in range(len(beliefs)):  # apart, since older compilers do not vectorise a loop that writes so many arrays
        size = max(beliefs[z], np.int16(-beliefs[z]))
        second[z] = min(second[z], max(least[z], size))
        least[z] = min(least[z], size)


@kernel
def _answer(beliefs: np.ndarray, messages: np.ndarray, checks: np.ndarray) -> None:
    """Tells each bit what the check's other bits say of it."""
    least, signs, usual, own = checks[0], checks[2], checks[4], checks[5]
    for z in range(len(beliefs)):
        value, to_others, to_weakest = beliefs[z], usual[z], own[z]
        size = to_weakest if max(value, np.int16(-value)) == least[z] else to_others
        messages[z] = np.int16(-size) if np.int16(signs[z] ^ value) < 0 else size
    for z in range(len(beliefs)):
        beliefs[z] += messages[z]


@kernel
def _discount(size: np.int16) -> np.int16:
    """The least size overstates what a check knows. An eighth less, and a quarter of a nat, measured best."""
    return max(np.int16(size - (size >> 3) - 2), np.int16(0))


@entry("out int16[,]", "int64[]", "int64[]", "int64[]", "int64", "out int16[,]", "out int16[,]", "out int16[,]")
def min_sum(
    beliefs: np.ndarray,
    firsts: np.ndarray,
    columns: np.ndarray,
    shifts: np.ndarray,
    rounds: int,
    messages: np.ndarray,
    turned: np.ndarray,
    checks: np.ndarray,
) -> int:
    """Layered min-sum decoding in place. Returns how many checks failed in the last round.

    `messages` is (edges, padded Z) zeros. `turned`, (columns, padded Z), and `checks`, (6, padded Z), are room to work.
    """
    size = beliefs.shape[1]
    failed, fewest, stalled = 0, beliefs.size, 0
    for _ in range(rounds):
        failed = 0
        for row in range(len(firsts) - 1):
            for z in range(checks.shape[1]):
                checks[0, z] = checks[1, z] = STRONGEST
                checks[2, z] = checks[3, z] = 0
            for edge in range(firsts[row], firsts[row + 1]):
                bits, shift, work = beliefs[columns[edge]], shifts[edge], turned[edge - firsts[row]]
                _copy(work, bits[shift:])
                _copy(work[size - shift :], bits[:shift])
                _listen(work, messages[edge], checks)
            for z in range(size):
                failed += checks[3, z] < 0
                checks[4, z] = _discount(checks[0, z])
                checks[5, z] = _discount(checks[1, z])
            for edge in range(firsts[row], firsts[row + 1]):
                bits, shift, work = beliefs[columns[edge]], shifts[edge], turned[edge - firsts[row]]
                _answer(work, messages[edge], checks)
                _copy(bits[shift:], work[: size - shift])
                _copy(bits, work[size - shift : size])
        stalled = 0 if failed < fewest else stalled + 1
        fewest = min(fewest, failed)
        if failed == 0 or stalled == PATIENCE:
            break
    return failed
