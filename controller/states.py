"""What an element can reflect."""

import numpy as np

MAX_BITS = 8


def ideal_table(bits: int) -> np.ndarray:
    """State s of an ideal surface reflects exp(2j pi s / 2**bits)."""
    return np.exp(2j * np.pi * np.arange(2**bits) / 2**bits)


def round_to_states(reflection: np.ndarray, table: np.ndarray) -> np.ndarray:
    """For each coefficient, the state that reaches furthest in its direction."""
    return (reflection.conj()[..., None] * table).real.argmax(-1)


def nearest_feasible(reflection: np.ndarray, table: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The nearest reflection that the surface can take, and its states. No table means continuous phases."""
    if table is None:
        return np.exp(1j * np.arctan2(reflection.imag, reflection.real)), None
    states = np.abs(reflection[..., None] - table).argmin(axis=-1)
    return table[states], states
