"""What the loop is told about a bench: no scene, and no faults."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from controller import InputError
from controller.ofdm.waveform import Waveform
from controller.states import ideal_table, round_to_states
from testbed.bench.radio_settings import Radios
from testbed.bench.sections import LoopSettings, SolverSettings, WaveformSettings
from testbed.devices.surface import Surface


@dataclass(frozen=True)
class Settings:
    radios: Radios
    waveform: Waveform
    surface: Surface
    solver: SolverSettings
    loop: LoopSettings

    @property
    def deadline_s(self) -> float:
        return self.loop.deadline_ms / 1e3


@cache
def to_waveform(settings: WaveformSettings) -> Waveform:
    return Waveform(**settings.model_dump())


def solver_states(solver: SolverSettings, surface: Surface) -> np.ndarray:
    """The board's states that the solver may use: all, or the 2**bits that are most evenly spread."""
    table = surface.table
    if solver.bits is None or 2 ** (solver.bits - 1) < len(table) <= 2**solver.bits:
        return np.arange(len(table))
    if 2**solver.bits > len(table):
        raise InputError(f"solver.bits is {solver.bits}, but the surface has only {len(table)} states; use fewer bits")
    choices = round_to_states(np.exp(1j * np.angle(table))[:, None] * ideal_table(solver.bits), table)
    perimeters = np.abs(table[choices] - np.roll(table[choices], 1, axis=1)).sum(axis=1)
    return np.unique(choices[np.argmax(perimeters.round(9))])


def solver_table(solver: SolverSettings, surface: Surface) -> np.ndarray:
    """The `state_table` that `solve` is given."""
    return surface.table[solver_states(solver, surface)]
