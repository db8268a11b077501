"""The whole measurement, in order: is there a surface, has it settled, what do its states reflect, which are dead."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from controller import InputError
from controller.estimation.surface.settling import Settling
from controller.estimation.surface.state_table import as_reflections
from testbed.bench.file import Bench
from testbed.devices.surface import load_surface
from testbed.experiments.calibrate.contrast import FAINTEST_DB, measure_contrast
from testbed.experiments.calibrate.dead_elements import Responses, find_dead
from testbed.experiments.calibrate.powers import reader
from testbed.experiments.calibrate.settling import measure_time_constant
from testbed.experiments.calibrate.states import States, jackknife, measure_states, sees_phase
from testbed.lab.acquire.lag import Lag
from testbed.lab.opening import open_parts
from testbed.lab.parts import Parts

CURE = (
    "keep the room still, aim the antennas at the surface from nearer, screen the direct path, and raise tx_gain_db "
    "(or instrument.power_dbm). `ris-testbed doctor` checks that the surface switches at all"
)


class TooFaint(OSError):
    """The surface changes the signal too little to be measured."""


@dataclass(frozen=True, eq=False)
class Calibration:
    reflections: np.ndarray
    """(K,) as `surface.calibration` takes them."""
    believed: np.ndarray
    """(K,) what the bench file said."""
    states: States | None
    """None for two states: any two differ from any other two only by an offset and a factor, so they are kept."""
    sees_phase: bool
    """Whether the soundings share a phase, without which a mirror image does not matter."""
    contrast_db: float
    settling: Settling | None
    """From a timed sweep, if there was one."""
    lag: Lag
    elements: Responses
    listed_dead: np.ndarray
    """(rows, columns) bool: those that the bench file lists, which were not tested."""

    @property
    def deviations(self) -> tuple[np.ndarray, np.ndarray] | None:
        """One standard deviation of each state's magnitude in dB, and of its phase in degrees."""
        if not self.states:
            return None
        ratios = np.array([as_reflections(table) for table in self.states.replicates]) / self.reflections
        student = ((len(ratios) - 1) / (len(ratios) - 3)) ** 0.5  # the spread of so few replicates is itself uncertain
        return student * jackknife(20 * np.log10(np.abs(ratios))), student * jackknife(np.angle(ratios, deg=True))

    def places(self, chosen: np.ndarray) -> list[list[int]]:
        """[row, column] from 1, as `surface.dead` takes them, of (M,) bool."""
        return (np.argwhere(chosen.reshape(self.listed_dead.shape)) + 1).tolist()


def without_unreadable(bench: Bench, out: Path) -> Bench:
    """The bench may already name the file that is to be written, when that is missing or for another carrier."""
    if bench.surface.calibration and Path(bench.surface.calibration).resolve() == out.resolve():
        try:
            load_surface(bench.surface, bench.waveform.carrier_hz)
        except InputError:
            return bench.model_copy(update={"surface": bench.surface.model_copy(update={"calibration": None})})
    return bench


def calibrate_bench(bench: Bench, seed: int = 0, notify: Callable[[str], None] = lambda message: None) -> Calibration:
    """Soundings only choose the groups here, so they are of single elements, and timed if the board can."""
    loop = bench.loop.model_copy(update={"groups": None, "sounding": "auto", "estimator": None})
    with open_parts(bench.model_copy(update={"loop": loop}), seed, False, notify) as (parts, _):
        return calibrate(parts, np.random.default_rng([seed, 3]), notify)


def calibrate(parts: Parts, rng: np.random.Generator, notify: Callable[[str], None]) -> Calibration:
    """Raises TooFaint. If it ends early in any way, `notify` is told what had been found."""
    findings: list[str] = []
    try:
        return _calibrate(parts, rng, notify, findings.append)
    except BaseException:
        if findings:
            notify("\n".join(["Found so far, and not saved:", *findings]))
        raise


def _calibrate(
    parts: Parts, rng: np.random.Generator, notify: Callable[[str], None], found: Callable[[str], None]
) -> Calibration:
    surface = parts.settings.surface
    believed = surface.table
    if len(believed) > 2 and np.count_nonzero(~surface.dead) < 2:
        raise InputError("calibrate compares two groups of elements, so it needs at least two that work")
    contrasts = {hop: measure_contrast(reader(parts.acquirer, hop), surface, rng).db for hop in parts.settings.hops}
    links = sorted((link for link in contrasts if contrasts[link] >= FAINTEST_DB), key=contrasts.__getitem__)[::-1]
    if not links:
        raise TooFaint(
            f"the surface is too faint to measure: switching it shows {max(contrasts.values()):.0f} dB over "
            f"noise and movement, and {FAINTEST_DB:.0f} dB are needed; {CURE}"
        )
    found(f"Switching the surface shows {contrasts[links[0]]:.0f} dB over noise and movement.")
    reads = {link: reader(parts.acquirer, link) for link in links}

    states = None
    reflections = believed
    if len(believed) > 2:
        notify(f"Measuring {len(believed)} states")
        states = measure_states(parts, reads, rng)
        if not states.usable:
            fault = "repeated measurements of its states disagree"
            raise TooFaint(f"the surface is too faint to measure, beside the noise and movement: {fault}; {CURE}")
        reflections = as_reflections(states.table)
        for state, reflection in enumerate(reflections):
            magnitude_db = 20 * np.log10(max(abs(reflection), 1e-6))
            found(f"State {state}: {magnitude_db:z.2f} dB, {np.angle(reflection, deg=True).round(1) % 360:.1f} degrees")
    notify(f"Switching {np.count_nonzero(~surface.dead)} elements one by one")
    working = replace(surface, table=reflections)
    elements = find_dead(list(reads.values()), working, np.eye(len(surface.dead), dtype=bool), rng)
    found(f"Dead elements, as [row, column]: {(np.argwhere(elements.dead.reshape(surface.shape)) + 1).tolist()}")
    settling = measure_time_constant(parts, rng)
    dead = surface.dead.reshape(surface.shape)
    return Calibration(
        reflections,
        believed,
        states,
        sees_phase(parts),
        contrasts[links[0]],
        settling,
        parts.acquirer.meter.lag,
        elements,
        dead,
    )
