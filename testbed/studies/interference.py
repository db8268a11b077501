"""What the whole loop loses to bursts of interference, on the simulated bench."""

import math

import numpy as np

from controller.rate import db_per_subcarrier
from testbed.bench.file import Bench
from testbed.experiments.run import run_cycles

BURSTS_US = {"30 us to 3 ms": (30, 3000), "30 to 300 us": (30, 300)}
BURST_DB = 25.0
CYCLES = 6  # few, because on a still channel one good sounding hides any number of later failures


def loss_under_bursts(lengths: str, duty_percent: float, seed: int) -> float:
    """The mean loss in dB per subcarrier over a run's first cycles, on the default bench with a still channel.

    A cycle before the first push counts as having no surface. NaN if nothing was ever pushed.
    """
    faults = {"burst_duty": duty_percent / 100, "burst_db": BURST_DB, "burst_us": BURSTS_US[lengths]}
    bench = Bench().changed(
        {"scene.coherence_ms": math.inf} | {f"faults.{key}": value for key, value in faults.items()}
    )
    truths = [line["truth"] for line in run_cycles(bench, CYCLES, seed, charge_host=False)]
    if (last := truths[-1]) is None:
        return math.nan
    rates = [truth["applied"] if truth else last["relay_only"] for truth in truths]
    return db_per_subcarrier(last["perfect_csi"] - float(np.mean(rates)), bench.waveform.subcarriers)
