"""One trace of a network analyser's sweep, from Touchstone or from its CSV export."""

from pathlib import Path

import numpy as np

from controller import InputError
from controller.channels import MAX_AMPLITUDE
from testbed.channel_files.touchstone import SUFFIX, looks_like_touchstone, parse_touchstone
from testbed.files.responses import read_responses, warn_once
from testbed.files.text import read_text

MAX_BYTES = 64 * 2**20
UNMEASURED = 1.001e-10  # analysers fill the traces that they did not measure with 0 or with -200 dB


def read_trace(path: Path, parameter: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in Hz, and the trace `parameter`. That defaults to the only trace, or to a two-port's S21."""
    text = read_text(path, MAX_BYTES)
    if SUFFIX.fullmatch(path.suffix) or looks_like_touchstone(text):
        frequencies_hz, values = parse_touchstone(path, text)
        traces = {name: (frequencies_hz, trace) for name, trace in values.items()}
    else:
        traces = _exported(path)
    two_port = set(traces) <= {"S11", "S21", "S12", "S22"}
    name = parameter or (next(iter(traces)) if len(traces) == 1 else "S21" if two_port else None)
    if name is None or name not in traces:
        raise InputError(
            f"{path} holds the traces {', '.join(list(traces)[:16])}; name one of them in a column headed parameter"
        )
    frequencies_hz, trace = traces[name]
    if not (np.abs(trace) < MAX_AMPLITUDE).all() or not np.isfinite(frequencies_hz).all():
        raise InputError(f"{path} holds a value that is NaN or enormous; measure it again")
    if not trace.any() or (np.abs(trace).max() < UNMEASURED and (trace == trace[0]).all()):
        raise InputError(f"{path}: {name} is all zero; name the measured trace in the column parameter")
    if len(trace) > 1 and not np.ptp(frequencies_hz):
        raise InputError(f"{path} stays at one frequency, so it is a sweep over time or power; save a frequency sweep")
    return frequencies_hz, trace


def _exported(path: Path) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    traces = {}
    for response in read_responses(path, "Freq(Hz),S21(REAL),S21(IMAG)", MAX_BYTES):
        name, phase = response.trace or "an unnamed trace", response.second.heading
        if response.frequencies_hz is None:
            raise InputError(f"{path} has no column of frequencies; save a sweep over frequency, not time or power")
        if name in traces:
            raise InputError(f"{path} holds {name} twice, as with a memory trace or two channels; export only one")
        if phase.quantity == "phase" and not phase.units:
            if np.abs(np.angle(response.values, deg=True)).max() < 2 * np.pi:
                raise InputError(f"{path}: {phase.name} looks like radians; name it phase_rad or phase_deg")
            warn_once(f"{path.parent}: the column {phase.name} has no unit, and is read as degrees")
        traces[name] = response.frequencies_hz, response.values
    return traces
