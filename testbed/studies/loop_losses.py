"""What the whole loop loses, on the simulated bench, against perfect knowledge of the channel."""

import math
from itertools import islice
from typing import Any, cast

import numpy as np

from controller.rate import db_per_subcarrier
from sim.clock import SimClock
from sim.world import World
from testbed.bench.file import Bench
from testbed.devices.surface import load_surface
from testbed.devices.virtual_world import build_world
from testbed.experiments.run import open_loop, run_cycles
from testbed.experiments.scorer import Scorer
from testbed.lab.opening import open_lab_and_rig
from testbed.lab.settings import settings_of
from testbed.studies.greedy import greedy_search

SETTLING, SCORED = 4, 24  # cycles
GREEDY_SETTLING, GREEDY_SCORED = 16, 4  # blocks: two passes over 64 elements, then half of one
ATTEMPTS = 6


def loss_on_moving_channel(strategy: str, coherence_ms: float, seed: int) -> float:
    """The mean loss in dB per subcarrier of `tracking`, `full re-sounding` or `greedy search` on the default bench."""
    bench = Bench().changed({"scene.coherence_ms": coherence_ms})
    if strategy == "greedy search":
        truths = _greedy_truths(bench, seed)
    else:
        if strategy != "tracking":
            bench = bench.changed({"loop.tracking": False, "loop.groups": bench.surface.geometry.elements})
        truths = [line["truth"] for line in run_cycles(bench, SETTLING + SCORED, seed)[SETTLING:] if line["truth"]]
    return _loss_db(bench, truths)


def loss_of_one_sounding(sounding: str, snr_db: float, seed: int) -> float:
    """The loss of the first accepted sounding of 64 groups on a still channel, with the radios 50 ppm apart.

    `snr_db` is that of one pilot symbol on one subcarrier, averaged over random patterns and both hops.
    """
    bench = bench_at_snr(snr_db, seed).changed({"loop.sounding": sounding, "loop.groups": 64})
    bench = bench.changed({"loop.deadline_ms": 4000.0 if sounding == "stepped" else None})
    with open_loop(bench, seed, charge_host=False) as loop:
        accepted = (cycle.line["truth"] for cycle in islice(loop, ATTEMPTS) if cycle.line["truth"])
        return _loss_db(bench, list(islice(accepted, 1)))


def bench_at_snr(snr_db: float, seed: int) -> Bench:
    """The default bench, still, with the noise that gives this seed's channel that pilot SNR."""
    bench = Bench().changed({"scene.coherence_ms": math.inf, "faults.oscillators_ppm": (25, -25, 25)})
    settings = settings_of(bench, load_surface(bench.surface, bench.waveform.carrier_hz))
    world = build_world(bench, settings.surface, SimClock(False), seed)
    links = Scorer(world, settings).true_links(0.0)
    now_db = 10 * math.log10(np.sum(np.abs(links[:2]) ** 2, axis=2).mean())
    return bench.changed({"scene.noise_dbm": bench.scene.noise_dbm + now_db - snr_db})


def _greedy_truths(bench: Bench, seed: int) -> list[dict[str, Any]]:
    with open_lab_and_rig(bench, seed, True) as (lab, rig):
        scorer, clock, truths = Scorer(cast(World, rig.world), lab.settings), cast(SimClock, lab.clock), []
        answers = greedy_search(lab, np.random.default_rng(seed))
        for states, matching in islice(answers, GREEDY_SETTLING, GREEDY_SETTLING + GREEDY_SCORED):
            lab.apply(states)
            pushed_s = clock.now_s()
            lab.select(1)
            with clock.paused():
                truths.append(scorer.score(pushed_s, scorer.shown((pushed_s, clock.now_s())), matching).to_json())
        return truths


def _loss_db(bench: Bench, truths: list[dict[str, Any]]) -> float:
    """NaN if no sounding was ever accepted."""
    losses = [truth["perfect_csi"] - truth["applied"] for truth in truths]
    return db_per_subcarrier(float(np.mean(losses)), bench.waveform.subcarriers) if losses else math.nan
