"""The simulated radios must show each fault of a real one."""

import numpy as np
import pytest

from controller.ofdm.pilots import receive_captures
from testbed.bench.file import Bench
from testbed.devices.rig import open_rig
from testbed.experiments.scorer import Scorer
from testbed.lab.acquire.transceivers import Transceivers
from testbed.lab.settings import settings_of

BENCH = Bench().changed(
    {"scene.coherence_ms": np.inf, "faults.oscillators_ppm": (25, -25, 0), "radios.relay.rx_gain_db": 60}
)


@pytest.fixture
def rig():
    with open_rig(BENCH, charge_host=False) as rig:
        yield rig


@pytest.fixture
def radios(rig):
    radios = Transceivers(rig.devices, settings_of(BENCH, rig.surface))
    radios.receivers["relay"].set_gain(60)
    radios.measure_floors()
    return radios


def hear(radios):
    with radios.sending(0):
        capture = radios.read(BENCH.links[:1], 2048)[0].capture
    return receive_captures([capture.samples], radios.waveform, capture.noise)


def test_no_phase_or_timing_carries_over_between_captures(radios):
    heard = [hear(radios) for _ in range(30)]
    assert heard[0].offset * 4e6 == pytest.approx(50e-6 * 2.4e9, rel=0.005)
    assert abs(np.mean([np.exp(1j * np.angle(pilots.responses[0, 30])) for pilots in heard])) < 0.45
    assert np.std([radios.waveform.delay_samples(pilots.responses) for pilots in heard]) > 12


def test_pilots_measure_the_true_channel_under_what_the_board_latched(rig, radios):
    links = Scorer(rig.world, settings_of(BENCH, rig.surface)).true_links(0)[0]
    for pattern in np.random.default_rng(0).integers(4, size=(3, 64)):
        rig.devices.board.show(pattern)
        truth = np.abs(links[:, :-1] @ rig.world.panel.reflect(pattern[None])[0] + links[:, -1])
        np.testing.assert_allclose(np.sqrt(hear(radios).sinr[0]), truth, atol=0.45, rtol=0.05)


def test_samples_have_twelve_bits_a_spur_and_a_ceiling(rig, radios):
    relay = rig.devices.radios["relay"]
    quiet = relay.capture(4096)() * 2048
    np.testing.assert_array_equal(quiet, np.round(quiet))
    assert 20 * np.log10(abs(quiet.mean()) / 2048) == pytest.approx(-35, abs=1)
    with radios.sending(1):  # the relay's own transmitter swamps its receiver
        assert relay.capture(4096)().real.max() == 2047 / 2048


def test_distortion_caps_the_snr_of_a_strong_signal():
    bench = BENCH.changed(
        {"scene.noise_dbm": -165.0, "radios.relay.rx_gain_db": 26, "faults.oscillators_ppm": (2, 0, 0)}
    )
    with open_rig(bench, charge_host=False) as rig:
        radios = Transceivers(rig.devices, settings_of(bench, rig.surface))
        radios.receivers["relay"].set_gain(26)
        radios.measure_floors()
        pilots = hear(radios)
    assert 28 < 10 * np.log10(np.mean(np.abs(pilots.responses) ** 2) / pilots.scatter) < 37


def test_a_capture_costs_a_call_its_samples_and_their_transfer(rig):
    clock = rig.devices.clock
    start_s = clock.now_s()
    rig.devices.radios["relay"].capture(20_000)()
    assert clock.now_s() - start_s >= 1e-3 + 20_000 / 4e6 + 20_000 / 3.7e6
