"""Touchstone against its specification and scikit-rf, and the CSV exports of analysers."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from controller import InputError
from testbed.channel_files.touchstone import parse_touchstone
from testbed.channel_files.traces import read_trace

V2 = "[Version] 2.0\n# MHz S RI R 50\n[Number of Ports] 2\n[Number of Frequencies] 2\n"
POINTS = "2401 9 9 0 0.1 8 8 7 7\n2400 9 9 -1 0 8 8 7 7\n"  # the second falls back, as a new segment does
TRIANGLE = "[Network Data]\n2401 9 9 0 0.1 7 7\n2400 9 9\n-1 0 7 7\n[End]\nnot data"
POLAR = "2401000000,-20,90\n2400000000,0,180\n"


@pytest.fixture
def read(tmp_path):
    def read(name, text, parameter=None):
        (tmp_path / name).write_text(text, "utf-8")
        return read_trace(tmp_path / name, parameter)

    return read


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *(("a.S2P", f"{line}\n{POINTS}") for line in ("# MHz RI", "#ri R 75 s mhz ! x", "# MHZ S RI R 50 75\n# Hz")),
        ("a.s2p", "# MHz RI\n" + POINTS + "2400 0.7 0.6 69 0.4\n2401 2.7 0.5 -33 0.4"),
        ("a.s2p", "# MHz RI\n" + POINTS.replace(" 8 8", "\n8 8 ! wrapped\n")),
        ("a.s2p", "# MHz RI\n" + POINTS.replace(" ", ",")),
        ("a.s2p", "# MHz RI\n" + POINTS.replace(" ", ";").replace(".", ",")),
        ("a.s2p", "# DB\n2.401 -inf 0 -20 90 -inf 0 -inf 0\n2.4 -inf 0 0 180 -inf 0 -inf 0"),
        ("a.s1p", "#\n2.401 .1 90\n2.4 1 -180"),
        ("a.s2p", "# MHz RI\n! freq[Hz] re:Trc1_S21 im:Trc1_S21 re:Trc2_S11 im:Trc2_S11\n2401 0 .1 9 9\n2400 -1 0 9 9"),
        ("a.txt", V2 + "[Two-Port Data Order] 21_12\n[Reference]\n50\n75\n[Network Data]\n" + POINTS),
        ("a.ts", V2 + "[two-port data order] 12_21\n[Network Data]\n2401 9 9 8 8 0 .1 7 7\n2400\n9 9 8 8 -1 0 7 7"),
        ("a.ts", V2 + "[Two-Port Data Order] 12_21\n[Mixed-Mode Order] S2\nS1\n[Network Data]\n" + POINTS),
        ("a.ts", V2 + "[Begin Information]\n[x] 1\n3\n[End Information]\n[Matrix Format] Lower\n" + TRIANGLE),
        ("a.ts", V2 + "[Two-Port Data Order] 21_12\n[Matrix Format] Upper\n" + TRIANGLE),
        # Keysight's PNA, in one block and in several
        ("a.csv", "!CSV A.01.01\n!Date: May 4, 2026\n\nBEGIN CH1_DATA\nFreq(Hz),S21(DB),S21(DEG)\n" + POLAR + "END\n"),
        (
            "a.csv",
            "BEGIN CH1_DATA\nFreq(Hz),S11(DB),S11(DEG)\n1e9,0,0\nEND\n\n"
            f"BEGIN CH2_DATA\nFreq(Hz),S21 Log Mag(dB),S21 Phase(\xb0)\n{POLAR}END",
        ),
        # Rohde & Schwarz
        (
            "a.csv",
            "# Version 1.00\n#\nfreq[Hz];re:Trc1_S11;im:Trc1_S11;re:Trc2_S21;im:Trc2_S21;\n"
            "2,401E+009;9;9;0;1,0E-001;\n2,4E+009;9;9;-1;0;",
        ),
        ("a.dat", "freq;dbTrc1_S21;angTrc1_S21;\n" + POLAR.replace(",", ";")),
        # Anritsu
        (
            "a.csv",
            "MS46122B\n!5/4/2026 9:00\n!PARAMETER:,S21,S11\n!PORT.Z:,50,50\n"
            "PNT,FREQ1.GHZ,LOGMAG1,PHASE1.DEG,FREQ2.GHZ,LOGMAG2,PHASE2.DEG\n"
            "1,2.401,-20,90,2.401,-3,0\n2,2.4,0,180,2.4,-3,0",
        ),
        # LibreVNA and NanoVNA programs, Copper Mountain, and CST
        ("a.csv", "Frequency,S21_Imag,S11_Real,S11_Imag,S21_Real\n2401000000,.1,9,9,0\n2400000000,0,9,9,-1"),
        ("a.csv", "! Stimulus(Hz),  Real,  Imag\n2.401E+09,  0,  0.1\n2.4E+09,  -1,  0"),
        ("a.txt", "Frequency / MHz   S2,1/abs,dB   S2,1/arg,degrees\n------\n2401   -20   90\n2400   0   180"),
    ],
)
def test_each_form_gives_the_same_trace(read, name, text):
    frequencies_hz, trace = read(name, text)
    np.testing.assert_allclose(frequencies_hz, [2401e6, 2400e6])
    np.testing.assert_allclose(trace, [0.1j, -1], atol=1e-12)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.s2p", "# MHz RI\n1 1 0\n2 1 0\n3 1 0", "one trace, end its name in .s1p"),
        ("a.s1p", "# MHz RI\n" + POINTS, "line 2 has 9 numbers"),
        ("a.s2p", "# MHz RI\n" + POINTS.replace(" 7 7", "", 1), "line 2 has 7 numbers"),
        ("a.s2p", POINTS, "option line"),
        ("a.s2p", "# MHz RI MA\n" + POINTS, "option line has 'ma'"),
        *(("a.s2p", f"# {unit} S RI R 50\n{POINTS}", "over time or power") for unit in ("s", "ns", "dBm")),
        ("a.s1p", "# Hz RI\n! time[s] re:Trc1_S21 im:Trc1_S21\n0 1 0\n1 1 0", "over time or power"),
        ("a.s1p", "# Hz RI\n2e9 1 0\n2e9 1 1", "over time or power"),
        ("a.s2p", "# DB\n2.4 -3 0 -200 45 -200 45 -200 45", "S21 is all zero"),
        ("a.ts", V2 + "[Network Data]\n" + POINTS, "whether S21 or S12 comes first"),
        ("a.ts", V2 + "[Matrix Format] Lower\n[Network Data]\n1 1 1 1 1 1 1", "1 of 2 frequencies"),
        ("a.ts", V2 + "[Mixed-Mode Order] D1,2 C1,2\n[Matrix Format] Lower\n" + TRIANGLE, "mixed-mode"),
        ("a.csv", "Freq(Hz),S21(DB)\n2e9,-3", r"magnitude and a phase.*only S21\(DB\)"),
        ("a.csv", "Frequency, Formatted Data, Formatted Data\n" + POLAR, "needs a header row"),
        ("a.csv", "Time(s),S21(DB),S21(DEG)\n0,0,0\n1,0,0", "not time or power"),
        ("a.csv", "Freq,S21(DB),S21(DEG)\n2400,0,0", "name it frequency_ghz"),
        ("a.csv", "Freq,S21 dB,S21 phase\n2e9,0,3.1", "looks like radians"),
        ("a.csv", "freq;re:Trc1_S21;im:Trc1_S21;re:Mem2[Trc1]_S21;im:Mem2[Trc1]_S21\n2e9;1;1;2;2", "S21 twice"),
        ("a.csv", "Freq,S31 re,S31 im,S32 re,S32 im\n2e9,1,1,2,2", "traces S31, S32; name one"),
    ],
)
def test_what_is_not_one_plain_trace_is_refused(read, name, text, message):
    with pytest.raises(InputError, match=message):
        read(name, text)


def test_scikit_rfs_samples_read_as_it_reads_them():
    skrf = pytest.importorskip("skrf", reason="needs the formats extra")
    paths = sorted(Path(skrf.__file__).parent.glob("data/*.s*p"))
    for path in paths:
        frequencies_hz, matrices = skrf.io.Touchstone(path).get_sparameter_arrays()
        found_hz, traces = parse_touchstone(path, path.read_text())
        np.testing.assert_allclose(found_hz, frequencies_hz)
        np.testing.assert_allclose(np.transpose(list(traces.values())).reshape(matrices.shape), matrices)
    assert len(paths) > 10


@pytest.mark.parametrize("parameter", "ZYHG")
@pytest.mark.parametrize("ohms", [None, (50, 75)])
def test_other_parameters_become_s_parameters(parameter, ohms):
    skrf = pytest.importorskip("skrf", reason="needs the formats extra")
    scattering = 0.3 * np.random.default_rng(0).normal(size=(1, 2, 4)).view(complex)
    other = getattr(skrf.network, f"s2{parameter.lower()}")(scattering, np.array([ohms or (1, 1)]))
    numbers = " ".join(map(str, other[0].T.ravel().view(float)))
    version2 = "[Version] 2.0\n[Number of Ports] 2\n[Two-Port Data Order] 21_12\n[Reference] 50 75\n" if ohms else ""
    traces = parse_touchstone(Path("a.s2p"), f"{version2}# {parameter} RI R 50\n1 {numbers}")[1]
    np.testing.assert_allclose(np.ravel(list(traces.values())), scattering.ravel())


def test_damaged_text_is_read_or_refused_and_never_crashes(read):
    rng, read_some = np.random.default_rng(0), 0
    pieces = [*' \n\n#![],;"0', "", "", "1e999", "nan", "Z", "H", "[Reference]", "[Number of Ports] 3", "dB"]
    for name, text in [
        ("a.ts", V2 + "[Matrix Format] Upper\n" + TRIANGLE),
        ("a.csv", "f,S21 dB,S21 deg\n" + POLAR),
    ] * 300:
        start = rng.integers(len(text))
        with suppress(InputError):
            assert np.isfinite(read(name, text[:start] + rng.choice(pieces) + text[start + rng.integers(4) :])[1]).all()
            read_some += 1
    assert read_some > 100
