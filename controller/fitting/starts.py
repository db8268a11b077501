"""Phase retrieval for every fold: the search for the right minimum, before the descent into it."""

import numpy as np

from controller.estimation.projections import random_start, reflect, spectral_start
from controller.fitting.descent import SETTLED, Descent, Problems
from controller.fitting.folds import Folds

REFLECTIONS = 40
SCARCE_REFLECTIONS = 160
TRIAL_ROUNDS = 2  # of descent, which tell a good start from a bad one
MOST_ATTEMPTS = 6
ASTRAY = 1.3  # a fit that errs by this many times what its fellows do is in the wrong minimum
EXACT = 1e-3  # of the RMS reading: 0.01 dB, and not worth another attempt


def retrieve(folds: Folds, descent: Descent, basis: np.ndarray, regression: np.ndarray) -> np.ndarray:
    """(F, K) weights that fit the folds' magnitudes. No fold's answer owes anything to a row that it holds out.

    `basis` spans the terms' values, and `regression` is the (F, K) answer of the linear regression.
    """
    rng = np.random.default_rng(0)
    search = _Search(folds.problems, descent, regression)
    everything = np.arange(regression.shape[1])
    # From real weights, two states would never leave the real axis.
    nudge = np.sqrt(np.mean(np.abs(regression[1:]) ** 2, axis=0)) * random_start(rng, regression.shape) / 2
    search.attempt(everything, regression + nudge)
    astray = everything
    steps = SCARCE_REFLECTIONS if folds.scarce else REFLECTIONS
    for attempt in range(MOST_ATTEMPTS):
        before = search.errors.mean()
        responses = _reflected(folds.problems.columns(astray), basis, steps, rng, spectral=attempt == 0)
        search.attempt(astray, descent.project(responses))
        _borrow(folds, search)
        astray = _astray(folds, search.errors)
        in_vain = attempt > 0 and search.errors.mean() > (1 - SETTLED) * before
        if not len(astray) or (in_vain and not folds.scarce):
            break
    return search.weights


class _Search:
    """Each problem's best answer so far."""

    def __init__(self, problems: Problems, descent: Descent, first: np.ndarray) -> None:
        self._problems = problems
        self._descent = descent
        self.weights = first.copy()
        self.errors = np.full(first.shape[1], np.inf)

    def attempt(self, columns: np.ndarray, starts: np.ndarray) -> None:
        weights, errors = self._descent.run(self._problems.columns(columns), starts, TRIAL_ROUNDS)
        better = errors < self.errors[columns]
        self.weights[:, columns[better]] = weights[:, better]
        self.errors[columns[better]] = errors[better]


def _reflected(
    problems: Problems, basis: np.ndarray, steps: int, rng: np.random.Generator, spectral: bool
) -> np.ndarray:
    """(P, K) responses after a run of reflections. A held-out magnitude is first replaced by the mean of the others."""
    known = problems.trust > 0
    target = np.where(known, problems.target, np.mean(problems.target, axis=0, where=known))
    start = spectral_start(target, basis, rng) if spectral else random_start(rng, target.shape)
    return reflect(start, target, basis, steps, known)


def _astray(folds: Folds, errors: np.ndarray) -> np.ndarray:
    """The problems that err clearly more than the best fold at their frequency, or than their fold at the next one."""
    errors = folds.by_fold(errors)
    padded = np.pad(errors, ((0, 0), (1, 1)), mode="edge")
    fellows = np.minimum(errors.min(axis=0), np.minimum(padded[:, :-2], padded[:, 2:]))
    return np.flatnonzero(errors > ASTRAY * fellows + EXACT)


def _borrow(folds: Folds, search: _Search) -> None:
    """Restarts what went astray from the same fold's better neighbouring frequency, or all the rows from a fold."""
    numbers = folds.by_fold(np.arange(len(search.errors)))
    padded = np.pad(numbers, ((0, 0), (1, 1)), mode="edge")
    lenders = np.stack([padded[:, :-2], padded[:, 2:], numbers]).reshape(3, -1)
    for _ in range(folds.frequencies):
        lenders[2, numbers[-1]] = numbers[folds.by_fold(search.errors).argmin(axis=0), np.arange(folds.frequencies)]
        lender = lenders[search.errors[lenders].argmin(axis=0), numbers.ravel()]
        before = search.errors.copy()
        needy = np.flatnonzero(before > ASTRAY * before[lender] + EXACT)
        if len(needy):
            search.attempt(needy, search.weights[:, lender[needy]])
        if not (ASTRAY * search.errors < before).any():
            return
