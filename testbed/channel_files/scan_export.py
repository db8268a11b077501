"""A scan's patterns with their measurements, as .npz, .mat and CSV."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from testbed.channel_files.export import write_arrays
from testbed.files.csv_out import write_csv
from testbed.records.scan_record import EXPORTS, ScanLine, ScanRecord
from testbed.records.schema import as_complex

LABELS = ("name", "azimuth_deg", "elevation_deg")


def export_scan(record: ScanRecord) -> None:
    """Writes all three into the record's folder, for the patterns that have been measured."""
    arrays, run = scan_arrays(record), record.header.run
    npz, mat, table = (record.folder / name for name in EXPORTS)
    texts = {name: array.astype(object) for name, array in arrays.items() if array.dtype.kind == "U" and array.ndim}
    write_arrays(npz, arrays | {"state_table": as_complex(run.state_table)})
    write_arrays(mat, arrays | texts | {"state_table": as_complex(run.state_table)})
    write_csv(table, _rows(arrays, record.header.links), list(next(_rows(arrays, record.header.links))))


def scan_arrays(record: ScanRecord) -> dict[str, np.ndarray]:
    """Patterns are the first axis. The names that start with `reference_` are of the reference's repeats."""
    columns: dict[str, list[Any]] = {}
    for line in record.lines():
        for name, value in _values(line).items():
            columns.setdefault("reference_" * line.reference + name, []).append(value)
    arrays, run = {name: np.array(values) for name, values in columns.items()}, record.header.run
    states = record.states()[: len(arrays["pattern"])].reshape(-1, run.rows, run.columns)
    return arrays | {"states": states, "times": np.array("modelled" if run.simulated else "measured")}


def _values(line: ScanLine) -> dict[str, Any]:
    values = {name: getattr(line, name) for name in ("pattern", *LABELS, "time_s", "part", "clipped", "jammed")}
    for link, snr_db in line.snr_db.items():
        values |= {
            f"{link}_mean_snr_db": round(line.mean_snr_db(link), 2),
            f"{link}_measured_by": line.measured_by.get(link, ""),
            f"{link}_snr_db": np.array(snr_db),
        }
    return {name: value for name, value in values.items() if value is not None}


def _rows(arrays: dict[str, np.ndarray], links: Sequence[str]) -> Iterator[dict[str, Any]]:
    plain = [name for name, array in arrays.items() if array.ndim == 1 and not name.startswith("reference_")]
    cells = [f"state_r{row + 1}_c{column + 1}" for row, column in np.ndindex(arrays["states"].shape[1:])]
    for index, grid in enumerate(arrays["states"]):
        row = {name: arrays[name][index].item() for name in plain} | {"times": arrays["times"].item()}
        for link in links:
            row |= {f"{link}_snr_db_{n}": snr for n, snr in enumerate(arrays[f"{link}_snr_db"][index].tolist())}
        yield row | dict(zip(cells, grid.ravel().tolist(), strict=True))
