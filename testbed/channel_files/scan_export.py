"""A scan's patterns with their measurements, as .npz, .mat and CSV."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from testbed.channel_files.export import write_arrays
from testbed.experiments.scan.worth import Valuer
from testbed.files.csv_out import write_csv
from testbed.records.scan_record import EXPORTS, Position, ScanLine, ScanRecord
from testbed.records.schema import as_complex

LABELS = ("pattern", "name", "azimuth_deg", "elevation_deg")  # of a pattern, and so the same at every position
LAST_COLUMNS = ("doubtful", "value", "objective")  # so that scripts which count columns find the others in place
LONGEST_NAME = 60  # MATLAB allows 63 characters, which leaves room to number two that are alike


def export_scan(record: ScanRecord, valuer: Valuer | None = None) -> None:
    """Writes all three into the record's folder, for the patterns that have been measured."""
    header = record.header
    npz, mat, table = (record.folder / name for name in EXPORTS)
    arrays = _arrays(record, valuer)
    headings = sorted(next(_rows(arrays, record)), key=lambda name: name in LAST_COLUMNS)
    write_csv(table, _rows(arrays, record), headings)
    if header.positions:
        arrays = _by_position(arrays, header.positions)
    texts = {name: array.astype(object) for name, array in arrays.items() if array.dtype.kind == "U" and array.ndim}
    write_arrays(npz, arrays | {"state_table": as_complex(header.run.state_table)})
    write_arrays(mat, arrays | texts | {"state_table": as_complex(header.run.state_table)})


def _arrays(record: ScanRecord, valuer: Valuer | None) -> dict[str, np.ndarray]:
    """Lines are the first axis. The names that start with `reference_` are of the reference's repeats."""
    columns: dict[str, list[Any]] = {}
    for line in record.lines():
        for name, value in (_values(line) | ({"value": valuer.value(line)} if valuer else {})).items():
            columns.setdefault("reference_" * line.reference + name, []).append(value)
    arrays, run = {name: np.array(values) for name, values in columns.items()}, record.header.run
    states = record.states()[: len(arrays["pattern"])].reshape(-1, run.rows, run.columns)
    if valuer:
        arrays["objective"] = np.array(valuer.objective.name)
    return arrays | {"states": states, "times": np.array("modelled" if run.simulated else "measured")}


def _values(line: ScanLine) -> dict[str, Any]:
    names = ("stop", *LABELS, "time_s", "part", "clipped", "jammed", "doubtful")
    values = {name: getattr(line, name) for name in names}
    for link, snr_db in line.snr_db.items():
        values |= {
            f"{link}_mean_snr_db": round(line.mean_snr_db(link), 2),
            f"{link}_measured_by": line.measured_by.get(link, ""),
            f"{link}_snr_db": np.array(snr_db),
        }
    return {name: value for name, value in values.items() if value is not None}


def _by_position(arrays: dict[str, np.ndarray], positions: Sequence[Position]) -> dict[str, np.ndarray]:
    """What was measured becomes (positions, patterns, ...). Where `measured` is false, numbers are NaN."""
    places = arrays["stop"], arrays["pattern"]
    shape = (arrays["stop"][-1] + 1, len(arrays["states"]))
    shaped = {}
    for name, array in (arrays | {"measured": np.ones(len(places[0]), bool)}).items():
        if name in LABELS:
            shaped[name] = array[: shape[1]]
        elif name in ("states", "times", "objective") or name.startswith("reference_"):
            shaped[name] = array
        elif name != "stop":
            blank = np.nan if array.dtype.kind == "f" else np.zeros((), array.dtype)
            shaped[name] = np.full((*shape, *array.shape[1:]), blank, array.dtype)
            shaped[name][places] = array
    shaped |= {"stop": np.arange(shape[0]), "position_headings": np.array(list(positions[0]))}
    for heading in positions[0]:
        values = [position[heading] for position in positions]
        empty = "" if any(isinstance(value, str) for value in values) else np.nan
        column = np.array([empty if value is None else value for value in values[: shape[0]]])
        shaped[_variable_name(heading, shaped)] = column
    return shaped


def _variable_name(heading: str, taken: dict[str, np.ndarray]) -> str:
    """One that MATLAB can load."""
    name = ("position_" + re.sub(r"\W+", "_", heading, flags=re.ASCII).strip("_"))[:LONGEST_NAME]
    return next(each for each in (name, *(f"{name}{n}" for n in range(2, len(taken) + 2))) if each not in taken)


def _rows(arrays: dict[str, np.ndarray], record: ScanRecord) -> Iterator[dict[str, Any]]:
    plain = [name for name, array in arrays.items() if array.ndim == 1 and not name.startswith("reference_")]
    constants = {name: array.item() for name, array in arrays.items() if not array.ndim}
    cells = [f"state_r{row + 1}_c{column + 1}" for row, column in np.ndindex(arrays["states"].shape[1:])]
    for index, pattern in enumerate(arrays["pattern"]):
        row = {name: arrays[name][index].item() for name in plain} | constants
        if record.header.positions:
            row |= {f"position_{name}": value for name, value in record.header.positions[row["stop"]].items()}
        for link in record.header.links:
            row |= {f"{link}_snr_db_{n}": snr for n, snr in enumerate(arrays[f"{link}_snr_db"][index].tolist())}
        yield row | dict(zip(cells, arrays["states"][pattern].ravel().tolist(), strict=True))
