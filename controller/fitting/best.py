"""The best pattern that a fit can vouch for."""

from dataclasses import dataclass

import numpy as np

from controller.fitting.fit import SurfaceFit, Verdict

CAUTION = 2.0  # standard deviations that are taken off each pattern's predicted amplitude before they are compared
CLIMBS = 4  # from the best measured patterns
ANGLES = 32  # of the response, towards which all the groups are turned for a further climb
STOPS = 16  # along each climb, at which the pattern is a candidate


@dataclass(frozen=True, eq=False)
class BestPattern:
    states: np.ndarray
    """(M,)."""
    predicted_db: float
    """The mean power over the frequencies."""
    uncertainty_db: float
    """One standard deviation of that, if the model's form is right."""
    measured: bool
    """Whether it is one of the table's."""


def best_pattern(fit: SurfaceFit) -> BestPattern:
    """The pattern with the greatest lower bound on its mean power over the frequencies.

    A pattern far from every measured one is uncertain, and must promise that much more. A fit that has learnt nothing
    gives the best measured pattern.
    """
    terms = fit.terms
    measured_power = np.mean(np.abs(fit.folds.readings * fit.folds.scale) ** 2, axis=1)
    candidates = terms.seen[np.argsort(-measured_power)[:CLIMBS]]
    if fit.verdict == Verdict.NOTHING:
        candidates = candidates[:1]
    else:
        starts = [*candidates[:, terms.leaders], _turned(fit)]
        candidates = terms.patterns(np.vstack([_climb(fit, start) for start in starts]))
    amplitudes, deviations = _amplitudes(fit, candidates)
    best = int(np.argmax(amplitudes - CAUTION * deviations))
    states = candidates[best]
    return BestPattern(
        states,
        float(mean_db(fit.predict_db(states[None]))[0]),
        float(20 * np.log10(1 + deviations[best] / amplitudes[best])),
        bool((terms.seen == states).all(axis=1).any()),
    )


def mean_db(powers_db: np.ndarray) -> np.ndarray:
    """(P,) the mean power over the frequencies, from (P, N)."""
    return 10 * np.log10(np.mean(10 ** (powers_db / 10), axis=1))


def _amplitudes(fit: SurfaceFit, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pattern's predicted RMS amplitude over the frequencies, and its standard deviation.

    The covariance knows of the directions that no pattern explored, but takes the phases as known. The scatter between
    the folds (a jackknife) includes the doubt about the phases, but not those directions. The larger counts.
    """
    model = fit.model
    values = fit.terms.values(states)[:, : len(model.weights)]
    by_fold = np.sqrt(np.mean(np.abs(np.tensordot(values, model.weights, 1) * fit.folds.scale) ** 2, axis=2))
    jackknife = (fit.folds.parts - 1) * np.mean((by_fold[:, :-1] - by_fold[:, -1:]) ** 2, axis=1)
    leverage = np.vecdot(values, values @ model.covariance).real
    posterior = leverage * np.mean(model.error_variance * fit.folds.scale**2)
    checked = fit.verdict != Verdict.UNCHECKED
    return by_fold[:, -1], np.sqrt(np.maximum(jackknife, posterior)) * checked


def _turned(fit: SurfaceFit) -> np.ndarray:
    """(G,) the best of the patterns that turn every group's strongest frequency towards one angle."""
    terms = fit.terms
    weights = fit.plain.weights[:, -1] * fit.folds.scale
    strongest = weights[1:, np.abs(weights).sum(axis=0).argmax()]
    turns = np.exp(2j * np.pi * np.arange(ANGLES) / ANGLES)
    reach = (turns[:, None, None] * strongest[:, None] * terms.levels[terms.states_used]).real
    states = terms.states_used[reach.argmax(axis=2)]
    responses = weights[0] + (terms.levels[states] - terms.mean_levels) @ weights[1:]
    return states[np.sum(np.abs(responses) ** 2, axis=1).argmax()]


def _climb(fit: SurfaceFit, start: np.ndarray) -> np.ndarray:
    """(stops, G) patterns on the way up from `start`, changing at each step the one group that gains most."""
    terms = fit.terms
    weights = fit.model.weights[:, -1] * fit.folds.scale
    pairs = terms.pairs[: len(weights) - terms.plain]
    pair_weights = weights[terms.plain :]
    levels = terms.levels[terms.states_used]
    states = start.copy()
    response = (terms.values(terms.patterns(states)[None])[:, : len(weights)] @ weights)[0]
    # The response is linear in each group's level, with a slope that depends on the levels of its neighbours.
    slopes = weights[1 : terms.plain].copy()
    centred = terms.levels[states] - terms.mean_levels
    for own, other in (pairs.T, pairs.T[::-1]):
        np.add.at(slopes, own, pair_weights * centred[other, None])
    path = [states.copy()]
    for _ in range(2 * len(states)):
        steps = levels - terms.levels[states][:, None]
        gains = 2 * (steps * (slopes @ response.conj())[:, None]).real
        gains += np.abs(steps) ** 2 * np.vecdot(slopes, slopes).real[:, None]
        group, choice = np.unravel_index(gains.argmax(), gains.shape)
        if gains[group, choice] <= 1e-6 * np.vdot(response, response).real:
            break
        response = response + steps[group, choice] * slopes[group]
        touching = np.flatnonzero((pairs == group).any(axis=1))
        slopes[pairs[touching].sum(axis=1) - group] += steps[group, choice] * pair_weights[touching]
        states[group] = terms.states_used[choice]
        path.append(states.copy())
    return np.array(path)[np.unique(np.linspace(0, len(path) - 1, STOPS).round().astype(int))]
