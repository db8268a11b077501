"""What a heading or an array's name says about a reading, and the amplitudes that its numbers stand for."""

import numpy as np

from controller import InputError
from testbed.files.headings import HERTZ, LOSS, Heading

UNITS = ("db", "linear", "amplitude")
MOST_DB = 300.0  # either way. Instruments write 9.91e37 or -999 for a reading that they could not make
_DECIBELS = {"dbm": "dBm", "dbfs": "dBFS", "dbw": "dBW", "db": "dB"}
_WATTS = {"mw": "dBm", "w": "dBW", "watt": "dBW", "watts": "dBW", "uw": "dB(uW)", "nw": "dB(nW)", "pw": "dB(pW)"}
_POWER = {"power", "powers", "pwr", "pow", "p", "pr", "prx", "rssi", "rss", "rsrp", "snr", "sinr", "squared"}
_AMPLITUDE = {"magnitude", "mag", "amplitude", "ampl", "amp", "abs"}
_OTHER = {"gain", "level", "signal", "strength", "reading", "readings", "measured", "measurement", "measurements"}
_NOT_RECEIVED = {"tx", "transmit", "transmitted", "noise", "std", "error", "err", "angle", "threshold", "attenuator"}


def is_reading(heading: Heading) -> bool:
    """Whether it names what a receiver read, or is only a frequency."""
    words = _POWER | _AMPLITUDE | _OTHER | LOSS | set(_DECIBELS) | set(_WATTS)
    only_frequency = heading.has(set(HERTZ)) and any(word[0].isdigit() for word in heading.words)
    named = heading.has(words) or bool(heading.trace) or only_frequency
    return named and not heading.has(_NOT_RECEIVED) and not is_phase(heading)


def is_phase(heading: Heading) -> bool:
    """An angle with no trace beside it is more likely a turntable's."""
    return heading.quantity == "phase" and (heading.has({"phase", "arg"}) or bool(heading.trace))


def to_amplitudes(values: np.ndarray, heading: Heading, name: str, unit: str | None) -> tuple[np.ndarray, str, str]:
    """The amplitudes, with NaN for those that cannot be; the unit of their dB; and how they were read."""
    if np.iscomplexobj(values):
        amplitudes = values
        decibels, how = "dB", "complex"
    else:
        unit = unit or _unit(values, heading, name)
        names = _DECIBELS if unit == "db" else _WATTS if unit == "linear" else {}
        decibels = next((label for word, label in names.items() if heading.has({word})), "dB")
        if unit == "db":
            is_loss = heading.has(LOSS) and np.nanmedian(values) > 0
            amplitudes = 10 ** (np.clip(-values if is_loss else values, -2 * MOST_DB, 2 * MOST_DB) / 20)
            how = "a loss in dB, turned into a gain" if is_loss else f"in {decibels}"
        elif np.nanmedian(values) < 0:
            raise InputError(f"{name} is negative, so it is not linear; if it is in dB, add --unit db")
        else:
            amplitudes = np.maximum(values, 0) ** (0.5 if unit == "linear" else 1)
            how = "a linear power" if unit == "linear" else "a linear amplitude"
    possible = (np.abs(amplitudes) > 10 ** (-MOST_DB / 20)) & (np.abs(amplitudes) < 10 ** (MOST_DB / 20))
    return np.where(possible, amplitudes, np.nan), decibels, how


def to_radians(values: np.ndarray, heading: Heading, name: str) -> np.ndarray:
    if not heading.units and np.nanmax(np.abs(values)) <= 2 * np.pi:
        raise InputError(f"{name} could be in radians or in degrees; name it phase_rad or phase_deg")
    return values if heading.has({"rad"}) else np.radians(values)


def _unit(values: np.ndarray, heading: Heading, name: str) -> str:
    """Negative numbers are in dB, and those that are all far below 1 are linear. Others could be either."""
    if heading.has(set(_DECIBELS)):
        return "db"
    if heading.has(set(_WATTS)):
        return "linear"
    if np.mean(values < 0) > 0.1 and not heading.has({"lin"}):
        return "db"
    if heading.has({"lin"}) or np.nanmax(values) < 1:
        if heading.has(_POWER):
            return "linear"
        if heading.has(_AMPLITUDE) or heading.trace:
            return "amplitude"
    raise InputError(
        f"the unit of {name} is ambiguous, with values from {np.nanmin(values):.3g} to {np.nanmax(values):.3g}; "
        "add --unit db, --unit linear (a power) or --unit amplitude"
    )
