"""Gray-coded square QAM of unit mean power."""

import math

import numpy as np

BITS = {"qpsk": 2, "16qam": 4, "64qam": 6}


def to_symbols(bits: np.ndarray, width: int) -> np.ndarray:
    """(..., S) symbols of (..., S * width) bits."""
    half = width // 2
    codes = bits.reshape(*bits.shape[:-1], -1, 2, half) @ (1 << np.arange(half))
    levels = np.argsort(_gray(np.arange(2**half)))[codes]
    return (2 * levels - (2**half - 1)) @ np.array([1, 1j]) * _step(width)


def to_bits(symbols: np.ndarray, width: int) -> np.ndarray:
    """(..., S * width) bits of the nearest points."""
    half = width // 2
    axes = np.stack([symbols.real, symbols.imag], axis=-1) / _step(width)
    levels = np.rint(np.clip((axes + 2**half - 1) / 2, 0, 2**half - 1)).astype(int)
    return (_gray(levels)[..., None] >> np.arange(half) & 1).astype(np.uint8).reshape(*symbols.shape[:-1], -1)


def _gray(levels: np.ndarray) -> np.ndarray:
    return levels ^ levels >> 1


def _step(width: int) -> float:
    return math.sqrt(1.5 / (2**width - 1))
