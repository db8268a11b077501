"""What a stock board loses after so many readings: by the sequential fit, and by the two searches that labs use."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import cycle, islice
from typing import cast

import numpy as np

from controller.rate import db_per_subcarrier
from sim.world import World
from testbed.bench.file import Bench
from testbed.bench.presets import preset
from testbed.experiments.run import run_cycles
from testbed.experiments.scorer import Scorer
from testbed.lab.opening import open_parts
from testbed.lab.parts import Parts

READINGS = (25, 50, 100, 200, 400)
SCENES: dict[str, dict] = {"room": {"preset": "room"}, "rich": {"rician_k": 0.0}}
SEQUENTIAL = "sequential fit"
Read = Callable[[np.ndarray], float]


def greedy(read: Read, start: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The best one-bit pattern after each reading. It flips each element in turn, and keeps what reads higher."""
    best, highest = start, read(start)
    for element in cycle(range(len(start))):
        yield best
        trial = best ^ (np.arange(len(start)) == element)
        if (snr := read(trial)) > highest:
            best, highest = trial, snr


def conditional_sample_mean(read: Read, start: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Shows random patterns, and gives each element the state under which the mean power was higher."""
    sums, counts, elements = np.zeros((2, len(start))), np.zeros((2, len(start))), np.arange(len(start))
    while True:
        pattern = rng.integers(2, size=len(start))
        sums[pattern, elements] += read(pattern)
        counts[pattern, elements] += 1
        yield (sums / counts.clip(1)).argmax(axis=0)


SEARCHES = {"greedy": greedy, "conditional sample mean": conditional_sample_mean}


def loss_after_readings(curve: str, readings: float, seed: int) -> float:
    """In dB per subcarrier, from no knowledge. `curve` is a scene and a method, such as room/greedy."""
    scene, method = curve.split("/")
    if method != SEQUENTIAL:
        return _search_losses(scene, method, seed, max(int(readings), *READINGS))[int(readings)]
    bench = _bench(scene).changed({"loop.readings": int(readings)})
    truth = run_cycles(bench, 1, seed, charge_host=False)[0]["truth"]
    return db_per_subcarrier(truth["perfect_csi"] - truth["applied"], bench.waveform.subcarriers) if truth else math.nan


def _bench(scene: str) -> Bench:
    """The preset stock-board, in a still scene."""
    settings = preset("stock-board").model_dump(exclude_unset=True)
    return Bench.model_validate(settings | {"scene": SCENES[scene] | {"coherence_ms": math.inf}})


@cache
def _search_losses(scene: str, method: str, seed: int, most: int) -> dict[int, float]:
    """By the number of readings. These searches need not know it beforehand, so one run serves all."""
    with open_parts(_bench(scene), seed, False) as (parts, rig):
        rng, world, subcarriers = (
            np.random.default_rng(seed),
            cast(World, rig.world),
            parts.settings.waveform.subcarriers,
        )
        search = SEARCHES[method](_reader(parts), parts.settings.surface.random_patterns(1, rng)[0], rng)
        patterns = np.array(list(islice(search, most)))
        scorer, reflections = Scorer(world, parts.settings), world.panel.reflect(patterns)
        best, links = scorer.score(0.0, reflections[:1], np.arange(subcarriers)).perfect_csi, scorer.true_links(0.0)[0]
        bits = np.log2(1 + np.abs(reflections @ links[:, :-1].T + links[:, -1]) ** 2).sum(axis=1)
        return {count: db_per_subcarrier(best - own, subcarriers) for count, own in enumerate(bits, 1)}


def _reader(parts: Parts) -> Read:
    """The mean SNR under a pattern. The gain and the noise floor stay put, so that readings can be compared."""

    def read(pattern: np.ndarray) -> float:
        ((heard,),) = parts.acquirer.read_each([pattern], parts.settings.hops)
        return float(heard.sinr.mean())

    return read
