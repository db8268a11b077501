"""What an element can reflect."""

import numpy as np

MAX_BITS = 8


def ideal_table(bits: int) -> np.ndarray:
    """State s of an ideal surface reflects exp(2j pi s / 2**bits)."""
    return np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)


def round_to_states(reflection: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each coefficient, the state that reaches furthest in its direction."""
    return (reflection.conj()[..., None] * table).real.argmax(-1)
