"""Channels from the named arrays of a .npz or .mat file."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from controller import Channels, InputError
from testbed.channel_files.axes import arrange
from testbed.channel_files.mat5 import open_mat5
from testbed.channel_files.npz import open_npz
from testbed.channel_files.stored import MAX_SUBCARRIERS, STRUCT_ARRAY, TEXT, Stored, locate

REQUIRED = ("g_sr", "h_sir", "g_rd", "h_rid")
GAINS = (*REQUIRED, "g_sd", "h_sid")
SCALARS = ("source_power_w", "relay_power_w", "noise_power_w", "subcarrier_spacing_hz")
MAX_DRAWS = 10**6


def read_arrays(path: Path, axes: str | None, names: Mapping[str, str], given: Mapping[str, float]) -> list[Channels]:
    """One Channels a draw. `given` scalars replace the file's."""
    if unknown := set(names) - {*GAINS, *SCALARS}:
        raise InputError(f"--var cannot set {unknown.pop()}; choose from {', '.join(GAINS + SCALARS)}")
    with path.open("rb") as file:
        head = file.read(128)
    try:
        with _open(path, head) as variables:
            arrays, subcarriers = _load(variables, names), _stated_subcarriers(variables)
            axes = axes or _stated_axes(variables)
    except InputError:
        raise
    except Exception as error:  # the libraries raise a dozen kinds on a damaged file
        raise InputError(f"the file is cut short or damaged ({error}); copy or save it again") from None
    gains = {name: arrays[name] for name in GAINS if name in arrays}
    values = arrange(gains, axes, subcarriers, matlab=head.startswith(b"MATLAB"))
    draws = len(values["g_sr"])
    if (count := values["g_sr"].shape[1]) > MAX_SUBCARRIERS:
        raise InputError(f"{count} subcarriers are over the limit of {MAX_SUBCARRIERS}; keep fewer, or check --axes")
    if draws > MAX_DRAWS:
        raise InputError(f"{draws:,} draws are over the limit of {MAX_DRAWS:,}; split them over several files")
    for name in SCALARS:
        if (value := given.get(name, arrays.get(name))) is not None:
            if np.size(value) not in (1, draws):
                raise InputError(f"{name} has shape {np.shape(value)}; it must be one number, or one for each draw")
            values[name] = np.broadcast_to(np.ravel(value), draws)
    return [_draw(values, index, draws) for index in range(draws)]


def _open(path: Path, head: bytes) -> AbstractContextManager[dict[str, Stored]]:
    """By what the file holds, whatever its name says."""
    if head.startswith(b"PK"):
        return open_npz(path)
    if head[124:] in (b"\0\2IM", b"\2\0MI"):
        from testbed.channel_files.mat73 import open_mat73

        return open_mat73(path)
    if head[126:] in (b"IM", b"MI"):
        return open_mat5(path)
    raise InputError(
        "this is not a .npz or .mat file, or it is cut short; "
        f"save {', '.join(REQUIRED)} with numpy.savez, or with save -v7 in MATLAB or Octave. "
        "For Touchstone files, name their folder"
    )


def _load(variables: Mapping[str, Stored], names: Mapping[str, str]) -> dict[str, np.ndarray]:
    paths = {name: locate(names.get(name, name), variables) for name in GAINS + SCALARS}
    if missing := [name for name, path in paths.items() if not path and name in (*REQUIRED, *names)]:
        held = ", ".join(list(variables)[:20]) + ", ..." * (len(variables) > 20)
        arrays = [name for name, stored in variables.items() if stored.unusable == STRUCT_ARRAY]
        held += f", and {arrays[0]} is {STRUCT_ARRAY}, which is not read" if arrays else ""
        raise InputError(
            f"no variable {', '.join(names.get(name, name) for name in missing)}; the file holds {held or 'nothing'}. "
            f"Add what is missing, or give its name with --var {missing[0]}=NAME"
        )
    return {name: variables[path].load(path) for name, path in paths.items() if path}


def _stated_subcarriers(variables: Mapping[str, Stored]) -> complex | None:
    stored = variables.get("N")
    return stored.read().item() if stored and not stored.unusable and stored.size == 1 else None


def _stated_axes(variables: Mapping[str, Stored]) -> str | None:
    """The file's text variable `axes`. Any other variable of that name is the user's own."""
    stored = variables.get("axes")
    text = "".join(stored.read().ravel()) if stored and stored.unusable == TEXT and stored.size <= 3 else ""
    return text if text and set(text) <= set("knm") else None


def _draw(values: Mapping[str, np.ndarray], index: int, draws: int) -> Channels:
    try:
        return Channels(
            **{name: value[index] if value.ndim > 1 else value[index].item() for name, value in values.items()}
        )
    except InputError as error:
        raise InputError(f"in draw {index} (from 0), {error}" if draws > 1 else str(error)) from None
