"""Random-looking constants. They come from a hash so that no library's upgrade changes what is on the air."""

import hashlib

import numpy as np


def hashed_bytes(name: str, count: int) -> np.ndarray:
    return np.frombuffer(hashlib.shake_128(f"ris-testbed {name}".encode()).digest(count), np.uint8)


def hashed_qpsk(name: str, symbols: int, subcarriers: int) -> np.ndarray:
    """(symbols, subcarriers) of 1, j, -1 and -j."""
    turns = hashed_bytes(name, symbols * subcarriers).reshape(symbols, subcarriers) % 4
    return np.array([1, 1j, -1, -1j], np.complex64)[turns]
