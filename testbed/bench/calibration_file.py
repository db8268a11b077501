"""What each state really reflects: from a lab's own measurements, or a preset's."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from controller import InputError
from testbed.bench.calibration_states import COLUMNS_KEY, ROWS_KEY, number_states
from testbed.files.responses import Response, Selection, read_responses, warn_once

MAX_GAIN_DB = 40.0  # room for an active surface
PASSIVE_GAIN_DB = 1.0  # a passive cell may measure this far above a metal plate
LEAST_SPAN_DEG = 20.0  # three turns in radians. No surface's states are as close as this in degrees
_HEADER = "state,magnitude_db,phase_deg"

# Heinrichs, Sezgin and Kronberger, ISAP 2023, doi:10.1109/ISAP57493.2023.10389095, Fig. 3.
_OPEN_SOURCE_RIS = (  # GHz, then dB and degrees of state 0, and of state 1
    (5.15, -1.75, -57.5, -4.78, 47.5),
    (5.30, -2.37, -82.0, -2.70, 27.4),
    (5.40, -3.59, -111.2, -2.15, 18.9),
    (5.50, -4.89, -154.5, -1.85, 11.5),
    (5.53, -5.11, -170.1, -1.82, 9.3),
    (5.60, -5.04, 154.2, -1.86, 4.5),
    (5.70, -3.92, 115.2, -2.07, -2.0),
    (5.875, -1.89, 75.4, -3.19, -16.7),
)

Curve = dict[float | None, complex]
"""One state's reflection by frequency in hertz; None stands for any frequency."""


def open_source_ris_table(carrier_hz: float) -> np.ndarray:
    curves: list[Curve] = [
        {row[0] * 1e9: 10 ** (row[first] / 20) * np.exp(1j * np.radians(row[first + 1])) for row in _OPEN_SOURCE_RIS}
        for first in (1, 3)
    ]
    return np.array([_at(carrier_hz, curve, "the Open Source RIS (best at 5.53e9)") for curve in curves])


def read_calibration(
    path: Path, carrier_hz: float, columns: Sequence[str] = (), rows: Sequence[str] = ()
) -> np.ndarray:
    """The complex reflection of each state at the carrier. docs/boards.md describes the layouts.

    `columns` and `rows` are the user's choice among the table's, as in `Selection`.
    """
    responses = read_responses(path, _HEADER, selection=Selection(columns, rows, COLUMNS_KEY))
    if len(traces := sorted({response.trace for response in responses if response.trace})) > 1:
        raise InputError(
            f"{path} holds the traces {', '.join(traces)}; keep only the columns of the cell's reflection, or name "
            f"them in {COLUMNS_KEY}"
        )
    curves: dict[int, Curve] = defaultdict(dict)
    for response, states in zip(responses, number_states(path, responses), strict=True):
        _check_gain(path, response)
        for index, (state, line) in enumerate(zip(states, response.first.lines, strict=True)):
            frequency_hz = None if response.frequencies_hz is None else float(response.frequencies_hz[index])
            if frequency_hz in curves[state]:
                raise InputError(
                    f"{path}: line {line} repeats state {state}; give it once for each frequency, or choose rows with "
                    f'{ROWS_KEY} = ["NAME=VALUE"]'
                )
            curves[state][frequency_hz] = response.values[index]
    missing = next(state for state in range(len(curves) + 1) if state not in curves)
    if missing < max(len(curves), 2):
        raise InputError(f"{path} lacks state {missing}; list at least two states, numbered from 0 with no gaps")
    table = np.array([_at(carrier_hz, curves[state], str(path)) for state in range(len(curves))])
    if np.allclose(table, table[0], atol=1e-12):
        raise InputError(f"{path}: all states reflect the same, so no pattern could matter; check the phase column")
    phase = responses[0].second.heading
    span_deg = np.ptp(np.angle(table * table[np.abs(table).argmax()].conj(), deg=True))
    if phase.quantity == "phase" and not phase.units and span_deg < LEAST_SPAN_DEG:
        raise InputError(f"{path}: {phase.name} looks like radians; name it phase_rad or phase_deg")
    _say_how(path, responses)
    return table


def _say_how(path: Path, responses: Sequence[Response]) -> None:
    """Says which columns and units were used, unless they are the ones that `calibrate` writes."""
    first = responses[0]
    if first.state and ",".join(column.heading.name for column in (first.state, first.first, first.second)) == _HEADER:
        return
    states = first.state.heading.name if first.state else "the headings" if len(responses) > 1 else "the rows"
    warn_once(f"{path}: states from {states}; {first.description}{', and so on' * (len(responses) > 1)}", "note")


def _check_gain(path: Path, response: Response) -> None:
    magnitudes, name = np.abs(response.values), response.first.heading.name
    if magnitudes.max() > 10 ** (MAX_GAIN_DB / 20):
        line = response.first.lines[magnitudes.argmax()]
        raise InputError(f"{path}: line {line} has a gain of over {MAX_GAIN_DB:.0f} dB; check {name} and its unit")
    if magnitudes.max() > 10 ** (PASSIVE_GAIN_DB / 20):
        warn_once(
            f"{path}: by {name}, the surface amplifies by up to {20 * np.log10(magnitudes.max()):.1f} dB; "
            "if it is passive, name that column loss_db or magnitude_percent"
        )


def _at(carrier_hz: float, curve: Curve, origin: str) -> complex:
    """Magnitude and unwrapped phase are interpolated apart, so that a turning phase does not dent the magnitude."""
    if None in curve:
        return curve[None]
    frequencies = np.array(sorted(frequency for frequency in curve if frequency is not None))
    values = np.array([curve[frequency] for frequency in frequencies])
    if not frequencies[0] * (1 - 1e-9) <= carrier_hz <= frequencies[-1] * (1 + 1e-9):
        raise InputError(
            f"the states of {origin} are known from {frequencies[0] / 1e9:g} to {frequencies[-1] / 1e9:g} GHz, not at "
            f"{carrier_hz / 1e9:g}; set waveform.carrier_hz in that range, or give a surface.calibration that covers it"
        )
    magnitude, phase = (np.interp(carrier_hz, frequencies, part) for part in (abs(values), np.unwrap(np.angle(values))))
    return complex(magnitude * np.exp(1j * phase))
