import numpy as np
import pytest

from tests.sim.worlds import hear, world_of

FREQUENCIES = np.arange(-24, 25) / 64


def training_db(world):
    """The pilots' power over the noise at the relay, averaged over random patterns."""
    link = world.true_links(FREQUENCIES, 0.0, {"source": -20, "relay": -20})[0]
    return 10 * np.log10(48 / 64 * np.sum(np.abs(link) ** 2, axis=1).mean())


@pytest.mark.parametrize("duty", [0.02, 0.1, 0.6])
def test_bursts_take_their_share_of_the_time_and_keep_to_their_lengths(duty):
    bursts = world_of({"faults.burst_duty": duty}).interference.bursts(0, 60)
    lengths_s = bursts[:, 1] - bursts[:, 0]
    assert lengths_s.sum() / 60 == pytest.approx(duty, rel=0.08)
    assert np.percentile(lengths_s, [1, 50, 100]) == pytest.approx([31e-6, 300e-6, 3e-3], rel=0.15)
    assert (bursts[1:, 0] >= bursts[:-1, 1]).all()


def test_muted_receivers_hear_the_same_bursts_at_the_stated_level():
    world = world_of({"faults.burst_duty": 0.3, "faults.burst_db": 20, "faults.burst_spread_db": 0})
    powers = [np.abs(hear(world, role, 0.99, 200_000, 45)) ** 2 for role in ("relay", "destination")]
    on = [power.reshape(-1, 40).mean(axis=1) > 30 for power in powers]
    assert np.mean(on[0] != on[1]) < 0.01 < 0.1 < on[0].mean()
    level_db = 10 * np.log10(powers[0].reshape(-1, 40)[on[0]].mean())
    assert level_db == pytest.approx(training_db(world) + 20, abs=0.4)


def test_loud_bursts_clip_and_another_channel_is_quiet():
    wifi = {"faults.burst_duty": 0.5, "faults.burst_db": 70, "faults.interference_hz": 2.412e9}
    near, far = (world_of(wifi | {"waveform.carrier_hz": carrier_hz}) for carrier_hz in (2.417e9, 2.478e9))
    assert np.mean(near.receive("relay", 0.0, 80_000).real == 2047) > 0.03
    assert np.var(hear(far, "relay", 0.0, 80_000, 60)) == pytest.approx(1, abs=0.1)


def test_a_tone_between_bins_leaks_as_the_truth_says():
    world = world_of({"faults.tones": [(530e3, 0)]})
    samples = hear(world, "relay", 0.0, 64 * 1000, 60)
    assert 10 * np.log10(np.var(samples) - 1) == pytest.approx(training_db(world), abs=0.2)
    heard = np.mean(np.abs(np.fft.fft(samples.reshape(-1, 64), norm="ortho")) ** 2, axis=0)[np.arange(-24, 25)]
    np.testing.assert_allclose(heard, 1 + world.true_interference(FREQUENCIES, 64, 0.0)[0], rtol=0.15)
    assert np.flatnonzero(world.true_interference(FREQUENCIES, 64, 0.0, notched=True)[0]).tolist() == [32, 33]
