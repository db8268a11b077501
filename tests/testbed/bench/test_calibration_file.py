from pathlib import Path

import numpy as np
import pytest

from controller import InputError
from testbed.bench.calibration_file import open_source_ris_table, read_calibration
from testbed.bench.surface_settings import SurfaceSettings
from testbed.devices.surface import load_surface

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
        "state,Return loss (dB),Phase (deg)\n0,0,0\n1,20,-90",
        "state,power (%),phase\n0,100,0\n1,1,-90",
        "diode,Amplitude [%],phase\nON,10,-90\nOFF,100,0",
        "State,Magnitude,Phase\n,dB,deg\n1,-20,-90\n0,0,0",
        "Freq,State,S11,S11\n[GHz],-,[dB],[rad]\n2.4,1,-20,-1.5707963268\n2.4,0,0,0",
        ",state,,mag,,phase\n,State 1,,0.1,,-90\n,State 0,,1,,0\n,Measured on Monday",
        "state,gain,phase\n0x1,-20 dB,-90\xb0\n0x0,0 dB,0\xb0",
        ",ON,,,OFF,\nf (MHz),dB,deg,,dB,deg\n2400,-20,-90,,0,0",
        "ON\nf,mag,phase\n2.4e9,.1,-90\nOFF\nf,mag,phase\n2.4e9,1,0",
        "f,state,mag,phase\n2.3e9,0,1,0\n2.3e9,1,.1,-80\nf,state,mag,phase\n2.5e9,0,1,0\n2.5e9,1,.1,-100",
        "state,theta [deg],ideal phase,mag,mag (dB),phase\n0,30,0,1,0,0\n1,30,180,.1,-20,-90",
        "state,mag,phase,power_mw,tolerance (%)\n0,1,0,3,5\n1,.1,-90,20,5",
        "Phase [deg],mag(S11) [],ang_deg(S11) [deg]\n0,1,0\n0,.1,-90",
        "mag 5V on,phase 5V on,mag 0V off,phase 0V off\n.1,-90,1,0",
        "state1 mag (0V),state1 phase (0V),state0 mag (5V),state0 phase (5V)\n.1,-90,1,0",
        "# state mag phase\n0 1 0\n1 .1 -90",
        "Freq [GHz],dB(S(1,1)) [],cang_deg(S(1,1)) [deg],on\n2.4,0,0,0\n2.4,-20,-450,1",
        "Freq [GHz],"
        + ",".join(
            f"\"{part}(S(FloquetPort1:1,FloquetPort1:1)) [] - $w='1mm' pin='{state}'\""
            for part, state in (("dB20", 1), ("dB20", 0), ("ang_rad", 0), ("ang_rad", 1))
        )
        + "\n2.4,-20,0,0,-1.5707963268",
        "".join(
            f'#Parameters = {{w=1; pin={state}}}\n#"Frequency / GHz"\t"SZmax(1),Zmax(1) ({state + 7}) [{part}]"\n'
            f"#-----\n2.3\t{value}\n2.5\t{value}\n"
            for state, part, value in ((1, "Re", 0), (0, "Re", 1), (1, "Im", -0.1), (0, "Im", 0))
        ),
    ],
)
def test_layouts(read, text):
    np.testing.assert_allclose(read(text), [1, -0.1j], atol=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        "code,mag,phase\n10,1,180\n00,1,0\n11,1,270\n01,1,90",
        "state,mag,phase\n10,1,180\n0,1,0\n11,1,270\n1,1,90",  # a spreadsheet drops the leading zeros
        "s11_mag,s11_deg,s10_mag,s10_deg,s01_mag,s01_deg,s00_mag,s00_deg\n1,270,1,180,1,90,1,0",
    ],
)
def test_binary_codes(read, text):
    np.testing.assert_allclose(read(text), [1, 1j, -1, -1j], atol=1e-9)


@pytest.mark.parametrize(
    ("text", "first", "message"),
    [
        ("bias,mag,phase\n5,1,0\n0,1,180", 1, "whatever bias says"),
        ("mag,phase,mag,phase\n1,0,1,180", 1, "in that order"),
        ("Return loss (dB),phase\n-20,0\n-1,180", 0.1, "read as a gain"),
        ("S11 (dB),phase\n20,0\n1,180", 10, "amplifies by up to 20.0 dB"),
    ],
)
def test_a_likely_reading_is_said_aloud(read, caplog, text, first, message):
    assert read(text)[0] == pytest.approx(first)
    assert message in caplog.text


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
        ("state,loss,phase\n0,1,0\n1,2,180", "the unit of loss is unclear"),
        ("state,loss_db,phase\n0,1,0\n1,-2,180", "loss_db has both signs"),
        ("state,mag,phase lag\n0,1,0\n1,1,90", "the sign of phase lag"),
        ("state,mag,phase (\u03c0 rad)\n0,1,0\n1,1,1", "the unit of phase"),
        ("state,mag,phase_deg\n,,rad\n0,1,0\n1,1,3", "two units"),
        ("index,mag,phase\n1,1,0\n0,1,180", "the column index leaves the order"),
        ("pin,mag,phase\nhigh,1,0\nlow,1,180", "the column pin leaves the order"),
        ("D1,D2,mag,phase\n0,0,1,0\n1,0,1,90\n0,1,1,180\n1,1,1,270", "the column D1 leaves the order"),
        ("f,V,mag,phase\n2e9,0,1,0\n2e9,5,1,90\n3e9,5,1,90\n3e9,0,1,0", "the column V leaves the order"),
        ("mag V='5',mag V='0',deg V='5',deg V='0'\n1,1,0,180", "do not say which state is which"),
        ("S11 dB,S11 deg,S21 dB,S21 deg\n0,0,-3,90", "the traces S11, S21"),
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


POLARISED = "C_pF;Phase_Co_deg;Mag_Co;Phase_Cross_deg;Mag_Cross\n1;0;1;25;0.002\n2;-90;0.1;-140;0.01"
SWEPT = "theta [deg],C [pF],mag(S11),ang_deg(S11)\n0,.5,1,0\n0,1.5,.1,-90\n45,.5,.9,70\n45,1.5,.8,260"


@pytest.mark.parametrize(
    "text",
    [
        "State,Desired phase (deg),Magnitude,Measured (deg)\n0,0,1,0\n1,180,0.1,-90",
        "State,Amplitude variation (dB),Reflection (dB),Phase (deg),Phase error (deg)\n0,.3,0,0,4\n1,.5,-20,-90,9",
        "state,re(Y11),im(Y11),re(S11),im(S11)\n0,.02,.01,1,0\n1,.03,.01,0,-.1",
        'state,"mag(Z(1,1))","ang_deg(Z(1,1))",real,imag\n0,50,10,1,0\n1,70,80,0,-.1',
        "state,Steering angle (deg),mag,phase\n0,0,1,0\n1,30,.1,-90",
        "state,loss (dB),gain (dB),phase\n0,0,0,0\n1,20,-20,-90",
        "state,mag,phase,re,im\n0,1,0,1,0\n1,.1,-90,0,-.1",
    ],
)
def test_what_is_not_the_measured_reflection_is_passed_over(read, text):
    np.testing.assert_allclose(read(text), [1, -0.1j], atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("State,Amplitude variation (dB),Phase (deg)\n0,.3,0\n1,.5,180", r"variation \(dB\): not taken"),
        ("State,Re(Y11),Im(Y11)\n0,.02,.01\n1,.03,-.01", r"Re\(Y11\), Im\(Y11\): not taken"),
        ("State,Insertion loss (dB),S21 phase (deg),S11 (dB)\n0,6,0,-18\n1,6,180,-15", "loss .*S11.*_columns"),
        ("State,S21 phase (deg),S11 (dB)\n0,0,-18\n1,180,-15", "do not make pairs"),
        ("State,Return loss (dB),Gain (dB),Phase\n0,12,-1,0\n1,15,-2,180", "calibration_columns"),
        ("State,mag,Phase (deg),Measured (deg)\n0,1,0,3\n1,1,180,150", "calibration_columns"),
        ("state,mag,phase,re,im\n0,1,0,.2,0\n1,1,180,0,.3", "disagree"),
        (POLARISED, "calibration_columns"),
        (SWEPT, r'calibration_rows = \["theta \[deg\]=0"\]'),
        ("bias,amp,phase\n0,.9,1.6\n4,.9,3.2\n8,.9,4.8\n12,.9,6.4", "looks like radians"),
    ],
)
def test_two_possible_meanings_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "keys", "said"),
    [
        (
            POLARISED,
            {"calibration_columns": "mag_co, phase_co"},
            "Mag_Co as an amplitude ratio, and Phase_Co_deg in deg",
        ),
        (SWEPT, {"calibration_rows": ["theta=0"]}, "states from the rows; mag(S11)"),
    ],
)
def test_the_keys_choose_and_the_choice_is_said(tmp_path, caplog, text, keys, said):
    (tmp_path / "states.csv").write_text(text)
    settings = SurfaceSettings(bits=1, calibration=str(tmp_path / "states.csv"), **keys)
    np.testing.assert_allclose(load_surface(settings, 2.4e9).table, [1, -0.1j], atol=1e-9)
    assert said in caplog.text
