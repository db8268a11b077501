"""One trace of a network analyser's Touchstone file, read by scikit-rf."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.files.text import read_text

MAX_BYTES = 64 * 2**20


def read_trace(path: Path, ports: tuple[int, int] | None) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the S-parameter at `ports`. That defaults to S21, or to a one-port file's only trace."""
    try:
        from skrf.io.touchstone import Touchstone  # not skrf.Network, which first tries to unpickle a file
    except ImportError:
        raise InputError("Touchstone files need scikit-rf: pip install 'ris-testbed[formats]'") from None
    text = io.StringIO(re.sub(r"(?<=\d),(?=\d)", ".", read_text(path, MAX_BYTES)))
    text.name = path.name
    try:
        with warnings.catch_warnings(action="ignore"):
            frequencies_hz, matrices = Touchstone(text).get_sparameter_arrays()
    except Exception as error:  # it raises many kinds
        raise InputError(f"{path} is cut short, or is not Touchstone ({str(error)[:100]}); save it again") from None
    if not len(frequencies_hz):
        raise InputError(f"{path} holds no frequency points; save it again")
    count = matrices.shape[1]
    if (count > 2 and not ports) or max(ports or (1,)) > count:
        raise InputError(f"{path} has {count} ports; name one of its traces, as in S21, in a column headed parameter")
    receiving, sending = ports or (count, 1)
    trace = matrices[:, receiving - 1, sending - 1]
    if not (np.abs(trace) < 1e15).all() or not np.isfinite(frequencies_hz).all():
        raise InputError(f"{path} holds a value that is NaN or enormous; measure it again")
    if not trace.any():
        raise InputError(f"{path}: S{receiving}{sending} is all zero; name the measured trace in the column parameter")
    return frequencies_hz, trace
