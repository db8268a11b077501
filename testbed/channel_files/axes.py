"""Which axis of a user's array is which: k for draws, n for subcarriers, m for elements."""

import logging
import math
from itertools import permutations

import numpy as np

from controller import InputError

_USUAL = (("",), ("n", "m"), ("nm", "mn"), ("knm", "kmn", "nmk", "mnk"))  # by rank; draws come first or last
_WORDS = {"k": "draws", "n": "subcarriers", "m": "elements"}


def arrange(
    gains: dict[str, np.ndarray], axes: str | None, subcarriers: complex | None = None, matlab: bool = False
) -> dict[str, np.ndarray]:
    """Each `h_*` as (K, N, M) and each `g_*` as (K, N).

    `axes` is the order of h_sir's axes. Without it, the order is the one that agrees with the shape of g_sr, and
    then with `subcarriers`, the file's own N. The other arrays follow h_sir unless their shapes say otherwise.
    """
    shape = gains["h_sir"].shape
    order = _declared(axes, shape) if axes else _infer(shape, gains["g_sr"].shape, subcarriers, matlab)
    sizes = _sizes(order, shape)
    return {
        name: _transpose(name, array, order, sizes, "knm" if name.startswith("h") else "kn")
        for name, array in gains.items()
    }


def _declared(axes: str, shape: tuple[int, ...]) -> str:
    order = axes.lower().replace(",", "").replace(" ", "")
    if sorted(order) not in (list("mn"), list("kmn")):
        raise InputError(
            f"--axes {axes} is not an order of n (subcarriers), m (elements) and, with several draws, k; try nm or knm"
        )
    if math.prod(shape[len(order) :]) != 1:
        raise InputError(f"--axes {axes} names {len(order)} axes, but h_sir has shape {shape}; add k for the draws")
    return order


def _infer(shape: tuple[int, ...], direct: tuple[int, ...], subcarriers: complex | None, matlab: bool) -> str:
    def fitting(orders: tuple[str, ...]) -> dict[str, str]:
        """Orders that differ only in axes of length 1 count as one."""
        return {
            "".join(axis for axis in order if _sizes(order, shape)[axis] > 1): order
            for order in reversed(orders)
            if sorted(_long(direct)) == sorted(_long(tuple(_sizes(order, shape)[axis] for axis in "kn")))
        }

    if len(shape) > 3:
        raise InputError(f"h_sir has shape {shape}; it may have three axes at most: draws, subcarriers and elements")
    orders = list((fitting(_USUAL[len(shape)]) or fitting(_USUAL[3])).values())[::-1]  # MATLAB drops a last axis of 1
    if not orders:
        raise InputError(
            f"h_sir has shape {shape} and g_sr {direct}, which do not agree; "
            "they must be (N, M) and (N,) for N subcarriers and M elements, or (K, N, M) and (K, N) for K draws"
        )
    orders = [order for order in orders if _sizes(order, shape)["n"] == subcarriers] or orders
    choices = " or ".join(f"--axes {order} ({_describe(order, shape)})" for order in orders)
    if matlab and sorted(orders) == ["kmn", "nmk"]:
        logging.getLogger(__name__).warning(
            "warning: the axes of h_sir are ambiguous; taking nmk, as is usual in MATLAB. Settle it with %s", choices
        )
        return "nmk"
    if len(orders) > 1:
        raise InputError(f"the axes of h_sir, of shape {shape}, are ambiguous; settle it with {choices}")
    return orders[0]


def _transpose(name: str, array: np.ndarray, order: str, sizes: dict[str, int], target: str) -> np.ndarray:
    expected = tuple(axis for axis in order if axis in target and sizes[axis] > 1)
    fits = [axes for axes in permutations(expected) if tuple(sizes[axis] for axis in axes) == _long(array.shape)]
    if not fits or (len(fits) > 1 and fits[0] != expected):
        wanted = " x ".join(f"{sizes[axis]} {_WORDS[axis]}" for axis in order if axis in target) or "one number"
        raise InputError(f"{name} has shape {array.shape}; to agree with h_sir it must be {wanted}")
    moved = array.squeeze().transpose([fits[0].index(axis) for axis in target if axis in expected])
    return moved.reshape([sizes[axis] for axis in target])


def _sizes(order: str, shape: tuple[int, ...]) -> dict[str, int]:
    return dict.fromkeys("knm", 1) | dict(zip(order, shape, strict=False))


def _long(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)


def _describe(order: str, shape: tuple[int, ...]) -> str:
    return " x ".join(f"{_sizes(order, shape)[axis]} {_WORDS[axis]}" for axis in order)
