import pytest

from testbed import Bench
from testbed.bench.presets import PRESETS, preset


@pytest.mark.parametrize("name", [name for name in PRESETS if preset(name).waveform.carrier_hz < 3e9])
def test_a_new_bench_sends_inside_the_ism_band_and_off_the_references_harmonics(name):
    waveform = preset(name).waveform
    low_hz, high_hz = (waveform.carrier_hz + side * waveform.sample_rate_hz / 2 for side in (-1, 1))
    assert 2400e6 < low_hz < high_hz < 2483.5e6
    assert waveform.carrier_hz % 40e6 > 1e6


def test_a_file_that_leaves_the_carrier_out_keeps_its_meaning():
    assert Bench().waveform.carrier_hz == 2.4e9
