"""Touchstone folders, written here from known gains in the forms that analysers use."""

import pickle

import numpy as np
import pytest
from scipy.linalg import hadamard

from controller import InputError
from testbed.channel_files import read_channels
from tests.testbed.channel_files.samples import NAMES, Trap, gains

STATES = np.vstack([hadamard(4)[:, 1:] < 0, hadamard(4)[:, 1:] > 0]).astype(int)
FREQUENCIES_HZ = 2.4e9 + 1e6 * np.arange(-2, 3)
TRUE = {name: array[0] for name, array in gains(1, 5, 3).items()}
FORMS = {
    "# Hz S RI R 50": (1, lambda s: (s.real, s.imag)),
    "# MHz S DB R 50": (1e6, lambda s: (20 * np.log10(abs(s)), np.angle(s, deg=True))),
    "#": (1e9, lambda s: (abs(s), np.angle(s, deg=True))),
}


def responses(reflection):
    direct = {"sr": TRUE["g_sr"], "rd": TRUE["g_rd"], "sd": 0}
    return {
        link: direct[link] + TRUE[name] @ reflection for link, name in zip(direct, NAMES[1::2] + NAMES[4:], strict=True)
    }


def write_trace(path, columns, option_line="# Hz S RI R 50", frequencies_hz=FREQUENCIES_HZ):
    unit_hz, pair = FORMS[option_line]
    parts = [part for column in columns for part in pair(np.broadcast_to(column, len(frequencies_hz)) + 0j)]
    header = f"! 25 °C\n{option_line}"
    np.savetxt(path, np.column_stack([frequencies_hz / unit_hz, *parts]), header=header, comments="", encoding="utf-8")


def write_folder(folder, table=(1, -1), heading="deg", cells=(0, 180), **form):
    rows = [f"file,link,{heading}1,{heading}2,{heading}3"]
    for index, states in enumerate(STATES):
        for link, s21 in responses(np.array(table)[states]).items():
            write_trace(folder / f"{link}{index}.s2p", [0.1, s21, 0.2j, 0.3], **form)
            rows.append(",".join([f"{link}{index}.s2p", link, *(str(cells[state]) for state in states)]))
    (folder / "patterns.csv").write_text("\n".join(rows) + "\n")


def edit(path, change):
    path.write_text(change(path.read_text("utf-8")), "utf-8")


def assert_true(folder, points=slice(None)):
    (channels,) = read_channels(folder)
    for name in NAMES:
        np.testing.assert_allclose(getattr(channels, name), TRUE[name][points], atol=1e-9)
    return channels


@pytest.mark.parametrize("option_line", FORMS)
def test_the_gains_come_back(tmp_path, caplog, option_line):
    write_folder(tmp_path, option_line=option_line)
    assert assert_true(tmp_path).subcarrier_spacing_hz == pytest.approx(1e6)
    assert read_channels(tmp_path / "patterns.csv", noise_power_w=0.1)[0].noise_power_w == 0.1
    assert not caplog.text


def test_one_three_port_file_serves_every_link(tmp_path):
    rows = ["# file,parameter,link,note,deg 2,deg 1,deg 0", "# Monday"]
    for index, states in enumerate(STATES):
        s = responses(1j**states)
        write_trace(tmp_path / f"{index}.s3p", [1, 2, 3, s["sr"], 5, 6, s["sd"], s["rd"], 9])
        phases = ",".join(map(str, 90 * states[::-1]))
        rows += [f"{index}.s3p,{trace},x,{phases}" for trace in ("S21,sr", "S32,rd", "S31,sd")]
    (tmp_path / "patterns.csv").write_text("\n".join(rows))
    assert_true(tmp_path)


def test_a_bench_file_gives_the_states_and_the_subcarriers(tmp_path, caplog):
    write_folder(tmp_path, [0.9j, -0.5], "state", (0, 1))
    (tmp_path / "states.csv").write_text("state,magnitude,phase_deg\n0,0.9,90\n1,0.5,180\n")
    surface = '[surface]\nbits = 1\ncalibration = "states.csv"\n'
    (tmp_path / "bench.toml").write_text(surface)
    assert_true(tmp_path)
    caplog.clear()  # of the note that says which of the calibration's columns were used
    waveform = "[waveform]\nfft_size = 16\nprefix_samples = 4\nsubcarriers = 4\ndc_guard = 0\nsample_rate_hz = "
    (tmp_path / "bench.toml").write_text(surface + waveform + "16e6")
    assert assert_true(tmp_path, [0, 1, 3, 4]).subcarrier_spacing_hz == 1e6
    assert not caplog.text
    (tmp_path / "bench.toml").write_text(surface + waveform + "1e6")
    assert assert_true(tmp_path, [2, 2, 2, 2]).subcarrier_spacing_hz == 62.5e3
    assert "4 subcarriers share 1 measured points" in caplog.text
    (tmp_path / "bench.toml").write_text(surface + waveform + "16e6\ncarrier_hz = 3e9")
    with pytest.raises(InputError, match="covers 2398 to 2402 MHz"):
        read_channels(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_from_a_german_windows(tmp_path, encoding):
    write_folder(tmp_path, cells=("0.0", "180.0"))
    edit(tmp_path / "patterns.csv", lambda text: "Messung 3\n\n" + text.replace(",", ";").replace("file", "File"))
    for path in tmp_path.iterdir():
        text = path.read_text("utf-8").replace(".", ",").replace(",s2p", ".s2p")
        path.write_text(text, encoding, newline="\r\n")
    assert_true(tmp_path)


def test_a_plain_link_from_csv_exports_in_a_windows_subfolder(tmp_path):
    (tmp_path / "sweeps").mkdir()
    rows = ["file,link,,deg1,deg2,deg3", ",,,deg,deg,deg"]
    for index, states in enumerate(STATES):
        s21 = responses((-1.0) ** states)["sr"]
        table = np.column_stack([FREQUENCIES_HZ, s21.real, s21.imag])
        np.savetxt(tmp_path / f"sweeps/{index}.csv", table, header="Freq (Hz) S21_re S21_im")
        rows.append(f"sweeps\\{index}.csv,sd,," + ",".join(map(str, 180 * states)))
    (tmp_path / "patterns.csv").write_text("\n".join(rows))
    np.testing.assert_allclose(read_channels(tmp_path)[0].links, [np.column_stack([TRUE["h_sir"], TRUE["g_sr"]])])


def test_a_list_that_does_not_match_the_files_draws_a_warning(tmp_path, caplog):
    write_folder(tmp_path)
    edit(tmp_path / "patterns.csv", lambda text: text.replace("rd0", "X").replace("rd5", "rd0").replace("X", "rd5"))
    read_channels(tmp_path)
    assert "link rd: the patterns leave" in caplog.text and "link sr" not in caplog.text


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("patterns.csv", lambda text: text.replace("file,", "name,"), "row of headings"),
        ("patterns.csv", lambda text: text.replace("deg2", "deg4"), "none skipped"),
        ("patterns.csv", lambda text: text.replace("deg", "state"), "put a bench.toml beside it"),
        ("patterns.csv", lambda text: text.replace(",sd,", ",ds,"), "line 4: link is 'ds'"),
        ("patterns.csv", lambda text: text.replace(",rd,", ",sr,"), "no file for the link rd"),
        ("patterns.csv", lambda text: text.replace("180\n", "\n"), "deg3 is ''"),
        ("patterns.csv", lambda text: text.replace("180\n", "180,5\n"), "more cells"),
        ("patterns.csv", lambda text: text.replace("180\n", "0\n"), "link sr: .*only 3 of the 4"),
        ("patterns.csv", lambda text: text.replace("sr1", "sr0"), "sr0.s2p is listed already"),
        ("patterns.csv", lambda text: text.replace("sr1", "sr9"), "sr9.s2p: No such file"),
        ("rd3.s2p", lambda text: text[:-60], "rd3.s2p is cut short"),
        ("rd3.s2p", lambda text: "\n".join(text.splitlines()[:-1]), r"rd3.s2p \(4 points\).*cut short"),
        ("rd3.s2p", lambda text: text.replace("Hz", "kHz"), "differ in their frequencies"),
        ("rd3.s2p", lambda text: "", "rd3.s2p"),
    ],
)
def test_a_fault_is_named(tmp_path, name, change, message):
    write_folder(tmp_path)
    edit(tmp_path / name, change)
    with pytest.raises(InputError, match=message):
        read_channels(tmp_path)


@pytest.mark.parametrize(("s21", "message"), [(0, "S21 is all zero"), (np.nan, "NaN")])
def test_a_trace_that_was_not_measured_is_refused(tmp_path, s21, message):
    write_folder(tmp_path)
    write_trace(tmp_path / "sr2.s2p", [0.1, s21, 0.2, 0.3])
    with pytest.raises(InputError, match=f"sr2.s2p.*{message}"):
        read_channels(tmp_path)


def test_a_touchstone_file_is_never_unpickled(tmp_path):
    write_folder(tmp_path)
    (tmp_path / "sr0.s2p").write_bytes(pickle.dumps(Trap(), protocol=0))
    with pytest.raises(InputError, match="not Touchstone"):
        read_channels(tmp_path)
