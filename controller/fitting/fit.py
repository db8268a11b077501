"""Fits ever richer models to a table, and keeps each only if it predicts held-out rows better than the last."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from controller.errors import InputError
from controller.fitting.descent import Descent, Problems
from controller.fitting.folds import FOLDS, SPARE_PATTERNS, Folds, expected_db
from controller.fitting.starts import retrieve
from controller.fitting.terms import Terms, find_terms

MOST_GROUPS = 1024  # the time grows as the cube of their number
FIRST_NOISE = 0.03  # the share of the readings' variance that is taken for noise, until held-out rows have measured it
LEAST_NOISE = 1e-4  # so that a direction which no pattern explores keeps a prior, in single precision
PAIR_PRIORS = (1.0, 0.1, 0.01)  # the noise's variance over what all the neighbours' terms add, strictest first
SIGNIFICANT = 2.0  # standard errors by which held-out errors must fall, before a model is said to have learnt anything
WORTHWHILE = 1.0  # standard errors by which they must fall, before a richer model is preferred to a simpler one
POOR = 0.25  # the share of the variance that a model may leave unexplained. Its error is then half the mean's
CHECKABLE = 1.25  # patterns for each term. With fewer, a fold has too few left to determine the terms


class Method(StrEnum):
    LEAST_SQUARES = "least-squares"
    """The phases were measured."""
    RETRIEVAL = "phase-retrieval"
    REGRESSION = "regression"
    """Linear in the magnitude. Under two states, it finds only the part of a gain in phase with the mean response."""


class Verdict(StrEnum):
    GOOD = "good"
    POOR = "poor"
    NOTHING = "nothing-learnt"
    UNCHECKED = "unchecked"
    """There are too few patterns to hold any out."""


@dataclass(frozen=True, eq=False)
class Model:
    """One choice of terms and prior, fitted for each fold and for all the rows, in the unit of `Folds.readings`."""

    method: Method
    weights: np.ndarray
    """(F, folds + 1, N)."""
    covariance: np.ndarray
    """(F, F) of the weights, over the variance of a reading, if the phases were known."""
    held_out: np.ndarray
    """(held-out rows, N) responses."""
    squared_errors: np.ndarray
    """(held-out rows, N)."""

    @property
    def error_variance(self) -> np.ndarray:
        """(N,)."""
        return self.squared_errors.mean(axis=0)


@dataclass(frozen=True, eq=False)
class SurfaceFit:
    """Powers are in dB over the square of the readings' unit. Axes: P patterns, N frequencies, M elements."""

    terms: Terms
    folds: Folds
    model: Model
    """The one that predicts best."""
    plain: Model
    """The best without terms for neighbours, which is all that a channel file can hold."""
    verdict: Verdict
    unexplained: float
    """The held-out squared error, over that of predicting the mean reading."""
    rank: int
    """How many of the groups' gains the patterns tell apart."""

    @property
    def coupled(self) -> bool:
        return self.model is not self.plain

    @property
    def used_phases(self) -> bool:
        return self.model.method == Method.LEAST_SQUARES

    @property
    def patterns_advised(self) -> int:
        return SPARE_PATTERNS * self.terms.plain

    def predict_db(self, states: np.ndarray) -> np.ndarray:
        """(P, N) for (P, M) patterns."""
        weights = self.model.weights[:, -1]
        return self._to_db(self.terms.values(states)[:, : len(weights)] @ weights, self.model)

    def held_out_db(self, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The measured and the predicted powers of the held-out rows, each (rows, N)."""
        measured = np.abs(self.folds.readings[self.folds.rows]) * self.folds.scale
        return 20 * np.log10(measured), self._to_db(model.held_out, model)

    def error_db(self, model: Model) -> float:
        """The RMS error on held-out rows: the median over the folds, so that one deep null does not decide it."""
        measured, predicted = self.held_out_db(model)
        return self._median_rms(predicted - measured)

    def spread_db(self) -> float:
        """As `error_db`, for always predicting the mean."""
        measured, _ = self.held_out_db(self.model)
        return self._median_rms(measured - measured.mean(axis=0))

    def links(self) -> np.ndarray:
        """(N, M + 1) the plain model's gains in the readings' unit, with the direct path last."""
        weights = self.plain.weights[:, -1] * self.folds.scale
        if not self.used_phases:
            weights = _aligned(weights, self.terms.two_states)
        return self.terms.links(weights)

    def _to_db(self, responses: np.ndarray, model: Model) -> np.ndarray:
        variance = model.error_variance * (self.verdict != Verdict.UNCHECKED)
        return expected_db(responses.astype(complex), variance) + 20 * np.log10(self.folds.scale)

    def _median_rms(self, errors: np.ndarray) -> float:
        folds = self.folds
        return float(np.median([np.sqrt(np.mean(errors[folds.fold_of_row == k] ** 2)) for k in range(folds.count)]))


def fit_surface(states: np.ndarray, readings: np.ndarray, table: np.ndarray, neighbours: np.ndarray) -> SurfaceFit:
    """Fits `readings[p, n] = direct[n] + gains[n] @ r + sum(coupling[n, i, j] * r[i] * r[j])`, r = table[states[p]].

    states: (P, M) whole numbers. readings: (P, N) complex responses, or their magnitudes; none may be zero.
    table: (S,) each state's reflection. neighbours: (K, 2) the elements i and j that may couple.

    Raises InputError if no element switches, or too many do.
    """
    terms = find_terms(states, table, neighbours)
    if not (groups := terms.plain - 1):
        raise InputError("every row has the same pattern, so there is nothing to fit; measure different patterns")
    if groups > MOST_GROUPS:
        raise InputError(f"{groups:,} elements switch independently, over the limit of {MOST_GROUPS:,}; group them")
    fit = _Fitter(terms, readings).fit()
    if np.iscomplexobj(readings) and fit.verdict in (Verdict.POOR, Verdict.NOTHING):
        # Separate captures, or a cable that moves, leave the phases meaningless and the magnitudes sound.
        on_magnitudes = _Fitter(terms, np.abs(readings)).fit()
        better = on_magnitudes.error_db(on_magnitudes.model) < fit.error_db(fit.model)
        if better and on_magnitudes.verdict != Verdict.NOTHING:
            return on_magnitudes
    return fit


class _Fitter:
    def __init__(self, terms: Terms, readings: np.ndarray) -> None:
        self._terms = terms
        self._folds = Folds(readings, terms.seen, terms.plain)
        self._values = terms.values(terms.seen)
        self._gram = (self._values.conj().T @ self._values).astype(complex)
        self._plain_values = np.ascontiguousarray(self._values[:, : terms.plain])
        readings = self._folds.readings
        self._errors_of_mean = np.abs(readings - readings.mean(axis=0))[self._folds.rows] ** 2

    def fit(self) -> SurfaceFit:
        size = self._terms.plain
        strengths, directions = np.linalg.eigh(self._gram[:size, :size])
        explored = strengths > 1e-5 * strengths[-1]  # anything less is the rounding of single precision
        basis = self._plain_values @ (directions[:, explored] / np.sqrt(strengths[explored])).astype(np.complex64)
        checkable = self._folds.distinct >= max(CHECKABLE * explored.sum(), FOLDS)
        plain = self._fit_plain(basis, checkable)
        model = self._add_neighbours(plain) if checkable else plain
        if model is not plain and not _beats(model.squared_errors, self._errors_of_mean, SIGNIFICANT):
            model = plain
        unexplained = self._unexplained(model)
        if not checkable:
            verdict = Verdict.UNCHECKED
        elif not _beats(model.squared_errors, self._errors_of_mean, SIGNIFICANT):
            verdict = Verdict.NOTHING
        else:
            verdict = Verdict.POOR if unexplained > POOR else Verdict.GOOD
        return SurfaceFit(self._terms, self._folds, model, plain, verdict, unexplained, int(explored.sum()) - 1)

    def _fit_plain(self, basis: np.ndarray, checkable: bool) -> Model:
        problems = self._folds.problems
        descent = self._descent(FIRST_NOISE if checkable else LEAST_NOISE)
        linear = Problems(problems.target.astype(np.complex64), problems.trust)
        weights, _ = descent.run(linear, np.zeros((self._terms.plain, problems.target.shape[1]), np.complex64))
        if np.iscomplexobj(problems.target):
            first = self._judged(Method.LEAST_SQUARES, descent, weights)
            return self._refined(first) if checkable else first
        if not self._terms.two_states:
            # A magnitude follows the real part of the response, so regression on complex terms finds half of a gain.
            weights[1:] *= 2
        regression = self._judged(Method.REGRESSION, descent, weights)
        if not checkable:
            return regression
        retrieval = self._refined(
            self._judged(Method.RETRIEVAL, descent, retrieve(self._folds, descent, basis, weights))
        )
        if self._terms.two_states and not _beats(retrieval.squared_errors, regression.squared_errors, WORTHWHILE):
            return regression
        return retrieval

    def _add_neighbours(self, plain: Model) -> Model:
        """Loosens the prior on the neighbours' terms for as long as that helps."""
        best = plain
        for prior in PAIR_PRIORS if len(self._terms.pairs) else ():
            coupled = self._refined(best, prior)
            if coupled.squared_errors.mean() >= best.squared_errors.mean():
                break
            best = coupled
        return best if _beats(best.squared_errors, plain.squared_errors, WORTHWHILE) else plain

    def _refined(self, model: Model, pair_prior: float | None = None) -> Model:
        """Descends from a model, under the prior that suits the noise which it left."""
        descent = self._descent(self._noise_share(model), pair_prior)
        start = model.weights.reshape(len(model.weights), -1)
        start = np.pad(start, ((0, len(descent.inverse) - len(start)), (0, 0)))
        return self._judged(model.method, descent, descent.run(self._folds.problems, start)[0])

    def _descent(self, noise_share: float, pair_prior: float | None = None) -> Descent:
        """The penalty on a term is the noise's variance over the variance that is expected of the term's weight.

        The groups are expected to share the readings' variance equally, and the pairs to share theirs.
        """
        size = self._terms.plain
        activity = self._gram.diagonal().real / len(self._values)
        penalty = np.full(size, max(noise_share, LEAST_NOISE) * activity[1:size].sum())
        penalty[0] = 0
        if pair_prior is None:
            return Descent(self._plain_values, self._gram[:size, :size], penalty)
        pair_penalty = np.full(len(self._terms.pairs), pair_prior * max(activity[size:].sum(), 1))
        return Descent(self._values, self._gram, np.concatenate([penalty, pair_penalty]))

    def _judged(self, method: Method, descent: Descent, weights: np.ndarray) -> Model:
        held_out = self._folds.held_out(self._values[:, : len(weights)] @ weights)
        by_fold = self._folds.by_fold(weights.copy())
        return Model(method, by_fold, descent.inverse, held_out, self._folds.squared_errors(held_out))

    def _noise_share(self, model: Model) -> float:
        """Held-out errors also hold the weights' own, so the fit's residuals are used where it has rows to spare."""
        readings = self._folds.readings
        unknowns = self._terms.plain * (1 if np.iscomplexobj(readings) else 2)
        if len(model.weights) > self._terms.plain or len(readings) < CHECKABLE * unknowns:
            return self._unexplained(model)
        responses = self._plain_values @ model.weights[:, -1]
        residuals = (responses if np.iscomplexobj(readings) else np.abs(responses)) - readings
        variance = np.mean(np.abs(residuals) ** 2) * len(readings) / (len(readings) - unknowns)
        return min(float(variance / max(self._errors_of_mean.mean(), 1e-12)), self._unexplained(model))

    def _unexplained(self, model: Model) -> float:
        return float(model.squared_errors.mean() / max(self._errors_of_mean.mean(), 1e-12))


def _beats(errors: np.ndarray, others: np.ndarray, standard_errors: float) -> bool:
    """Whether (rows, N) squared errors are smaller than others on the same rows, by more than chance."""
    gains = np.sqrt(others.mean(axis=1)) - np.sqrt(errors.mean(axis=1))
    return bool(gains.mean() > standard_errors * gains.std() / np.sqrt(len(gains)) + 1e-6)


def _aligned(weights: np.ndarray, two_states: bool) -> np.ndarray:
    """Magnitudes leave each frequency's phase open, and under two states its conjugation too.

    Both are chosen to bring each frequency nearest to the one before, which gives the channel the least delay.
    """
    aligned = weights.astype(complex)
    aligned[:, 0] *= np.exp(-1j * np.angle(aligned[0, 0]))
    for index in range(1, weights.shape[1]):
        choices = [aligned[:, index], aligned[:, index].conj()] if two_states else [aligned[:, index]]
        overlaps = [np.vdot(choice, aligned[:, index - 1]) for choice in choices]
        nearest = int(np.argmax(np.abs(overlaps)))
        aligned[:, index] = choices[nearest] * np.exp(1j * np.angle(overlaps[nearest]))
    return aligned
