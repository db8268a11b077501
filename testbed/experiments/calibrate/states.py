"""Measuring what the states reflect, by the interactions of `controller.estimation.surface.state_table`."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from controller.estimation.surface.state_table import (
    aligned,
    fit_states,
    group_products,
    interactions,
    mismatch_loss_db,
)
from firmware_iface.board import SweepingBoard
from testbed.bench.topology import Link
from testbed.experiments.calibrate.powers import Read
from testbed.experiments.calibrate.switching import switch_together
from testbed.lab.parts import Parts
from testbed.lab.patterns import farthest_pair
from testbed.lab.reading import in_bands

AT_ONCE = 4  # states in a block: its 32 readings are over before a room has moved much
PARTS = 8  # of the blocks, left out in turn to give the uncertainty
ROUNDS = (8, 16, 32, 64)  # blocks after which the uncertainty is looked at
GOOD, USABLE = 0.01, 0.08  # uncertainties over the states' rms distance from their mean; the second costs under 0.1 dB
EXPLAINED = 0.6  # the share of the interactions' power that the fit must hold; noise alone gives it 2/9 to 1/2
MIRROR_SIGMAS = 3.0
LOUDEST_OF = 16  # patterns: the one whose phase is the reference for all elements must not lie in a fade


@dataclass(frozen=True, eq=False)
class States:
    """Tables of mean 0 and mean power 1. An offset and a factor cannot be measured, and do not matter."""

    table: np.ndarray
    replicates: np.ndarray
    """(PARTS, K): the table again, with each part of the blocks left out."""
    explained: float
    mirror_known: bool
    """Whether soundings told it from its mirror image. If not, it is the one nearer the bench file's table."""

    @property
    def uncertainty(self) -> float:
        return float(np.sqrt(np.mean(jackknife(self.replicates) ** 2)))

    def loss_db(self, believed: np.ndarray) -> tuple[float, float]:
        """What choosing by another table costs a focused beam, and one standard deviation of that."""
        losses_db = np.array([mismatch_loss_db(believed, table) for table in self.replicates])
        return mismatch_loss_db(believed, self.table), float(jackknife(losses_db))

    @property
    def usable(self) -> bool:
        return self.uncertainty <= USABLE and self.explained >= EXPLAINED


def sees_phase(parts: Parts) -> bool:
    """Whether soundings share a phase, as a timed sweep's and a network analyser's do. Others hide a mirror image."""
    reading = parts.costs.reading
    return reading == "response" or (reading == "pilots" and isinstance(parts.acquirer.board, SweepingBoard))


def jackknife(replicates: np.ndarray) -> np.ndarray:
    """One standard deviation, from the first axis's replicates."""
    return np.sqrt((len(replicates) - 1) * np.var(replicates, axis=0))


def measure_states(parts: Parts, reads: Mapping[Link, Read], rng: np.random.Generator, good: float = GOOD) -> States:
    """Of a surface with three states or more, on the links of `reads`. It goes on until the uncertainty is `good`.

    Beyond AT_ONCE, each state is measured beside the three of the first block that lie farthest apart.
    """
    believed = parts.settings.surface.table
    blocks = _Blocks(parts, reads, rng)
    count = len(believed)
    chosen = np.linspace(0, count, min(count, AT_ONCE), endpoint=False).astype(int)
    first = blocks.measure(chosen, good)
    if not first.usable:
        return first
    tables = np.zeros((1 + PARTS, count), complex)
    tables[:, chosen] = np.vstack([first.table, first.replicates])
    anchors = list(max(combinations(chosen, 3), key=lambda three: _area(tables[0, list(three)])))
    for state in np.setdiff1d(np.arange(count), chosen):
        more = blocks.measure(np.array([*anchors, state]), good)
        for table, fit in zip(tables, (more.table, *more.replicates), strict=True):
            table[state] = aligned(fit, table[anchors])[-1]
    tables -= tables.mean(axis=1, keepdims=True)
    tables /= np.sqrt(np.mean(np.abs(tables) ** 2, axis=1, keepdims=True))
    if not first.mirror_known and mismatch_loss_db(believed, tables[0].conj()) < mismatch_loss_db(believed, tables[0]):
        tables = tables.conj()
    return States(tables[0], tables[1:], first.explained, first.mirror_known)


class _Blocks:
    """A block shows every pair of some states on two groups of elements, in random order and then backwards."""

    def __init__(self, parts: Parts, reads: Mapping[Link, Read], rng: np.random.Generator) -> None:
        self._parts = parts
        self._reads = reads
        self._rng = rng
        self._live = np.flatnonzero(~parts.settings.surface.dead)
        self._changes: dict[Link, np.ndarray] = {}
        self._gains = self._sound()

    def measure(self, states: np.ndarray, good: float) -> States:
        blocks: list[tuple[np.ndarray, np.ndarray]] = []
        links = list(self._reads)
        for rounds in ROUNDS:
            blocks += [self._block(links[index % len(links)], states) for index in range(len(blocks), rounds)]
            fit = self._fit(*map(np.array, zip(*blocks, strict=True)))
            if fit.usable and fit.uncertainty <= good and (fit.mirror_known or not self._gains):
                break
        return fit

    def _fit(self, tables: np.ndarray, products: np.ndarray) -> States:
        """From (blocks, bands, K, K) interactions, and the (blocks, bands) z that the soundings predicted."""
        shape = (-1, *tables.shape[2:])
        table = fit_states(tables.reshape(shape))
        found = group_products(tables.reshape(shape), table)
        votes = np.sum(found.reshape(products.shape).imag * products.imag, axis=1)
        votes /= np.linalg.norm(products, axis=1) + 1e-30
        model = (found[:, None, None] * np.outer(table, table.conj())).real
        explained = float(np.sum(model**2) / (np.sum(tables**2) + 1e-300))
        # The votes' signs, so that no one strong block decides.
        known = abs(np.sign(votes).sum()) >= min(MIRROR_SIGMAS * len(votes) ** 0.5, len(votes) - 0.5)
        table = table.conj() if np.sign(votes).sum() < 0 else table
        part = np.arange(len(tables)) % PARTS
        replicates = [aligned(fit_states(tables[part != index].reshape(shape)), table) for index in range(PARTS)]
        return States(table, np.array(replicates), explained, bool(known))

    def _block(self, link: Link, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(bands, K, K) interactions over their own noise, and the (bands,) z that a sounding predicts, or zeros."""
        rng = self._rng
        count = len(states)
        if self._gains and self._parts.sounder.forecast.plan.dwell_s:  # a sweep is quick enough to follow the room
            self._gains = self._sound() or self._gains
        gains = self._gains.get(link)
        first, second = self._groups_by_sign(link) if gains is None else self._groups_by_phase(gains)
        order = rng.permutation(count**2)
        patterns = np.repeat(self._parts.settings.surface.random_patterns(1, rng), len(order), axis=0)
        patterns[:, first] = states[order // count, None]
        patterns[:, second] = states[order % count, None]
        powers = self._reads[link](np.vstack([patterns, patterns[::-1]]))
        forth, back = (
            interactions(half[np.argsort(order)].T.reshape(-1, count, count))
            for half in (powers[: len(order)], powers[: len(order) - 1 : -1])
        )
        tables = (forth + back) / (np.std(forth - back) + 1e-9 * powers.mean() + 1e-300)
        if gains is None:
            return tables, np.zeros(len(tables), complex)
        return tables, in_bands((gains[:, first].sum(axis=1) * gains[:, second].sum(axis=1).conj())[None])[0]

    def _groups_by_phase(self, gains: np.ndarray) -> list[np.ndarray]:
        """Two thirds of the elements, by the phases of their (N, M) gains, so that each group adds up."""
        live = self._live
        common = gains[self._rng.integers(len(gains)), live] * np.exp(2j * np.pi * self._rng.random())
        return np.array_split(live[np.argsort(np.angle(common))], min(3, len(live)))[:2]

    def _groups_by_sign(self, link: Link) -> list[np.ndarray]:
        """Without a sounding: elements that raise the power when they switch, and elements that lower it."""
        surface = self._parts.settings.surface
        read = self._reads[link]
        rng = self._rng
        if link not in self._changes:
            pair = farthest_pair(surface.table)
            trials = rng.integers(2, size=(LOUDEST_OF, len(surface.dead)))
            loud = trials[read(pair[trials] * ~surface.dead).sum(axis=1).argmax()]
            patterns = pair[[loud, 1 - loud]] * ~surface.dead
            masks = np.eye(len(loud), dtype=bool)[self._live]
            self._changes[link] = switch_together(read, patterns, masks, rng).sets * (1 - 2 * loud[self._live, None])
        changes = self._changes[link]
        ranked = self._live[np.argsort(changes[:, rng.integers(changes.shape[1])])]
        return [rng.permutation(half)[: -(-2 * len(half) // 3)] for half in np.array_split(ranked, 2)]

    def _sound(self) -> dict[Link, np.ndarray]:
        """Each link's (N, M) gains, where a wrong table leaves their phases of use."""
        if not sees_phase(self._parts):
            return {}
        try:
            links = self._parts.sounder.element_gains()
        except OSError:  # if a device has failed, the next reading says so
            return {}
        return {link: row[:, :-1] for link, row in zip(self._parts.settings.links, links, strict=True)}


def _area(corners: np.ndarray) -> float:
    return abs(((corners[1] - corners[0]) * (corners[2] - corners[0]).conj()).imag)
