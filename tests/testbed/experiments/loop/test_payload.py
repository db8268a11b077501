from itertools import islice

import numpy as np
import pytest
from scipy.special import erfc

from controller import InputError
from testbed import Bench
from testbed.experiments.run import open_loop
from tests.testbed.experiments.loop.benches import STILL


def run(changes, modulation, cycles=6, seed=0):
    with open_loop(STILL.changed(changes), seed, charge_host=False, payload=modulation) as loop:
        return [cycle.line for cycle in islice(loop, cycles) if cycle.line["payload"]]


def theory(snr_db, width):
    """Gray-coded square QAM in white noise, counting the nearest neighbours."""
    distance = np.sqrt(1.5 * 10 ** (np.array(snr_db) / 10) / (2**width - 1))
    return np.mean(2 / width * (1 - 2 ** (-width / 2)) * erfc(distance))


def total(lines, key):
    return sum(line["payload"][key] for line in lines)


@pytest.mark.parametrize(
    ("modulation", "width", "noise_dbm"), [("qpsk", 2, -99), ("16qam", 4, -106), ("64qam", 6, -113)]
)
def test_bit_errors_agree_with_theory(modulation, width, noise_dbm):
    lines = run({"scene.noise_dbm": noise_dbm, "loop.deadline_ms": 400}, modulation)
    hops = [line["payload"]["relay"] for line in lines]
    errors = sum(hop["bit_errors"] for hop in hops)
    rate = errors / sum(hop["bits"] for hop in hops)
    assert errors > 200
    assert rate == pytest.approx(theory([-np.array(hop["evm_db"]) for hop in hops], width), rel=0.2)
    # The pilots' SNR is a separate measurement. It leaves out the radios' distortion and the estimate's noise.
    pilots_db = np.array([line["snr_db"]["relay"] for line in lines])
    assert theory(pilots_db + 0.3, width) < rate < theory(pilots_db - 1, width)


def test_a_clean_bench_delivers_every_frame():
    (line,) = run({"solver.case": 2}, "16qam", 1)
    payload = line["payload"]
    assert (payload["frames"], payload["frame_errors"], payload["destination"]["bit_errors"]) == (48, 0, 0)
    assert payload["goodput_bps"] == pytest.approx(48 * (64 * 4 - 16) / (2 * (24 * 64 + 64 * 80) / 4e6))


def test_the_chosen_matching_beats_the_identity(monkeypatch):
    from testbed.experiments.loop.payload import send_payload

    selective = {"scene.taps": 4, "scene.tap_decay_db": 0, "scene.tap_spacing_samples": 2, "scene.noise_dbm": -118}
    selective |= {"surface.rows": 2, "surface.columns": 2, "scene.rician_k": 0}

    def lost():
        return sum(total(run(selective, "16qam", 2, seed), "frame_errors") for seed in range(4))

    chosen = lost()
    monkeypatch.setattr(
        "testbed.experiments.run.send_payload", lambda lab, _, *rest: send_payload(lab, np.arange(48), *rest)
    )
    assert chosen < lost() - 15


def test_case_2_beats_case_1_under_blockage():
    blocked = {"scene.blockage_db": 12, "scene.source_m": (-1, 0, 0), "scene.destination_m": (4, 0, 0)}
    first, second = (run(blocked | {"solver.case": case}, "16qam", 4) for case in (1, 2))
    assert total(second, "goodput_bps") > total(first, "goodput_bps") + 2e6


@pytest.mark.parametrize("change", [{"solver.relay": "amplify"}, {"solver.power": "optimal"}])
def test_a_packet_is_not_passed_off_as_a_test_of_another_relay(change):
    with pytest.raises(InputError, match="use --traffic"), open_loop(Bench().changed(change), payload="qpsk"):
        pass
