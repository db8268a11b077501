"""Searches that only ask the objective for values, many at a time, and so serve the user's function."""

import time

import numpy as np
import scipy

from controller.beamforming.reception import Reception
from controller.states import nearest_feasible

RANDOM_GUESSES = 32
CLIMBS = 3  # from so many of the best guesses
MOST_STEPS, MOST_STEPS_BEFORE_STATES = 150, 25
NUDGE_RAD = 1e-6  # for finite differences
TURNS = 16  # common turns of continuous phases, of which the best is rounded to states
NEIGHBOURS = 3  # the states nearest to its own, to which an element may move
REST, PATIENCE = 5, 15  # steps for which a moved element is left alone, and steps without a record that end a walk
MOST_SNRS = 2**20  # in one call of the objective


def try_every_pattern(reception: Reception, table: np.ndarray) -> np.ndarray:
    """The best (M,) reflection of all."""
    fields = reception.direct.reshape(1, -1)
    for gains in reception.rows.T:
        fields = (fields[:, None] + table[:, None] * gains).reshape(-1, len(gains))
    best = reception.worth_of_fields(fields).argmax()
    return table[np.array(np.unravel_index(best, (len(table),) * reception.rows.shape[1]))]


def improve_guesses(reception: Reception, guesses: np.ndarray) -> tuple[np.ndarray, bool]:
    """The best (M,) reflection found from (G, M) guesses, random ones and the start; and whether the time sufficed."""
    table = reception.table
    phases = 2 * np.pi * np.random.default_rng(reception.seed).random((RANDOM_GUESSES, guesses.shape[1]))
    guesses = np.vstack([guesses, np.exp(1j * phases), *([] if reception.start is None else [reception.start])])
    radius = 1.0 if table is None else float(np.abs(table).mean())
    ranked = guesses[np.argsort(-reception.values(radius * nearest_feasible(guesses, None)[0]), kind="stable")]
    answers = []
    for guess in ranked[:CLIMBS]:
        if table is None:
            answers.append(_climb(reception, guess, radius, MOST_STEPS))
        else:
            now_s = time.perf_counter()
            half = reception._replace(deadline_s=now_s + (reception.deadline_s - now_s) / 2)
            answers.append(_walk(reception, table, _climb(half, guess, radius, MOST_STEPS_BEFORE_STATES)))
        if reception.is_late:
            break
    return answers[reception.values(np.array(answers)).argmax()], not reception.is_late


def _values_of_moves(reception: Reception, field: np.ndarray, elements: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """The objective if one of `elements` alone changed its reflection by its entry in `changes`, for each in turn."""
    batch = max(1, MOST_SNRS // len(field))
    parts = (slice(first, first + batch) for first in range(0, len(elements), batch))
    columns = reception.rows.T
    return np.concatenate(
        [reception.worth_of_fields(field + changes[part, None] * columns[elements[part]]) for part in parts]
    )


def _climb(reception: Reception, guess: np.ndarray, radius: float, steps: int) -> np.ndarray:
    """Continuous phases of that magnitude, by L-BFGS on finite differences."""
    elements = np.append(0, np.arange(len(guess)))  # the first move changes nothing, and gives the value itself
    scale = 0.0

    def cost(phases: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal scale
        reflection = radius * np.exp(1j * phases)
        changes = np.append(0, reflection * np.expm1(1j * NUDGE_RAD))
        values = _values_of_moves(reception, reception.fields(reflection), elements, changes)
        slope = (values[1:] - values[0]) / NUDGE_RAD
        scale = scale or float(np.abs(slope).max()) or 1.0  # the tolerances must not depend on the function's unit
        return -values[0] / scale, -slope / scale

    def stop_if_late(phases: np.ndarray) -> None:
        if reception.is_late:
            raise StopIteration

    phases = np.angle(guess)
    if not reception.is_late:
        options = {"maxiter": steps, "maxfun": 2 * steps, "gtol": 1e-3}
        phases = scipy.optimize.minimize(
            cost, phases, jac=True, method="L-BFGS-B", callback=stop_if_late, options=options
        ).x
    return radius * np.exp(1j * phases)


def _walk(reception: Reception, table: np.ndarray, reflection: np.ndarray) -> np.ndarray:
    """Rounds to states, and then searches by tabu: it makes the best move of one element, even downhill."""
    turned = reflection * np.exp(2j * np.pi * np.arange(TURNS) / TURNS)[:, None]
    rounded, candidates = nearest_feasible(turned, table)
    assert candidates is not None
    values = reception.values(rounded)
    states = candidates[values.argmax()]
    best, record = table[states], values.max()
    neighbours = np.argsort(np.abs(table[:, None] - table), axis=1)[:, 1 : NEIGHBOURS + 1]
    elements = np.repeat(np.arange(len(states)), neighbours.shape[1])
    free_at = np.zeros(len(states), int)
    step = record_step = 0
    while step < record_step + PATIENCE and step < MOST_STEPS and not reception.is_late:
        offers = neighbours[states].ravel()
        changes = table[offers] - table[states[elements]]
        values = _values_of_moves(reception, reception.fields(table[states]), elements, changes)
        move = np.where((free_at[elements] <= step) | (values > record), values, -np.inf).argmax()
        step += 1
        states[elements[move]] = offers[move]
        free_at[elements[move]] = step + REST
        if values[move] > record:
            best, record, record_step = table[states], values[move], step
    return best
