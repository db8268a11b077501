"""What a lab is told about its bench: no scene, and no faults."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from controller import InputError
from controller.objective import Objective, objective_for, sum_rate
from controller.ofdm.waveform import Waveform
from controller.states import ideal_table, round_to_states
from testbed.bench.radio_settings import Radios
from testbed.bench.sections import LoopSettings, SolverSettings, WaveformSettings
from testbed.bench.topology import Link, links_in_use, links_of
from testbed.devices.surface import Surface

if TYPE_CHECKING:
    from testbed.bench.file import Bench


@dataclass(frozen=True)
class Settings:
    topology: str
    radios: Radios
    waveform: Waveform
    surface: Surface
    solver: SolverSettings
    loop: LoopSettings
    settle_s: float
    """The least time that the elements are given to settle."""
    receivers: tuple[str, ...] = ()
    """Of a broadcast."""

    @property
    def deadline_s(self) -> float:
        return self.loop.deadline_ms / 1e3

    @property
    def all_links(self) -> tuple[Link, ...]:
        return links_of(self.topology, self.receivers)

    @cached_property
    def links(self) -> tuple[Link, ...]:
        """Those that the solver's case uses, in the order of `Channels.links`."""
        return links_in_use(self.topology, self.solver.case, self.receivers)

    @cached_property
    def hops(self) -> tuple[Link, ...]:
        return tuple(link for link in self.links if link.hop)

    @cached_property
    def slots(self) -> tuple[tuple[Link, ...], ...]:
        """The links in use that each slot carries."""
        numbers = sorted({link.slot for link in self.links})
        return tuple(tuple(link for link in self.links if link.slot == slot) for slot in numbers)

    @cached_property
    def objective(self) -> Objective:
        return objective_for(self.topology, **self.solver.choices)

    @property
    def seeks_nulls(self) -> bool:
        """Whether the objective may reward a weak signal at some receiver. A user's function may."""
        return self.objective.name not in ("sum-rate", "min-rate")

    def sum_bits(self, value: float, snr: np.ndarray) -> float:
        """The mean bound on the rate of (..., links, N) SNRs that are worth `value`. Receivers' rates add up."""
        return value if self.objective.name == "sum-rate" else float(sum_rate(snr).mean())

    def snr_rows(self, snrs: Mapping[Link, np.ndarray]) -> np.ndarray:
        """The links' SNRs stacked as `controller.rate` takes them, with zeros for a link not heard or not in use."""
        nothing = np.zeros_like(snrs[self.hops[0]])
        return np.array([snrs.get(link, nothing) if link in self.links else nothing for link in self.all_links])


def settings_of(bench: "Bench", surface: Surface) -> Settings:
    waveform = to_waveform(bench.waveform)
    settle_s = bench.surface.settle_ms / 1e3
    return Settings(
        bench.topology, bench.radios, waveform, surface, bench.solver, bench.loop, settle_s, bench.receivers
    )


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
