"""Cross-validation: which rows each fit may see, and how well it then predicts the others."""

import math

import numpy as np

from controller.fitting.descent import Problems

FOLDS = 5
SCARCE_FOLDS = 10  # phase retrieval fails abruptly as rows are taken away, so a short table gives up fewer at a time
SPARE_PATTERNS = 8  # for each term. With fewer a table is scarce, and phase retrieval has many wrong minima
ENOUGH_HELD_OUT = 2000  # readings, which give the RMS error to 2%. Once so many are judged, no more folds are fitted
DISTINCT_FREQUENCIES = 10  # more frequencies than this add little, since neighbouring ones err alike
# The median of |response + error|^2 near a null is about this share of the error's variance above |response|^2.
NULL_FILL = 0.7


class Folds:
    """A table's (P, N) readings as problems: for each fold, and last for all the rows, one for each frequency.

    Repeats of a pattern are held out together, so that a held-out pattern is one that the fit has never seen.
    """

    def __init__(self, readings: np.ndarray, states: np.ndarray, terms: int) -> None:
        numbers: dict[bytes, int] = {}
        pattern_numbers = np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in states])
        rows, self.frequencies = readings.shape
        self.distinct = len(numbers)
        self.scarce = self.distinct < SPARE_PATTERNS * terms
        self.parts = SCARCE_FOLDS if self.scarce else FOLDS
        needed = math.ceil(ENOUGH_HELD_OUT * self.parts / (rows * min(self.frequencies, DISTINCT_FREQUENCIES)))
        self.count = min(self.parts, needed, self.distinct)
        fold_of_row = np.random.default_rng(0).permutation(self.distinct)[pattern_numbers] % self.parts
        self.rows = np.flatnonzero(fold_of_row < self.count)
        """The rows that some fold holds out."""
        self.fold_of_row = fold_of_row[self.rows]
        self.scale = np.sqrt(np.mean(np.abs(readings) ** 2, axis=0))
        """(N,) each frequency's RMS reading, which is the unit of the problems."""
        self.readings = (readings / self.scale).astype(np.complex64 if np.iscomplexobj(readings) else np.float32)
        # Thermal noise and the model's faults are alike for every reading, and a gain's jitter grows with the reading.
        # The two are taken as equal at the RMS reading.
        trust = 2 / (1 + np.abs(self.readings) ** 2)
        seen = np.column_stack([fold_of_row != fold for fold in range(self.count)] + [np.ones(rows, bool)])
        self.problems = Problems(
            np.tile(self.readings, self.count + 1), (seen[:, :, None] * trust[:, None]).reshape(rows, -1)
        )

    def by_fold(self, columns: np.ndarray) -> np.ndarray:
        """(..., folds + 1, N) from (..., K)."""
        return columns.reshape(*columns.shape[:-1], self.count + 1, self.frequencies)

    def held_out(self, responses: np.ndarray) -> np.ndarray:
        """(held-out rows, N) from (P, K): each row's response by the fit that did not see it."""
        return self.by_fold(responses)[self.rows, self.fold_of_row]

    def squared_errors(self, held_out: np.ndarray) -> np.ndarray:
        """(held-out rows, N) of magnitudes, or of complex responses if those were read."""
        predicted = held_out if np.iscomplexobj(self.readings) else np.abs(held_out)
        return np.abs(predicted - self.readings[self.rows]) ** 2


def expected_db(responses: np.ndarray, error_variance: np.ndarray) -> np.ndarray:
    """The power to expect. A null is only as deep as the model is exact."""
    return 10 * np.log10(np.abs(responses) ** 2 + NULL_FILL * error_variance + 1e-300)
