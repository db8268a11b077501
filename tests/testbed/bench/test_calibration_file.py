from pathlib import Path

import numpy as np
import pytest

from controller import InputError
from testbed.bench.calibration_file import open_source_ris_table, read_calibration

SAMPLE = Path(__file__).parents[1] / "devices/samples/surface/calibration-v1.csv"
HEADER = "state,magnitude_db,phase_deg\n"


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "states.csv").write_text(text, encoding="utf-16")
        return read_calibration(tmp_path / "states.csv", 2.4e9)

    return read


def test_the_stored_sample_interpolates_across_the_wrap_of_the_phase():
    expected = [-1, 10 ** (-6 / 20), -0.1j, 1j * 10 ** (-1 / 20)]
    np.testing.assert_allclose(read_calibration(SAMPLE, 2.4e9), expected, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "1,-20,-90\n0,0,0",
        HEADER + "on,-20,270\noff,0,0",
        "Cell 3, phase and magnitude\n\nState;Magnitude (dB);Phase (\xb0)\n0;0,0;0,0\n;;\n1;-20,0;\u221290,0",
        "bias[V];Magnitude[dB];Phase[degrees]\n0.00;0;0\n0.25;-20;-90",
        "# a comment\namplitude\tphase_rad\n1\t0\n# another 1\n0.1\t-1.5707963268",
        "State,MagDb,PhaseRad\n0,0,0\n1,-20,-1.5707963268",
        "state,re,im,note\n0,1,0,good\n1,0,-.1",
        "freq_mhz,on_mag_db,on_phase_deg,off_mag_db,off_phase_deg\n2300,-20,-80,0,0\n2500,-20,-100,0,0",
        "Frequency,mag1,phase1,mag0,phase0\n2.4e9,0.1,-90,1,0",
        "Frequency,on_mag,off_mag,off_phase,on_phase\n2.4e9,0.1,1,0,-90",
        "f (GHz),|S11| (dB),S11 angle\n2.4,0,0\n2.4,-20,-90",
    ],
)
def test_layouts(read, text):
    np.testing.assert_allclose(read(text), [1, -0.1j], atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0,0\n1,0,180", "needs a header row"),
        (HEADER + "1,0,0\n2,0,180", "lacks state 0"),
        (HEADER + "0,0,0", "lacks state 1"),
        (HEADER + "0,0,0\n0,0,180", "line 3 repeats state 0"),
        (HEADER + "0,0,0\n1,0,", r"line 3, column 3 \(phase_deg\) holds ''"),
        (HEADER + "0,0,0\n1,-1,5,180", "line 3 has more cells than the header"),
        (HEADER + "0,0,0\n1.5,0,180", "line 3 has state 1.5"),
        (HEADER + "0,0,0\n1,1e9,180", "line 3 has a gain of over 40 dB"),
        (HEADER + "0,0,0\n1,0,360", "all states reflect the same"),
        ("magnitude,phase\n-1,0\n-2,180", "if it is in dB, name it magnitude_db"),
        ("magnitude,phase\n1,0\n1,3.14", "name it phase_rad or phase_deg"),
        ("freq,mag,phase\n2.4,1,0\n2.4,1,180", "name it frequency_ghz"),
        ("freq_ghz,mag,phase\n5,1,0\n5,1,180\n6,1,0\n6,1,180", "known from 5 to 6 GHz, not at 2.4; set waveform"),
    ],
)
def test_faults(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(("carrier_hz", "difference_deg"), [(5.15e9, 105), (5.53e9, 179), (5.875e9, 92)])
def test_the_open_source_ris_has_its_published_phase_differences(carrier_hz, difference_deg):
    off, on = open_source_ris_table(carrier_hz)
    assert abs(np.angle(on / off, deg=True)) == pytest.approx(difference_deg, abs=0.5)
    assert max(abs(on), abs(off)) < 0.83
