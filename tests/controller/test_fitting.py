from itertools import product

import numpy as np
import pytest
from scipy.optimize import least_squares

from controller import InputError
from controller.fitting.best import best_pattern
from controller.fitting.fit import Method, Verdict, fit_surface
from controller.fitting.terms import grid_neighbours
from controller.states import ideal_table

SHAPE = (3, 4)
PAIRS = grid_neighbours(SHAPE)
UNEVEN = np.array([0.55 * np.exp(-2.9j), 0.8 * np.exp(0.2j)])


class Room:
    """The model written out plainly, with a smooth course over frequency."""

    def __init__(self, seed, table, direct=1.0, coupling=0.0, frequencies=1):
        self.rng = np.random.default_rng(seed)
        self.table = table
        taps = np.exp(-2j * np.pi * np.outer(range(frequencies), range(3)) / 40) / np.sqrt(3)
        self.gains = taps @ self.gaussian(3, 12) / np.sqrt(12)
        self.pair_gains = coupling * taps @ self.gaussian(3, len(PAIRS)) / np.sqrt(12)
        self.direct = direct

    def gaussian(self, *shape):
        return self.rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]

    def patterns(self, count):
        return self.rng.integers(len(self.table), size=(count, 12), dtype=np.uint8)

    def respond(self, states):
        r = self.table[states]
        return self.direct + r @ self.gains.T + (r[:, PAIRS[:, 0]] * r[:, PAIRS[:, 1]]) @ self.pair_gains.T

    def read(self, states, noise=0.02):
        clean = self.respond(states)
        return clean + noise * self.gaussian(*clean.shape)

    def fit(self, states, noise=0.02):
        return fit_surface(states, np.abs(self.read(states, noise)), self.table, PAIRS)

    def error(self, fit):
        """The RMS error of amplitude on new patterns."""
        states = self.patterns(300)
        return np.sqrt(np.mean((10 ** (fit.predict_db(states) / 20) - np.abs(self.respond(states))) ** 2))


@pytest.mark.parametrize("table", [UNEVEN, ideal_table(2)])
@pytest.mark.parametrize("direct", [0, 1, 10])
@pytest.mark.parametrize("frequencies", [1, 6])
def test_magnitudes_predict_new_patterns_to_within_the_noise(table, direct, frequencies):
    for seed in range(3):
        room = Room(seed, table, direct, frequencies=frequencies)
        fit = room.fit(room.patterns(150))
        assert fit.verdict == Verdict.GOOD
        assert room.error(fit) < 0.02


def test_complex_readings_give_the_gains_themselves():
    room = Room(0, UNEVEN, frequencies=3)
    states = room.patterns(60)
    fit = fit_surface(states, room.read(states, 1e-4), UNEVEN, PAIRS)
    assert fit.model.method == Method.LEAST_SQUARES
    np.testing.assert_allclose(fit.links(), np.column_stack([room.gains, np.ones(3)]), atol=1e-3)


def test_phases_that_mean_nothing_are_dropped():
    room = Room(0, UNEVEN)
    states = room.patterns(150)
    fit = fit_surface(states, room.read(states) * np.exp(2j * np.pi * room.rng.random((150, 1))), UNEVEN, PAIRS)
    assert not fit.used_phases
    assert room.error(fit) < 0.02


def test_the_gains_from_magnitudes_run_smoothly_over_frequency():
    room = Room(1, UNEVEN, 0.5, frequencies=12)
    states = room.patterns(200)
    links = room.fit(states, 0.005).links()
    fitted = UNEVEN[states] @ links[:, :-1].T + links[:, -1]
    np.testing.assert_allclose(np.abs(fitted), np.abs(room.respond(states)), atol=0.02)
    assert np.linalg.norm(np.diff(fitted)) < 1.1 * np.linalg.norm(np.diff(room.respond(states)))


def test_it_is_no_worse_than_scipy_from_many_starts():
    errors = []
    for seed in range(5):
        room = Room(seed, ideal_table(1), 1.5)
        states, unseen = room.patterns(100), room.patterns(500)
        read = np.abs(room.read(states, 0.1))

        def model(parts, states):
            return np.abs(room.table[states] @ parts.view(complex)[1:] + parts.view(complex)[0])  # noqa: B023

        starts = room.rng.normal(0, 0.3, (4, 26))
        answers = [least_squares(lambda x: model(x, states) - read[:, 0], start) for start in starts]  # noqa: B023
        theirs = model(min(answers, key=lambda answer: answer.cost).x, unseen)
        ours = 10 ** (fit_surface(states, read, room.table, PAIRS).predict_db(unseen)[:, 0] / 20)
        errors.append([np.std(each - np.abs(room.respond(unseen))[:, 0]) for each in (ours, theirs)])
    ours, theirs = np.mean(errors, axis=0)
    assert ours < 1.15 * theirs


def test_neighbours_are_kept_only_where_they_help():
    kept = {}
    for coupling in (0.0, 0.2):
        rooms = [Room(seed, ideal_table(1), 2, coupling) for seed in range(10)]
        fits = [room.fit(room.patterns(250)) for room in rooms]
        kept[coupling] = sum(fit.coupled for fit in fits)
        assert max(room.error(fit) for room, fit in zip(rooms, fits, strict=True)) < 0.03
    assert kept[0.0] <= 3
    assert kept[0.2] == 10


@pytest.mark.parametrize("rows", [50, 400])
def test_the_reported_error_is_that_on_new_rows(rows):
    ratios = []
    for seed in range(10):
        room = Room(seed, ideal_table(2), 3)
        fit = room.fit(room.patterns(rows), 0.1)
        states = room.patterns(500)
        errors_db = fit.predict_db(states) - 20 * np.log10(np.abs(room.read(states, 0.1)))
        ratios.append(fit.error_db(fit.model) / np.sqrt(np.mean(errors_db**2)))
    assert 0.8 < np.median(ratios) < 1.4


@pytest.mark.parametrize("repeats", [1, 4])
def test_shuffled_powers_teach_nothing_even_if_each_row_is_repeated(repeats):
    for seed in range(10):
        room = Room(seed, UNEVEN)
        states = room.patterns(200 // repeats)
        read = room.rng.permutation(np.abs(room.read(states)))
        fit = fit_surface(np.repeat(states, repeats, axis=0), np.repeat(read, repeats, axis=0), UNEVEN, PAIRS)
        assert fit.verdict == Verdict.NOTHING
        assert best_pattern(fit).states.tolist() == states[read.argmax()].tolist()


def test_a_few_wild_readings_do_not_spoil_the_fit():
    room = Room(0, UNEVEN)
    states = room.patterns(300)
    read = np.abs(room.read(states))
    read[::50] /= 30
    unseen = room.patterns(300)
    errors_db = fit_surface(states, read, UNEVEN, PAIRS).predict_db(unseen) - 20 * np.log10(abs(room.respond(unseen)))
    assert np.median(np.abs(errors_db)) < 0.15


@pytest.mark.parametrize("coupling", [0.0, 0.3])
def test_the_best_pattern_is_that_of_an_exhaustive_search(coupling):
    every = np.array(list(product((0, 1), repeat=12)))
    for seed in range(6):
        room = Room(seed, UNEVEN, 0.5, coupling, frequencies=2)
        best = best_pattern(room.fit(room.patterns(300)))
        most_db, reached_db = (
            10 * np.log10(np.mean(np.abs(room.respond(each)) ** 2, axis=1).max()) for each in (every, best.states[None])
        )
        assert most_db - reached_db < 0.15
        assert best.predicted_db == pytest.approx(reached_db, abs=0.2)


def test_the_best_pattern_does_not_rest_on_what_the_patterns_never_tried():
    """Each element is the opposite of its partner, so nothing is known of the two in the same state."""
    for seed in range(10):
        room = Room(seed, ideal_table(1), 1, 0.3)
        half = room.patterns(200)[:, :6]
        states = np.hstack([half, 1 - half])
        fit = room.fit(states, 0.1)
        assert fit.rank == 6
        reached = abs(room.respond(best_pattern(fit).states[None]).item())
        assert 20 * np.log10(np.abs(room.respond(states)).max() / reached) < 1


def test_fixed_elements_keep_their_state_and_a_column_shares_its_gain():
    room = Room(0, ideal_table(2))
    states = np.tile(room.patterns(80)[:, :4], 3)
    states[:, 2::4] = 3
    fit = fit_surface(states, room.read(states, 1e-4), room.table, PAIRS)
    assert fit.terms.groups.tolist() == [0, 1, -1, 2] * 3
    assert best_pattern(fit).states[2::4].tolist() == [3, 3, 3]
    shares = room.gains.reshape(3, 4).mean(axis=0) * [1, 1, 0, 1]
    np.testing.assert_allclose(fit.links()[0, :-1], np.tile(shares, 3), atol=1e-3)


def test_one_element_at_a_time_is_fitted_but_not_vouched_for():
    room = Room(0, ideal_table(1), 10)
    fit = room.fit(np.vstack([np.zeros(12), np.eye(12)]).astype(np.uint8), 1e-4)
    assert (fit.verdict, fit.model.method) == (Verdict.UNCHECKED, Method.REGRESSION)
    clear = np.abs(room.gains[0].real) > 0.05
    assert (best_pattern(fit).states == (room.gains[0].real < 0))[clear].all()


def test_nothing_that_switches_is_refused():
    with pytest.raises(InputError, match="same pattern"):
        fit_surface(np.ones((9, 12), np.uint8), np.ones((9, 1)), UNEVEN, PAIRS)
