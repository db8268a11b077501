"""A replay as a table for the terminal."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

_VARIANT = ("method", "bits", "estimator")


class Comparison:
    """The means of `replay`'s rows by variant, in constant memory."""

    def __init__(self) -> None:
        self._counts: dict[tuple, Counter[str]] = defaultdict(Counter)
        self._sums: dict[tuple, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self._objective = "sum-rate"

    def add(self, row: dict[str, Any]) -> None:
        variant = tuple(row[name] for name in _VARIANT)
        counts, sums = self._counts[variant], self._sums[variant]
        values = {name: row[name] for name in ("sum_bits", "value", "difference_db", "same_answer")}
        self._objective = row["objective"]
        values["squared_error"] = row["prediction_error_db"] and row["prediction_error_db"] ** 2
        values["solve_s"] = row["solve_s"] if counts["sum_bits"] else None  # the first call also loads the method
        counts["cycles"] += 1
        counts["stand-ins"] += bool(row["recorded_stand_in"])
        if row["recorded_stand_in"]:  # what was recorded is not the run's method's, so it is nothing to compare with
            values["difference_db"] = None
        if row["stand_in"]:
            values = {}
        for name, value in values.items():
            if value is not None:
                counts[name] += 1
                sums[name] += value

    def text(self) -> str:
        rows = list(self._rows())
        if not rows:
            return "No cycle has a channel estimate, so there is nothing to replay."
        cells = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.rjust, line, widths)) for line in cells)

    def _rows(self) -> Iterator[dict[str, Any]]:
        """By column heading."""
        for variant, counts in self._counts.items():
            sums = self._sums[variant]
            mean = {name: total / counts[name] for name, total in sums.items()}
            yield dict(zip(_VARIANT, variant, strict=True)) | {
                "solved": f"{counts['sum_bits']} of {counts['cycles']}",
                **({"recorded by a stand-in": counts["stand-ins"]} if counts["stand-ins"] else {}),
                "same answer": f"{sums.get('same_answer', 0):.0f} of {counts['same_answer']}",
                "sum_bits": mean.get("sum_bits"),
                **({self._objective: mean.get("value")} if self._objective != "sum-rate" else {}),
                "dB over recorded": mean.get("difference_db"),
                "rms error dB": mean["squared_error"] ** 0.5 if "squared_error" in mean else None,
                "measured cycles": counts["squared_error"],
                "solve ms": mean["solve_s"] * 1e3 if "solve_s" in mean else None,
            }


def _cell(value: object) -> str:
    return "-" if value is None else f"{value:z.2f}" if isinstance(value, float) else str(value)
