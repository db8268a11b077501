"""Checks of what a user gives a `Lab`. Each raises InputError, or returns the form that the devices take."""

from collections.abc import Sequence

import numpy as np

from controller import Beam, InputError, Solution
from controller.arguments import whole_number
from testbed.bench.topology import Link
from testbed.devices.surface import Surface

FEWEST_SAMPLES, MOST_SAMPLES = 64, 2**21  # of one capture, or of the buffer that a sender repeats


def check_states(states: object, surface: Surface, slots: int | None = None) -> np.ndarray:
    """(M,) states, or (slots, M). A dead element gets state 0."""
    try:
        array = np.asarray(states)
    except ValueError:
        raise InputError("the pattern has rows of different lengths") from None
    leading = () if slots is None else (slots,)
    shapes = [(*leading, *surface.shape), (*leading, len(surface.dead))]
    if array.shape not in shapes and not (slots == 1 and (1, *array.shape) in shapes):
        cure = "" if slots else "; `apply` takes a pattern for each slot"
        raise InputError(f"the pattern has shape {array.shape}; it must be {shapes[0]} or {shapes[1]}{cure}")
    last = len(surface.table) - 1
    if array.dtype.kind not in "iubf" or not np.all((array >= 0) & (array <= last) & (array == np.round(array + 0))):
        raise InputError(f"a pattern holds states, whole numbers from 0 to {last}, not phases or reflections")
    return array.astype(np.int64).reshape(shapes[1]) * ~surface.dead


def states_of(solution: Solution | Beam, surface: Surface) -> np.ndarray:
    """The board's states that reflect as the solution asks. Its own state numbers may belong to another table."""
    distances = np.abs(solution.reflection[..., None] - surface.table)
    if distances.min(axis=-1).max() > 1e-6:
        raise InputError("the solution has reflections that the surface lacks; solve with state_table=lab.state_table")
    return distances.argmin(axis=-1)


def links_named(links: Sequence[Link], names: Sequence[str]) -> list[Link]:
    """In the bench's order. With no names, all of them."""
    known = [link.name for link in links]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"this bench has no link {unknown[0]!r}; choose from {', '.join(known)}")
    return [link for link in links if link.name in (names or known)]


def check_matching(matching: object, subcarriers: int) -> np.ndarray | None:
    if matching is None:
        return None
    array = np.asarray(matching)
    if array.shape != (subcarriers,) or not np.array_equal(np.sort(array), np.arange(subcarriers)):
        raise InputError(f"the matching must hold each subcarrier from 0 to {subcarriers - 1} once")
    return array.astype(np.int64)


def check_samples(count: int, send: object) -> tuple[int, np.ndarray | None]:
    if not FEWEST_SAMPLES <= whole_number("count", count, 0) <= MOST_SAMPLES:
        raise InputError(f"a capture holds {FEWEST_SAMPLES} to {MOST_SAMPLES} samples, not {count}")
    if send is None:
        return int(count), None
    try:
        samples = np.array(send, np.complex64)
    except (TypeError, ValueError):
        raise InputError(f"`send` must be an array of complex samples, not {send!r:.60}") from None
    if samples.ndim != 1 or len(samples) % 2 or not FEWEST_SAMPLES <= len(samples) <= MOST_SAMPLES:
        raise InputError(f"`send` must be one row of {FEWEST_SAMPLES} to {MOST_SAMPLES} samples, and an even number")
    if not np.abs(samples.view(np.float32)).max() <= 1:
        raise InputError("`send` must keep I and Q within 1, which is full scale; the pilot's rms is 0.25")
    return int(count), samples


def opposites(table: np.ndarray) -> np.ndarray:
    """For each state, the one that reflects most differently. Rounding keeps ties the same on every processor."""
    return np.abs(table[:, None] - table).round(9).argmax(axis=1)


def farthest_pair(table: np.ndarray) -> np.ndarray:
    """The two states that reflect most differently."""
    return np.array(divmod(np.argmax(np.abs(table[:, None] - table).round(9)), len(table)))
