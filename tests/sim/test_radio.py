import numpy as np
import pytest

from sim.radio import SimRadio
from tests.sim.worlds import world_of


def radio_of(changes):
    world = world_of(changes)
    return SimRadio(world, "relay", -20, world.clock, np.random.default_rng(0)), world.clock


def test_a_call_takes_a_millisecond_and_now_and_then_eight():
    radio, clock = radio_of({})
    times_ms = np.diff([(radio.mute(), clock.now_s())[1] for _ in range(5000)]) * 1e3
    assert np.median(times_ms) == pytest.approx(1 + 0.1 * np.log(2), abs=0.01)
    assert 5 < np.sum(times_ms > 3) < 30
    assert np.median(times_ms[times_ms > 3]) == pytest.approx(8, abs=0.3)


def test_calls_to_one_radio_take_turns_even_from_parallel_jobs():
    radio, clock = radio_of({"faults.radio_stall_share": 0})
    clock.in_parallel([radio.mute, radio.mute, radio.mute])
    assert clock.now_s() > 3e-3
    radio.set_rx_gain(50)
    first, second = radio.capture(40_000), radio.capture(40_000)
    radio.set_rx_gain(70)
    assert clock.now_s() > 2 * (40_000 / 4e6 + 40_000 / 3.7e6)
    assert np.std(first()) == pytest.approx(np.std(second()), rel=0.05)
    assert np.std(radio.capture(4000)()) == pytest.approx(10 * np.std(second()), rel=0.1)
