"""Checks of what `solve` is given. Each raises InputError or returns the value in the form that methods expect."""

import math
from numbers import Real

import numpy as np

from controller.channels import MAX_AMPLITUDE, Channels, as_complex
from controller.errors import InputError
from controller.states import MAX_BITS, ideal_table

MAX_SUBCARRIERS = 8192  # the kernels carry a subcarrier's index in 13 bits
MAX_SUBCARRIERS_CASE_2 = 4096  # its assignment takes N^2 memory and up to N^3 time
MAX_ELEMENTS = 65536
MAX_GAINS = 2**23
MAX_RECEIVERS = 8
MAX_REFLECTION = 10.0  # room for a table measured against a lossy state


def check_size(subcarriers: int, elements: int, case: int) -> None:
    limit = MAX_SUBCARRIERS if case == 1 else MAX_SUBCARRIERS_CASE_2
    if subcarriers > limit or elements > MAX_ELEMENTS or subcarriers * elements > MAX_GAINS:
        raise InputError(
            f"{subcarriers} subcarriers and {elements} elements are too many: case {case} takes up to {limit} "
            f"subcarriers, {MAX_ELEMENTS} elements and {MAX_GAINS} for their product; group elements or subcarriers"
        )


def check_case(channels: Channels, case: object) -> int:
    if not isinstance(channels, Channels):
        raise InputError(f"channels must be a controller.Channels, not {type(channels).__name__}")
    number = whole_number("case", case, 1, 2)
    if number == 2 and channels.slots == 1:
        raise InputError("case 2 combines two slots, and a plain link has one; leave the case out")
    if number == 2 and channels.h_sid is None:
        raise InputError("case 2 needs h_sid, the link from the source through the surface to the destination")
    check_size(channels.subcarriers, channels.elements, number)
    return number


def check_table(bits: object, state_table: object) -> np.ndarray | None:
    depth = MAX_BITS if bits is None else whole_number("bits", bits, 1, MAX_BITS)
    if state_table is None:
        return None if bits is None else ideal_table(depth)
    table = as_complex("state_table", state_table)
    if table.ndim != 1 or not 2 <= len(table) <= 2**depth:
        raise InputError(
            f"state_table has shape {table.shape}; it must list the complex reflections of 2 to {2**depth} states"
        )
    _check_coefficients("state_table", table)
    if np.abs(table).max() < 1e-30:
        raise InputError("state_table is all zeros; at least one state must reflect")
    return table


def check_reflection(name: str, value: object, channels: Channels) -> np.ndarray:
    reflection, shape = as_complex(name, value), (channels.slots, channels.elements)
    reflection = np.atleast_2d(reflection) if channels.slots == 1 else reflection
    if reflection.shape != shape:
        raise InputError(f"{name} has shape {reflection.shape}; it must be {shape}: slots, then elements")
    _check_coefficients(name, reflection)
    return reflection


def check_receivers(direct: object, cascaded: object) -> tuple[np.ndarray, np.ndarray]:
    """`beamform`'s gains, contiguous."""
    paths, through = as_complex("direct", direct), as_complex("cascaded", cascaded)
    if through.ndim != 3 or not through.size:
        raise InputError(
            f"cascaded has shape {through.shape}; it must be (receivers, subcarriers, elements), with at least one of "
            "each. For one receiver, give direct[None] and cascaded[None]"
        )
    if paths.shape != through.shape[:2]:
        raise InputError(
            f"direct has shape {paths.shape}; with cascaded of shape {through.shape} it must be {through.shape[:2]}: "
            "receivers, then subcarriers"
        )
    if len(paths) > MAX_RECEIVERS:
        raise InputError(f"cascaded has {len(paths)} receivers on its first axis, and the most is {MAX_RECEIVERS}")
    check_size(through.shape[1], through.shape[2], 1)
    for name, gains in (("direct", paths), ("cascaded", through)):
        if not np.vdot(gains, gains).real <= gains.size * MAX_AMPLITUDE**2:
            if not (finite := np.isfinite(gains)).all():
                index = np.argwhere(~finite)[0].tolist()
                raise InputError(f"{name}{index} is NaN or infinite; use 0 for a gain that was not measured")
            raise InputError(f"{name} is over 300 dB above the noise; check the units of the gains")
    return np.ascontiguousarray(paths), np.ascontiguousarray(through)


def check_start(value: object, elements: int, name: str = "start") -> np.ndarray:
    """One pattern's (M,) reflection, which may also be given as a single row."""
    reflection = as_complex(name, value)
    if reflection.shape not in ((elements,), (1, elements)):
        raise InputError(
            f"{name} has shape {reflection.shape}; it must be ({elements},): a reflection for each element"
        )
    _check_coefficients(name, reflection)
    return reflection.ravel()


def check_time_limit(seconds: object) -> float:
    if seconds is None:
        return math.inf
    if isinstance(seconds, bool) or not isinstance(seconds, Real) or not float(seconds) >= 0:
        raise InputError(f"time_limit_s must be a number of seconds from 0, or None, not {seconds!r}")
    return float(seconds)


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, (int, np.integer)) or not least <= value <= most:
        upper = "" if most == math.inf else f" to {most}"
        raise InputError(f"{name} must be a whole number from {least}{upper}, not {value!r}")
    return int(value)


def _check_coefficients(name: str, values: np.ndarray) -> None:
    largest = np.abs(values).max()
    if not np.isfinite(largest):
        raise InputError(f"{name}{np.argwhere(~np.isfinite(np.abs(values)))[0].tolist()} is NaN or infinite")
    if largest > MAX_REFLECTION or (largest > 1.001 and not values.imag.any()):
        raise InputError(
            f"{name} reaches {largest:.3g}; it must hold complex reflections, magnitude * exp(1j * phase_rad), "
            "not phases, decibels or state numbers"
        )
