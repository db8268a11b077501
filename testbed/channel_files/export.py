"""Writing answers and channels as .npz, .mat (version 5) or CSV."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from controller import Channels, InputError
from testbed.channel_files.arrays import GAINS, SCALARS
from testbed.files.atomic import replacing
from testbed.files.csv_out import write_csv

VERSION = 1
ARRAY_SUFFIXES = (".npz", ".mat")


def check_destination(path: Path, suffixes: Sequence[str], others: Sequence[Path | None]) -> None:
    """Refuses, before any work is done, a file that could not be written or would replace one of `others`."""
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"{path}: name a file in a folder that exists")
    for other in filter(None, others):
        if other.resolve() == path.resolve() or (path.exists() and other.exists() and path.samefile(other)):
            raise InputError(f"{path} would replace another file of this command; choose another name")


def write_answers(path: Path, answers: Sequence[Mapping[str, Any]]) -> None:
    """Draws are rows, or the first axis. `matching` counts from 0 in every format."""
    if path.suffix.lower() == ".csv":
        write_csv(path, [_row(answer) for answer in answers])
        return
    columns = {name: [answer[name] for answer in answers] for name in answers[0]}
    arrays = {
        name: np.array([np.nan if value is None else value for value in values])
        for name, values in columns.items()
        if any(value is not None for value in values)
    }
    if path.suffix.lower() == ".mat":
        arrays |= {"matching_from_1": arrays["matching"] + 1, "status": arrays["status"].astype(object)}
    write_arrays(path, {**arrays, "matching_index_base": 0})


def write_channels(path: Path, draws: Sequence[Channels], more: Mapping[str, Any] | None = None) -> None:
    """As (K, N, M) and (K, N), with the variable `axes` to say so, and any `more` variables."""
    names = [name for name in GAINS + SCALARS if getattr(draws[0], name) is not None]
    arrays = {name: np.array([getattr(channels, name) for channels in draws]) for name in names}
    if draws[0].slots == 1:
        del arrays["relay_power_w"]
        arrays["g_sd"], arrays["h_sid"] = arrays.pop("g_sr"), arrays.pop("h_sir")
    write_arrays(path, {**arrays, **(more or {}), "axes": "knm"})


def _row(answer: Mapping[str, Any]) -> dict[str, Any]:
    row = {name: value for name, value in answer.items() if not isinstance(value, list | None)}
    row["matching_index_base"] = 0
    row |= {f"matching_{p}": q for p, q in enumerate(answer["matching"])}
    for name in ("phases_rad", "magnitudes", "states", "power"):
        for slot, values in enumerate(answer.get(name) or (), 1):
            row |= {f"slot{slot}_{name}_{element}": value for element, value in enumerate(values)}
    return row


def write_arrays(path: Path, arrays: dict[str, Any]) -> None:
    """As .mat or .npz, by the name."""
    from scipy.io import savemat

    arrays["format_version"] = VERSION
    with replacing(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".mat":
            savemat(file, arrays, oned_as="column")
        else:
            np.savez(file, **arrays)
