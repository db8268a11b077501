import numpy as np

from testbed import Bench

STILL = Bench().changed({"scene.coherence_ms": np.inf})


def db(bits, subcarriers=48):
    return 3.0103 * np.mean(bits) / subcarriers


def loss_db(lines, against="perfect_csi"):
    return db([line["truth"][against] - line["truth"]["applied"] for line in lines], len(lines[0]["matching"]))
