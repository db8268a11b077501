"""Patterns in an array of a .npz, .npy or .mat file: grids, rows of states, or strings."""

import logging
from dataclasses import replace

import numpy as np

from controller import InputError
from testbed.channel_files.stored import BOOLEANS, TEXT, Stored
from testbed.files.pattern_columns import Layout, to_states
from testbed.files.pattern_text import BadCell, decode


def load_patterns(stored: Stored, name: str, layout: Layout, is_matlab: bool) -> np.ndarray:
    """The array as it was saved, not yet checked. Strings become (P, M) values."""
    array = (replace(stored, unusable=None) if stored.unusable in (TEXT, *BOOLEANS) else stored).load(name)
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex; give states, whole numbers from 0, not reflections")
    if stored.unusable != TEXT:
        return array
    if is_matlab:  # which keeps single characters
        rows = array if stored.gathered else array.ravel().reshape(stored.shape, order="F")
        texts = ["".join(row.ravel()).strip() for row in rows]
    else:
        texts = [text.strip() for text in array.ravel().tolist()]
    try:
        return decode(texts, layout.elements, layout.bits)[0]
    except BadCell as error:
        raise InputError(f"pattern {error.row} (from 0) is {texts[error.row][:24]!r}; {error}") from None


def checked_states(grids: np.ndarray, layout: Layout) -> tuple[np.ndarray, str]:
    """As `to_states`, of (P, ...) values."""
    try:
        return to_states(grids.reshape(len(grids), -1), layout)
    except BadCell as error:
        raise InputError(f"pattern {error.row} (from 0) {error}") from None


def warn_of_matlabs_order(name: str) -> None:
    logging.getLogger(__name__).warning(
        "warning: each pattern of %s is read row by row. MATLAB's grid(:) goes column by column; save grids instead",
        name,
    )
