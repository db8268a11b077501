"""What the whole loop loses, on the simulated bench, against perfect knowledge of the channel."""

import math
from itertools import islice, pairwise
from typing import cast

import numpy as np

from controller.rate import db_per_subcarrier
from sim.clock import SimClock
from sim.world import World
from testbed.bench.file import Bench
from testbed.devices.surface import load_surface
from testbed.devices.virtual_world import build_world
from testbed.experiments.greedy import greedy_search
from testbed.experiments.run import open_loop, run_cycles
from testbed.experiments.scorer import Scorer
from testbed.lab.opening import open_parts
from testbed.lab.settings import settings_of

SETTLING, SCORED = 8, 32  # cycles
GREEDY_SETTLING, GREEDY_SCORED = 16, 4  # blocks: two passes over 64 elements, then half of one
ATTEMPTS = 6
SOUNDING_MS = 21.0  # for so long, each cycle of the default bench shows other patterns than the pushed ones
LONGEST_PERIOD_MS = 5000.0


def loss_on_moving_channel(strategy: str, coherence_ms: float, seed: int) -> float:
    """The loss over time, in dB per subcarrier, of `tracking`, `full re-sounding` or `greedy search`.

    The loop's rate counts as nothing while it sounds, so it is given the period that suits the coherence time. The
    greedy search changes one element at a time, which data could survive, and so it is charged nothing for searching.
    """
    bench = Bench().changed({"scene.coherence_ms": coherence_ms})
    if strategy == "greedy search":
        periods_s, losses = _greedy_losses(bench, seed)
    else:
        bench = bench.changed({"loop.period_ms": suited_period_ms(coherence_ms)})
        if strategy != "tracking":
            bench = bench.changed({"loop.tracking": False, "loop.groups": bench.surface.geometry.elements})
        lines = [line for line in run_cycles(bench, SETTLING + SCORED, seed)[SETTLING:] if line["period_s"]]
        periods_s = [line["period_s"] for line in lines]
        losses = [
            line["truth"]["perfect_csi_mean"] - line["pushed_share"] * line["truth"]["applied_mean"] for line in lines
        ]
    return db_per_subcarrier(np.average(losses, weights=periods_s), bench.waveform.subcarriers) if losses else math.nan


def suited_period_ms(coherence_ms: float) -> float:
    """Sounding costs SOUNDING_MS / period of the rate, and ageing a share that grows as (period / coherence time)^2.

    Their sum is least at the cube root below, whose factor was fitted to the `lab` scene. A channel that is gone within
    three soundings cannot be followed, and is best sounded seldom.
    """
    if coherence_ms < 3 * SOUNDING_MS:
        return 20 * SOUNDING_MS
    return min(1.5 * (SOUNDING_MS * coherence_ms**2) ** (1 / 3), LONGEST_PERIOD_MS)


def loss_of_one_sounding(sounding: str, snr_db: float, seed: int) -> float:
    """The loss of the first accepted sounding of 64 groups on a still channel, with the radios 50 ppm apart.

    `snr_db` is that of one pilot symbol on one subcarrier, averaged over random patterns and both hops.
    """
    bench = bench_at_snr(snr_db, seed).changed({"loop.sounding": sounding, "loop.groups": 64, "loop.tracking": False})
    bench = bench.changed({"loop.deadline_ms": 4000.0 if sounding == "stepped" else None})
    with open_loop(bench, seed, charge_host=False) as loop:
        losses = (cycle.truth.loss for cycle in islice(loop, ATTEMPTS) if cycle.truth)
        return db_per_subcarrier(next(losses, math.nan), bench.waveform.subcarriers)


def bench_at_snr(snr_db: float, seed: int) -> Bench:
    """The default bench, still, with the noise that gives this seed's channel that pilot SNR."""
    bench = Bench().changed({"scene.coherence_ms": math.inf, "faults.oscillators_ppm": (25, -25, 25)})
    settings = settings_of(bench, load_surface(bench.surface, bench.waveform.carrier_hz))
    world = build_world(bench, settings.surface, SimClock(False), seed)
    links = Scorer(world, settings).true_links(0.0)
    now_db = 10 * math.log10(np.sum(np.abs(links[:2]) ** 2, axis=2).mean())
    return bench.changed({"scene.noise_dbm": bench.scene.noise_dbm + now_db - snr_db})


def _greedy_losses(bench: Bench, seed: int) -> tuple[list[float], list[float]]:
    """The time from each block's answer to the next, and the sum_bits that the answer loses over it."""
    with open_parts(bench, seed, True) as (parts, rig):
        world, clock, periods_s, losses = cast(World, rig.world), cast(SimClock, parts.clock), [], []
        timed = ((clock.now_s(), *answer) for answer in greedy_search(parts, np.random.default_rng(seed)))
        scorer, blocks = (
            Scorer(world, parts.settings),
            islice(timed, GREEDY_SETTLING, GREEDY_SETTLING + GREEDY_SCORED + 1),
        )
        for (start_s, states, matching), (end_s, _, _) in pairwise(blocks):
            with clock.paused():
                applied, perfect = scorer.mean(start_s, end_s, world.panel.reflect(states), matching)
            periods_s.append(end_s - start_s)
            losses.append(perfect - applied)
        return periods_s, losses
