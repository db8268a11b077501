"""Draws with a solver's answers: generating them, splitting them, and batches."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from controller import Channels, solve
from controller.learning.model_file import real_pairs
from sim.propagation import draw_channels
from sim.scene import Scene
from testbed.training.plan import Plan

Draws = dict[str, np.ndarray]
"""Draws of one size, along the first axis: `links` as the graph takes them, the solver's `start`, and its answer's
`reflection`, `matching` and `sum_bits`. Complex values are real pairs."""

BLOCK = 48
HELD_OUT = 6  # one draw in six, as in the paper
RICH_SHARE = 0.3  # of mixed draws: many equal taps, the hardest kind
MIXED_SUBCARRIERS = (1, 2, 4, 4, 4, 8, 16, 24, 32, 48)
MIXED_ELEMENTS = (4, 8, 16, 32, 32, 64, 64, 128)


@dataclass(frozen=True)
class Block:
    """One worker's task."""

    plan: Plan
    index: int
    stored: Sequence[Channels] | None


def blocks(plan: Plan, stored: Sequence[Channels] | None, first: int = 0) -> Iterator[Block]:
    for index in range(first, block_count(plan)):
        yield Block(plan, index, None if stored is None else [stored[draw] for draw in _draws_of(plan, index)])


def block_count(plan: Plan) -> int:
    return math.ceil(plan.draws / BLOCK)


def generate(block: Block) -> Draws:
    """Draws the block's channels, unless they are stored, and solves each from random phases."""
    plan = block.plan
    rng = np.random.default_rng([plan.seed, 0, block.index])
    draws = block.stored
    if draws is None:
        subcarriers = plan.subcarriers or int(rng.choice(MIXED_SUBCARRIERS))
        elements = plan.elements or int(rng.choice(MIXED_ELEMENTS))
        draws = [
            draw_channels(plan.scene, elements, subcarriers, rng) if plan.scene else _mixed(elements, subcarriers, rng)
            for _ in _draws_of(plan, block.index)
        ]
    starts = np.exp(2j * np.pi * rng.random((len(draws), 2, draws[0].elements)))
    answers = [solve(draw, plan.labels, plan.case, start=start) for draw, start in zip(draws, starts, strict=True)]
    return {
        "links": real_pairs(np.array([draw.links[: plan.case + 1] for draw in draws])),
        "start": real_pairs(starts),
        "reflection": real_pairs(np.array([answer.reflection for answer in answers])),
        "matching": np.array([answer.matching for answer in answers], np.int64),
        "sum_bits": np.array([answer.sum_bits for answer in answers]),
    }


def split(generated: Sequence[Draws]) -> tuple[list[Draws], list[Draws]]:
    """Training and held-out draws, grouped by size. The last are held out: a run's neighbouring cycles are alike."""
    sizes: dict[tuple[int, ...], list[Draws]] = {}
    for draws in generated:
        sizes.setdefault(draws["links"].shape[1:], []).append(draws)
    training, held_out = [], []
    for parts in sizes.values():
        group = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        cut = count(group) - count(group) // HELD_OUT
        training.append(take(group, slice(cut)))
        if cut < count(group):
            held_out.append(take(group, slice(cut, None)))
    return training, held_out


def sample(groups: Sequence[Draws], size: int, rng: np.random.Generator) -> Draws:
    """A batch of one size."""
    counts = np.array([count(group) for group in groups])
    group = groups[rng.choice(len(groups), p=counts / counts.sum())]
    return take(group, rng.integers(count(group), size=size))


def thinned(groups: Sequence[Draws], most: int) -> list[Draws]:
    """About `most` of the draws, evenly spaced."""
    stride = math.ceil(sum(map(count, groups)) / most)
    return [take(group, slice(None, None, stride)) for group in groups]


def count(draws: Draws) -> int:
    return len(draws["links"])


def take(draws: Draws, which: slice | np.ndarray) -> Draws:
    return {name: values[which] for name, values in draws.items()}


def _draws_of(plan: Plan, index: int) -> range:
    return range(index * BLOCK, min((index + 1) * BLOCK, plan.draws))


def _mixed(elements: int, subcarriers: int, rng: np.random.Generator) -> Channels:
    """A draw of a random scene, with uneven gains, in which perfect focusing would give an SNR between -5 and 60 dB."""
    scene = Scene(
        preset="paper",
        source_m=(-8 * 2 ** rng.normal(0, 0.25), 0, 0),
        destination_m=(8 * 2 ** rng.normal(0, 0.25), 0, 0),
        taps=int(rng.choice([1, 2, 2, 2, 3, 4, 4, 8])),
        tap_decay_db=rng.choice([0, 0, 3, 6]),
        rician_k=rng.choice([0, 0, 0, 0.5, 3]),
        direct_loss_db=rng.choice([0, rng.uniform(0, 30)]),
        blockage_db=rng.choice([0, 20, rng.uniform(0, 30)]),
        leak_loss_db=rng.choice([math.inf, rng.uniform(20, 50)]),
    )
    if rng.random() < RICH_SHARE:
        scene = scene.model_copy(update={"taps": int(rng.integers(4, 33)), "tap_decay_db": 0.0, "rician_k": 0.0})
    links = draw_channels(scene, elements, subcarriers, rng).links
    link_spread_db, subcarrier_spread_db = rng.choice([0, 0, 3, 15]), rng.choice([0, 0, 0, 0, 3, 10])
    gain_db = rng.normal(0, link_spread_db, (3, 1, 1)) + rng.normal(0, subcarrier_spread_db, (3, subcarriers, 1))
    links = links * 10 ** (gain_db / 20)
    focused = np.sqrt(np.mean(np.abs(links[:2]).sum(-1) ** 2))
    return Channels.from_links(links * 10 ** (rng.uniform(-5, 60) / 20) / focused)
