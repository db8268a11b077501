"""`fit` beside SciPy's least squares, and on a large table.

The peer is what a lab would write: `scipy.optimize.least_squares` on the magnitude, from 12 random starts. It is told
which elements switch together. Our time includes finding that out, the cross-validation and the best pattern.
"""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # which loads each of its parts at first use
from threadpoolctl import threadpool_limits

from controller import InputError
from controller.fitting.best import best_pattern
from controller.fitting.fit import fit_surface
from controller.fitting.terms import find_terms, grid_neighbours
from testbed.benchmark.trial import CLOCK, peak_memory_mb
from testbed.files.pattern_columns import Layout
from testbed.fit.findings import fit_measurements
from testbed.fit.measurements import Choices, Measurements, assumed_surface
from testbed.fit.sources import read_measurements
from testbed.studies.parallel import parallel_map

STARTS = 12
SMALL = (350, (1, 16))  # rows and shape: a surface that is switched by columns, as in a typical lab's table
LARGE = (10_000, (16, 16))
COUPLING = 0.15  # of a pair of neighbours' term, beside one element's
JITTER_DB = 0.2

Predictor = Callable[[np.ndarray], np.ndarray]
"""From (P, M) states to (P,) dB."""


def made_up_table(rows: int, shape: tuple[int, int], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """(P, M) random one-bit states, and their (P,) powers in dB. The direct path is 6 dB over the surface's mean."""
    pairs = grid_neighbours(shape)
    states = rng.integers(2, size=(rows, shape[0] * shape[1]), dtype=np.uint8)
    signs = 1.0 - 2 * states
    gains = np.exp(2j * np.pi * rng.random(signs.shape[1]))
    couplings = COUPLING * np.exp(2j * np.pi * rng.random(len(pairs)))
    responses = 2 * np.sqrt(len(gains)) + signs @ gains + (signs[:, pairs[:, 0]] * signs[:, pairs[:, 1]]) @ couplings
    return states, 20 * np.log10(np.abs(responses)) - 70 + rng.normal(0, JITTER_DB, rows)


def compare(table: Path | None, splits: int, seed: int) -> list[dict[str, Any]]:
    """A row for each way to fit, on the same splits. Times are relative to ours."""
    rng = np.random.default_rng(seed)
    measurements = _measurements(table, rng)
    states = measurements.states
    magnitudes = np.abs(next(iter(measurements.readings.values()))[:, 0])
    fitters: dict[str, Callable[..., Predictor]] = {
        "ours": _ours,
        "scipy": _scipy,
        "scipy, with its Jacobian": partial(_scipy, jacobian=True),
        "the same, with neighbours": partial(_scipy, jacobian=True, coupled=True),
    }
    orders = [rng.permutation(len(states)) for _ in range(splits)]
    rows: list[dict[str, Any]] = []
    with threadpool_limits(1):
        _ours(measurements, states, magnitudes)  # which loads SciPy's parts
        for name, fitter in fitters.items():
            results = []
            for held_out, seen in (np.split(order, [len(order) // 5]) for order in orders):
                began_s = _now()
                predict = fitter(measurements, states[seen], magnitudes[seen])
                time_s = _now() - began_s
                errors_db = predict(states[held_out]) - 20 * np.log10(magnitudes[held_out])
                results.append((time_s, np.sqrt(np.mean(errors_db**2))))
            row = _row(name, states, *np.median(results, axis=0).tolist())
            rows.append(row | {"time_ratio": row["time_s"] / (rows[0] if rows else row)["time_s"]})
    return rows


def large(seed: int) -> dict[str, Any]:
    """Reading a CSV with a column for each element, and fitting it, in a process of its own."""
    states, powers_db = made_up_table(*LARGE, np.random.default_rng(seed))
    headings = [f"e{element}" for element in range(states.shape[1])] + ["power_dbm"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "large.csv")
        np.savetxt(path, np.column_stack([states, powers_db]), "%g", ",", header=",".join(headings), comments="")
        ((time_s, held_out_db, memory_mb),) = parallel_map(_read_and_fit, [path], workers=2)
    return _row("ours, from a file", states, time_s, held_out_db) | {"memory_mb": memory_mb}


def _read_and_fit(path: Path) -> tuple[float, float, float | None]:
    began_s = _now()
    (measurements,) = read_measurements(path, Layout(), Choices())
    line = fit_measurements(path, measurements).line()
    return _now() - began_s, line["held_out_db"], peak_memory_mb()


def _measurements(table: Path | None, rng: np.random.Generator) -> Measurements:
    if table is None:
        states, powers_db = made_up_table(*SMALL, rng)
        surface = assumed_surface(states, SMALL[1], 1)
        return Measurements(surface, states, {"link": 10 ** (powers_db[:, None] / 20)}, "dBm", "made up")
    measurements = read_measurements(table, Layout(phases=True), Choices())[0]
    if next(iter(measurements.readings.values())).shape[1] > 1:
        raise InputError(f"{table} has several frequencies, and the peer fits one; give a table with one power a row")
    return measurements


def _ours(measurements: Measurements, states: np.ndarray, magnitudes: np.ndarray) -> Predictor:
    fit = fit_surface(states, magnitudes[:, None], measurements.surface.table, measurements.neighbours)
    best_pattern(fit)
    return lambda others: fit.predict_db(others)[:, 0]


def _scipy(
    measurements: Measurements,
    states: np.ndarray,
    magnitudes: np.ndarray,
    jacobian: bool = False,
    coupled: bool = False,
) -> Predictor:
    neighbours = measurements.neighbours if coupled else measurements.neighbours[:0]
    terms = find_terms(states, measurements.surface.table, neighbours)
    values = terms.values(states).astype(complex)
    scale = magnitudes.mean()

    def residuals(parts: np.ndarray) -> np.ndarray:
        return np.abs(values @ parts.view(complex)) - magnitudes / scale

    def slopes(parts: np.ndarray) -> np.ndarray:
        responses = values @ parts.view(complex)
        return np.ascontiguousarray((responses / np.abs(responses))[:, None] * values.conj()).view(float)

    starts = np.random.default_rng(0).normal(0, values.shape[1] ** -0.5, (STARTS, 2 * values.shape[1]))
    answers = [scipy.optimize.least_squares(residuals, start, slopes if jacobian else "2-point") for start in starts]
    weights = scale * min(answers, key=lambda answer: answer.cost).x.view(complex)
    return lambda others: 20 * np.log10(np.abs(terms.values(others) @ weights))


def _row(name: str, states: np.ndarray, time_s: float, held_out_db: float) -> dict[str, Any]:
    size = {"rows": len(states), "elements": states.shape[1]}
    return {"table": "fit", "fit": name, **size, "time_s": time_s, "clock": CLOCK, "held_out_db": held_out_db}


def _now() -> float:
    return time.process_time() if CLOCK == "cpu" else time.perf_counter()
