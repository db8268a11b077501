"""Cycles built without the loop. Each depends on its number alone, so a test knows what a record must hold."""

import numpy as np

from controller import Channels, solve
from controller.ofdm.noise import Noise
from testbed.bench.file import Bench
from testbed.bench.topology import TOPOLOGIES
from testbed.lab.capture import Capture
from testbed.records import RunWriter
from testbed.records.cycle import SolverInput
from testbed.records.entry import Entry

TABLE = np.exp(0.5j * np.pi * np.arange(4))
SUBCARRIERS, ELEMENTS, DEAD = 4, 6, 4
SPACING_HZ = 62_500


def bench(**changes):
    settings = {"surface.rows": 2, "surface.columns": 3, "surface.dead": [[2, 2]], "waveform.subcarriers": SUBCARRIERS}
    return Bench().changed(settings | {"solver.method": "random", "solver.case": 2} | changes)


def cycle(number):
    """Every seventh fails, and the number of groups keeps changing."""
    line = {"cycle": number, "time_s": 0.03 * number, "deadline_s": 0.1}
    if number % 7 == 6:
        return Entry(line | {"status": "failed", "note": "no pilots", "states": None, "sum_bits_measured": None})
    rng = np.random.default_rng(number)

    def gains(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    count = 1 + number % 5
    groups = np.insert(np.arange(ELEMENTS - 1) % count, DEAD, -1)
    start = TABLE[rng.integers(4, size=(2, count))] if number % 2 else None
    links = gains(3, SUBCARRIERS, count + 1).astype(np.complex64).astype(complex)
    given = SolverInput(links, groups, start, 2**63 + number)
    answer = solve(Channels.from_links(given.links), "random", 2, state_table=TABLE, seed=given.seed)
    line |= {
        "status": "ok",
        "states": np.where(groups < 0, 0, answer.states[:, groups]).tolist(),
        "matching": answer.matching.tolist(),
        "sum_bits_predicted": answer.sum_bits,
        "sum_bits_measured": answer.sum_bits - 1,
        "sum_bits_baseline": answer.sum_bits - 5,
        "stage_s": {"sound": 0.015, "solve": 0.005, "verify": 0.009},
        "cycle_s": 0.02,
        "snr_db": {link: rng.uniform(0, 20, SUBCARRIERS).tolist() for link in ("relay", "forward", "overheard")},
    }
    captures = [
        Capture(
            TOPOLOGIES["relay"][link],
            gains(200).astype(np.complex64),
            rng.integers(4, size=(3, count)),
            dwell_s,
            Noise(0.01 - 0.02j, 1e-6),
        )
        for link, dwell_s in ((0, 1e-4), (1, None), (2, 1e-4), (1, None))
    ]
    return Entry(line, given, captures)


def data_line(number):
    """A cycle that carried data for 20 or 40 ms. Every third has a constellation."""
    rng = np.random.default_rng([number, 1])
    line = cycle(number).line
    frames = 0 if line["status"] == "failed" else 10
    symbols = rng.choice([-3, -1, 1, 3], (256, 2)) / 10**0.5 + rng.normal(0, 0.05, (256, 2))
    data = {
        "elapsed_s": 0.02 * (1 + number % 2),
        "mode": "stream",
        "modulation": "16qam",
        "code_rate": 0.75,
        "frames": frames,
        "frames_lost": frames and number % 3,
        "retransmitted_bits": 80 * (number % 3),
        "underflows": int(number == 4),
        "overflows": 0,
        "datagrams": frames,
        "datagrams_dropped": int(not frames),
        "latencies_ms": rng.integers(20, 200, frames).tolist(),
        "probed_share": 0.2,
        "constellation": None if number % 3 else symbols.tolist(),
    }
    return line | {"delivered_bits": 200 * (frames - data["frames_lost"]), "data": data}


def record(directory, count, iq=False, **changes):
    with RunWriter(directory, bench(**changes), 7, iq) as writer:
        for number in range(count):
            writer.write(cycle(number))
    return directory
