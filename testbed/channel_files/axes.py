"""Which axis of a user's array is which: k for draws, n for subcarriers, m for elements."""

import logging
import math
from collections.abc import Collection
from itertools import permutations

import numpy as np

from controller import InputError

_USUAL = (("",), ("n", "m"), ("nm", "mn"), ("knm", "kmn", "nmk", "mnk"))  # by rank; draws come first or last
_WORDS = {"k": "draws", "n": "subcarriers", "m": "elements"}
_log = logging.getLogger(__name__)

Shape = tuple[int, ...]


def arrange(
    gains: dict[str, np.ndarray],
    axes: str | None,
    subcarriers: complex | None = None,
    matlab: bool = False,
    gathered: Collection[str] = (),
) -> dict[str, np.ndarray]:
    """Each `h_*` as (K, N, M) and each `g_*` as (K, N). The first of each kind leads, such as h_sir and g_sr.

    `axes` is the order of h_sir's axes. Without it, the order is the one that agrees with the shape of g_sr, and
    then with `subcarriers`, the file's own N. The other arrays follow h_sir unless their shapes say otherwise.
    Those named in `gathered` came from cells or struct arrays, so their first axis is the draws.
    """
    h, g = (next(name for name in gains if name.startswith(kind)) for kind in "hg")
    shape, direct = gains[h].shape, gains[g].shape
    if h in gathered and g not in gathered and len(_long(shape)) <= 2 and len(_long(direct)) == 1:
        gathered, shape = (), _long(shape)  # a cell for each subcarrier or element, beside one plain vector
    if h in gathered:
        each = direct[1:] if g in gathered else _without(direct, shape[0])
        order, one = _order(h, g, shape[1:], each, axes and axes.lower().replace("k", ""), subcarriers, matlab)
        if _sizes(order, one)["k"] > 1:
            raise InputError(f"each element of {h} has shape {shape[1:]}; it must be one draw, subcarriers x elements")
        order, sizes = "k" + order.replace("k", ""), _sizes(order, one) | {"k": shape[0]}
    else:
        if g in gathered and subcarriers is None:
            subcarriers = math.prod(direct[1:])
        order, shape = _order(h, g, shape, direct, axes, subcarriers, matlab)
        sizes = _sizes(order, shape)
    draws_first = "k" + order.replace("k", "")
    return {
        name: _transpose(name, array, h, draws_first if name in gathered else order, sizes, name in gathered)
        for name, array in gains.items()
    }


def _order(
    h: str, g: str, shape: Shape, direct: Shape, axes: str | None, subcarriers: complex | None, matlab: bool
) -> tuple[str, Shape]:
    """The order of the axes, and the shape that it describes: `shape`, less any spare axes of length one."""
    if axes:
        return _declared(h, axes, shape)
    if len(_long(shape)) > 3:
        raise InputError(f"{h} has shape {shape}; it may have three axes at most: draws, subcarriers and elements")
    shape = _long(shape) if len(shape) > 3 else shape
    order = _infer(h, g, shape, direct, subcarriers, matlab)
    sizes = _sizes(order, shape)
    if sizes["n"] == 1 < sizes["k"] and subcarriers != 1:
        # (N, 1, M) with an axis for one antenna looks like N draws of one subcarrier, unless g_sr has no such axis.
        swapped = order.translate(str.maketrans("kn", "nk"))
        if subcarriers == sizes["k"]:
            return swapped, shape
        if len(direct) != 2:
            order, swapped = swapped, order
        _log.warning(
            "warning: %s is read as %s. Settle it with --axes %s, or else --axes %s",
            *(h, _describe(order, shape), order, swapped),
        )
    return order, shape


def _declared(h: str, axes: str, shape: Shape) -> tuple[str, Shape]:
    order = axes.lower().replace(",", "").replace(" ", "")
    if sorted(order) not in (list("mn"), list("kmn")):
        raise InputError(
            f"--axes {axes} is not an order of n (subcarriers), m (elements) and, with several draws, k; try nm or knm"
        )
    if len(_long(shape)) > len(order):
        raise InputError(f"--axes {axes} names {len(order)} axes, but {h} has shape {shape}; add k for the draws")
    if math.prod(shape[len(order) :]) == 1:
        return order, shape
    single = "knm"[: 3 - len(_long(shape))]  # with too few long axes there is one draw, and then one subcarrier
    return "".join(axis for axis in order if axis not in single), _long(shape)


def _infer(h: str, g: str, shape: Shape, direct: Shape, subcarriers: complex | None, matlab: bool) -> str:
    def fitting(orders: tuple[str, ...]) -> dict[str, str]:
        """Orders that differ only in axes of length 1 count as one."""
        return {
            "".join(axis for axis in order if _sizes(order, shape)[axis] > 1): order
            for order in reversed(orders)
            if sorted(_long(direct)) == sorted(_long(tuple(_sizes(order, shape)[axis] for axis in "kn")))
        }

    orders = list((fitting(_USUAL[len(shape)]) or fitting(_USUAL[3])).values())[::-1]  # MATLAB drops a last axis of 1
    if not orders:
        raise InputError(
            f"{h} has shape {shape} and {g} {direct}, which do not agree; "
            "they must be (N, M) and (N,) for N subcarriers and M elements, or (K, N, M) and (K, N) for K draws"
        )
    orders = [order for order in orders if _sizes(order, shape)["n"] == subcarriers] or orders
    choices = " or ".join(f"--axes {order} ({_describe(order, shape)})" for order in orders)
    if matlab and sorted(orders) == ["kmn", "nmk"]:
        _log.warning(
            "warning: the axes of %s are ambiguous; taking nmk, as is usual in MATLAB. Settle it with %s", h, choices
        )
        return "nmk"
    if len(orders) > 1:
        raise InputError(f"the axes of {h}, of shape {shape}, are ambiguous; settle it with {choices}")
    return orders[0]


def _transpose(name: str, array: np.ndarray, h: str, order: str, sizes: dict[str, int], gathered: bool) -> np.ndarray:
    target = "knm" if name.startswith("h") else "kn"
    expected = tuple(axis for axis in order if axis in target and sizes[axis] > 1)
    fits = [axes for axes in permutations(expected) if tuple(sizes[axis] for axis in axes) == _long(array.shape)]
    fits = [axes for axes in fits if not gathered or axes[0] == "k"]
    if not fits or (len(fits) > 1 and fits[0] != expected):
        wanted = " x ".join(f"{sizes[axis]} {_WORDS[axis]}" for axis in order if axis in target) or "one number"
        raise InputError(f"{name} has shape {array.shape}; to agree with {h} it must be {wanted}")
    moved = array.squeeze().transpose([fits[0].index(axis) for axis in target if axis in expected])
    return moved.reshape([sizes[axis] for axis in target])


def _sizes(order: str, shape: Shape) -> dict[str, int]:
    return dict.fromkeys("knm", 1) | dict(zip(order, shape, strict=False))


def _long(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def _without(shape: Shape, size: int) -> Shape:
    """Less one axis of that size."""
    index = shape.index(size) if size in shape else len(shape)
    return shape[:index] + shape[index + 1 :]


def _describe(order: str, shape: Shape) -> str:
    return " x ".join(f"{_sizes(order, shape)[axis]} {_WORDS[axis]}" for axis in order)
