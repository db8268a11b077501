"""The files that `fit` writes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.channel_files.export import write_channels
from testbed.files.atomic import replace_text
from testbed.fit.findings import Findings

ASSUMED_SNR_DB = 30.0  # of a table's mean power, which says nothing of the noise: a good link on a bench


def numbered(path: Path, index: int, count: int) -> Path:
    """With several positions, each has its own file, numbered from 0."""
    return path.with_stem(f"{path.stem}_{index}") if count > 1 else path


def write_pattern(path: Path, findings: Findings) -> None:
    """The best pattern, as the grid that `push` takes."""
    grid = findings.first.best.states.reshape(findings.measurements.surface.shape)
    replace_text(path, "".join(",".join(map(str, row)) + "\n" for row in grid.tolist()))


def write_fitted_channels(path: Path, positions: Sequence[Findings]) -> None:
    """A draw for each position, and the reflections for which the gains hold. Raises InputError if any has none."""
    measurements = positions[0].measurements
    mean_power = np.mean([np.mean(10 ** (findings.first.measured_db / 10)) for findings in positions])
    noise_power = 1.0 if measurements.is_scan else float(mean_power) / 10 ** (ASSUMED_SNR_DB / 10)
    draws = []
    for findings in positions:
        try:
            draws += findings.channels(noise_power)
        except InputError as error:
            where = f" at {findings.measurements.position}" if len(positions) > 1 else ""
            raise InputError(f"{path} is not written: {error}{where}") from None
    noise = "measured" if measurements.is_scan else "assumed"
    write_channels(path, draws, {"state_table": measurements.surface.table, "noise_origin": noise})
