"""A fit's findings in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from controller.fitting.fit import Method, Verdict
from controller.states import ideal_table
from testbed.fit.findings import Findings, LinkFindings

MOST_NAMED = 12
_METHODS = {
    Method.LEAST_SQUARES: "least squares on the complex readings",
    Method.RETRIEVAL: "phase retrieval",
    Method.REGRESSION: "linear regression on the magnitude",
}


def fit_text(findings: Findings) -> str:
    return "\n".join(_lines(findings))


def predictions_text(line: Mapping[str, Any]) -> str:
    """What follows `fit_text` for the patterns to predict, if there are any."""
    powers = enumerate(line.get("predicted_db", ()))
    return "".join(f"\n{f'Pattern {index}':<13}{power:.2f} {line['unit']} predicted" for index, power in powers)


def _lines(findings: Findings) -> Iterator[str]:
    measurements = findings.measurements
    surface = measurements.surface
    if measurements.position is not None:
        yield "Position     " + ", ".join(f"{name} = {value}" for name, value in measurements.position.items())
    frequencies = findings.first.fit.folds.frequencies
    at = f" at {frequencies} frequencies" * (frequencies > 1)
    yield f"Read         {len(measurements.states):,} rows{at}: {measurements.read_as}"
    ideal = np.array_equal(surface.table, ideal_table((len(surface.table) - 1).bit_length()))
    yield (
        f"Surface      {surface.shape[0]} x {surface.shape[1]}{' (a guess)' * (not measurements.shape_is_known)}, "
        f"with {len(surface.table)} {'ideal' if ideal else 'calibrated'} states"
    )
    if findings.fixed:
        yield f"Never switch {_name(findings.fixed, surface.shape)}"
    if together := findings.together:
        sets = [_name(each, surface.shape) for each in together]
        kind = next((word for word in ("column", "row") if all(_is_one(each, word) for each in sets)), None)
        more = f"; and {len(sets) - MOST_NAMED} more sets" * (len(sets) > MOST_NAMED)
        text = f"the elements of each of {kind}s {_spans([int(each.split()[1]) for each in sets])}" if kind else ""
        yield f"Together     {text or '; '.join(sets[:MOST_NAMED]) + more}"
    for name, each in findings.links.items():
        if len(findings.links) > 1:
            yield f"Link         {name}"
        yield from _link_lines(each, measurements.unit)


def _link_lines(findings: LinkFindings, unit: str) -> Iterator[str]:
    fit, best, line = findings.fit, findings.best, findings.line(None)
    coupling = f"with terms for neighbours (without them, {line['channels_held_out_db']:.2f} dB)"
    if not fit.coupled:
        tried = len(fit.terms.pairs) and fit.verdict != Verdict.UNCHECKED
        coupling = "terms for neighbours did not help" if tried else "terms for neighbours were not tried"
    yield f"Model        {_METHODS[fit.model.method]}{', ' if fit.coupled else '; '}{coupling}"
    yield (
        f"Held out     {line['held_out_db']:.2f} dB RMS on {line['held_out_rows']:,} rows, and "
        f"{line['worst_held_out_db']:.1f} dB at worst. Guessing the mean gives {line['mean_held_out_db']:.2f} dB"
    )
    highest = f"{line['best_measured_db']:.2f} {unit}"
    if fit.verdict == Verdict.NOTHING:
        yield f"Best pattern the row with the highest reading, {highest}, since the fit has learnt nothing"
        return
    doubt = f" +- {best.uncertainty_db:.2f}" * (fit.verdict != Verdict.UNCHECKED)
    yield (
        f"Best pattern {best.predicted_db:.2f}{doubt} {unit} predicted, "
        f"{'one of those' if best.measured else 'not yet'} measured. The highest reading is {highest}"
    )


def _is_one(name: str, word: str) -> bool:
    return name.startswith(f"{word} ") and name.removeprefix(f"{word} ").isdecimal()


def _name(elements: Sequence[int], shape: tuple[int, int]) -> str:
    """Whole columns or rows where they are, and else places as (row, column). All count from 1."""
    chosen = np.isin(np.arange(shape[0] * shape[1]), elements).reshape(shape)
    for word, axis in (("column", 0), ("row", 1)):
        if np.array_equal(chosen.any(axis=axis), chosen.all(axis=axis)):
            numbers = (np.flatnonzero(chosen.any(axis=axis)) + 1).tolist()
            return f"{word}{'s' * (len(numbers) > 1)} {_spans(numbers)}"
    places = [f"({row}, {column})" for row, column in np.argwhere(chosen) + 1]
    return " ".join(places[:MOST_NAMED]) + f" and {len(places) - MOST_NAMED} more" * (len(places) > MOST_NAMED)


def _spans(numbers: list[int]) -> str:
    """Such as 1-8, 10-16."""
    ordered = np.sort(numbers)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
