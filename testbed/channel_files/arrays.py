"""Channels from the named arrays of a .npz or .mat file."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from controller import Channels, InputError
from testbed.channel_files.axes import arrange
from testbed.channel_files.mat5 import open_mat5
from testbed.channel_files.npz import open_npy, open_npz
from testbed.channel_files.stored import MAX_DRAWS, MAX_SUBCARRIERS, TEXT, Stored, locate

REQUIRED = ("g_sr", "h_sir", "g_rd", "h_rid")
PLAIN_LINK = ("g_sd", "h_sid")
GAINS = (*REQUIRED, *PLAIN_LINK)
SCALARS = ("source_power_w", "relay_power_w", "noise_power_w", "subcarrier_spacing_hz")


def read_arrays(path: Path, axes: str | None, names: Mapping[str, str], given: Mapping[str, float]) -> list[Channels]:
    """One Channels a draw. `given` scalars replace the file's."""
    if unknown := set(names) - {*GAINS, *SCALARS}:
        raise InputError(f"--var cannot set {unknown.pop()}; choose from {', '.join(GAINS + SCALARS)}")
    with open_arrays(path, "the gains", "For Touchstone files, name their folder") as (variables, is_matlab):
        paths, subcarriers = _find(variables, names), _stated_subcarriers(variables)
        arrays = {name: variables[found].load(found) for name, found in paths.items()}
        gathered = {name for name, found in paths.items() if variables[found].gathered}
        axes = axes or _stated_axes(variables)
    gains = {name: arrays[name] for name in GAINS if name in arrays}
    values = arrange(gains, axes, subcarriers, is_matlab, gathered)
    draws, count = next(iter(values.values())).shape[:2]
    if count > MAX_SUBCARRIERS:
        raise InputError(f"{count} subcarriers are over the limit of {MAX_SUBCARRIERS}; keep fewer, or check --axes")
    if draws > MAX_DRAWS:
        raise InputError(f"{draws:,} draws are over the limit of {MAX_DRAWS:,}; split them over several files")
    for name in SCALARS:
        if (value := given.get(name, arrays.get(name))) is not None:
            if np.size(value) not in (1, draws):
                raise InputError(f"{name} has shape {np.shape(value)}; it must be one number, or one for each draw")
            values[name] = np.broadcast_to(np.ravel(value), draws)
    return [_draw(values, index, draws) for index in range(draws)]


def to_channels(values: Mapping[str, Any]) -> Channels:
    """A relay's channels, or with no gains but g_sd and h_sid a plain link's."""
    if "h_sir" in values:
        return Channels(**values)
    return Channels.single_link(**{name: value for name, value in values.items() if name != "relay_power_w"})


@contextmanager
def open_arrays(
    path: Path, content: str, other_kinds: str, one_will_do: bool = False
) -> Iterator[tuple[dict[str, Stored], bool]]:
    """A .npz or .mat file's variables, and whether it is MATLAB's. The two texts advise on any other kind of file.

    `one_will_do` also takes a .npy file.
    """
    with path.open("rb") as file:
        head = file.read(128)
    try:
        is_npy = one_will_do and head.startswith(b"\x93NUMPY")
        with open_npy(path) if is_npy else _open(path, head, content, other_kinds) as variables:
            yield variables, head.startswith(b"MATLAB")
    except InputError:
        raise
    except Exception as error:  # the libraries raise a dozen kinds on a damaged file
        raise InputError(f"the file is cut short or damaged ({error}); copy or save it again") from None


def _open(path: Path, head: bytes, content: str, other_kinds: str) -> AbstractContextManager[dict[str, Stored]]:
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
        f"save {content} with numpy.savez, or with save -v7 in MATLAB or Octave. {other_kinds}"
    )


def _find(variables: Mapping[str, Stored], names: Mapping[str, str]) -> dict[str, str]:
    paths = {name: locate(names.get(name, name), variables) for name in GAINS + SCALARS}
    present = {name for name in GAINS if paths[name] or name in names}
    required = next((pair for pair in (PLAIN_LINK, REQUIRED[:2]) if present and present <= set(pair)), REQUIRED)
    if missing := [name for name, path in paths.items() if not path and name in (*required, *names)]:
        held = ", ".join(list(variables)[:20]) + ", ..." * (len(variables) > 20)
        raise InputError(
            f"no variable {', '.join(names.get(name, name) for name in missing)}; the file holds {held or 'nothing'}. "
            f"Add what is missing, or give its name with --var {missing[0]}=NAME"
            + ("" if present else ". A plain link needs only g_sd and h_sid")
        )
    return {name: path for name, path in paths.items() if path}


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
        return to_channels(
            {name: value[index] if value.ndim > 1 else value[index].item() for name, value in values.items()}
        )
    except InputError as error:
        raise InputError(f"in draw {index} (from 0), {error}" if draws > 1 else str(error)) from None
