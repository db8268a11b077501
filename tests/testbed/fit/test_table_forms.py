from contextlib import suppress

import numpy as np
import pytest
from scipy.io import savemat

from controller import InputError
from testbed.channel_files.pattern_lists import read_codebook
from testbed.devices.surface import Surface
from testbed.files.pattern_columns import Layout
from testbed.fit.measurements import Choices
from testbed.fit.sources import read_measurements

RNG = np.random.default_rng(0)
STATES = RNG.integers(2, size=(24, 16))
STATES[1, :5] = 0
DB = RNG.uniform(-60, -40, 24).round(2)
PHASES = RNG.uniform(-3, 3, 24).round(3)
S21 = 10 ** (DB / 20) * np.exp(1j * PHASES)
SURFACE = Surface((4, 4), np.array([1, -1]), np.zeros(16, bool))
ELEMENTS = ",".join(f"e{number}" for number in range(1, 17))


def table(head, row):
    """`row` is a format for each line."""
    lines = [head] * bool(head)
    for index, (states, db, s21) in enumerate(zip(STATES, DB, S21, strict=True)):
        bits = "".join(map(str, states))
        forms = {"hex": int(bits, 2), "bits": bits, "cells": ",".join(bits), "spaced": " ".join(bits)}
        forms |= {"signs": ",".join(map(str, 1 - 2 * states)), "degrees": ",".join(map(str, 180 * states))}
        forms |= {"sorted": ",".join(bits[int(name[1:]) - 1] for name in sorted(ELEMENTS.split(",")))}
        numbers = {"db": db, "comma": str(db).replace(".", ","), "mw": 10 ** (db / 10), "rad": PHASES[index]}
        lines.append(row.format(i=index, t=1.7e9 + 0.37 * index, s=s21, up=db + 90, **forms, **numbers))
    return "\n".join(lines) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="t.csv", layout=None, **choices):
        path = tmp_path / name
        if isinstance(content, dict):
            savemat(path, content) if name.endswith("mat") else np.savez(path, **content)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        found = read_measurements(path, layout or Layout(phases=True), Choices(**choices))
        return found if choices.get("by") else found[0]

    return read


def assert_clean(measurements, readings=None):
    np.testing.assert_array_equal(measurements.states, STATES)
    expected = np.abs(S21) if readings is None else readings
    np.testing.assert_allclose(measurements.readings["link"], expected.reshape(24, -1), rtol=1e-5)


POWERS = [
    table("N; Pattern; Power; Rx Angle; Tx Angle; a; b", "{i};0x{hex:04x};{db};40.78;-49.6;3632.5;815.0;"),
    table("pattern,power_dbm", "{hex:04X},{db}"),
    table("pattern,power_dbm", "{hex:#x},{db}"),
    table("time,config,RSSI,tx_power_dbm", "{t},{bits},{db},{i}"),
    table("Run 7\n\nMuster;Leistung\n;dBm", "0b{bits};{comma}"),
    table("# pattern power_mw", "{bits} {mw}"),
    table("pattern\tpower", "{spaced}\t{mw}"),
    table("when,states,level", '2025-04-02 12:00:{i:02d},"[{cells}]",{db} dBm'),
    table(f",{ELEMENTS},Power (dB),note", "{i},{cells},{db},fine"),
    table(",".join(sorted(ELEMENTS.split(","))) + ",power", "{sorted},{db}"),
    table(",".join(map(str, range(17))), "{cells},{db}"),
    table(f"{ELEMENTS},gain_db", "{signs},{db}"),
    table(f"{ELEMENTS},gain_db", "{degrees},{db}"),
    table("", "{i},{cells},{db}"),
    table("", "{hex:04x};{comma}") + "END\n",
]


@pytest.mark.parametrize("text", POWERS, ids=lambda text: text[:30])
def test_every_form_of_a_table_reads_alike(read, text):
    assert_clean(read(text))
    assert_clean(read(text.replace("\n", "\r\n").encode("utf-16"), layout=SURFACE))


@pytest.mark.parametrize(
    "text",
    [
        table("pattern,re(S21),im(S21)", "{bits},{s.real},{s.imag}"),
        table("pattern,S21", "{bits},{s}"),
        table("pattern,S21", "{bits},{s.real}{s.imag:+}i"),
        table("pattern,S21 (dB),S21 phase (rad),angle", "{bits},{db},{rad},{i}"),
    ],
)
def test_complex_readings(read, text):
    assert_clean(read(text), S21)


def test_a_power_for_each_frequency_in_columns_or_in_rows(read):
    both = np.abs(S21)[:, None] * [1, 10**4.5]
    wide = read(table("pattern,5.50 GHz,5.52 GHz", "{bits},{db},{up}"))
    long = read(table("pattern,freq_mhz,power_db", "{bits},5500,{db}\n{bits},5520,{up}"))
    for measurements in (wide, long):
        assert_clean(measurements, both)
        assert measurements.spacing_hz == pytest.approx(20e6)


def cells(items):
    array = np.empty(len(items), object)
    array[:] = list(items)
    return array


HEX = [f"0x{int(''.join(map(str, row)), 2):04x}" for row in STATES]


@pytest.mark.parametrize(
    ("name", "variables"),
    [
        ("t.npz", {"states": STATES, "power_dbm": DB, "time_s": np.arange(24.0)}),
        ("t.npz", {"X": STATES.astype(bool), "y": DB}),
        ("t.npz", {"patterns": np.array(HEX), "power": 10 ** (DB / 10)}),
        ("t.mat", {"run": {"configs": STATES.T, "RSSI": DB, "fc": 5e9}}),
        ("t.mat", {"patterns": np.moveaxis(STATES.reshape(24, 4, 4), 0, -1), "P_dBm": DB[:, None]}),
        ("t.mat", {"patterns": np.array(HEX), "power": DB}),
        ("t.mat", {"patterns": cells(HEX), "power": DB}),
    ],
)
def test_arrays(read, name, variables):
    assert_clean(read(variables, name))


def test_complex_arrays_over_frequency(read):
    sweeps = S21[:, None] * [1, 1j, -1]
    assert_clean(read({"states": STATES, "S21": sweeps.T, "f": [1e9, 2e9, 3e9]}, "t.mat"), sweeps)
    assert_clean(read({"states": STATES, "re": sweeps.real, "im": sweeps.imag}, "t.npz"), sweeps)


@pytest.mark.parametrize(
    ("text", "message", "choices"),
    [
        (
            table("pattern,rx1_dbm,rx2_dbm", "{bits},{db},{up}"),
            "--power-column rx1_dbm or",
            {"power_column": "rx1_dbm"},
        ),
        (table("", "{bits},{db},{rad}"), "--power-column 2 or --power-column 3", {"power_column": "2"}),
        (table("a,b,power", "{bits},0x{i:02x},{db}"), "--pattern-column a or", {"pattern_column": "a"}),
        (table("pattern,reading", "{bits},{mw}"), "--unit db, --unit linear", {"unit": "linear"}),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(read, text, message, choices):
    with pytest.raises(InputError, match=message):
        read(text)
    assert_clean(read(text, **choices))


CLEAN = table("pattern,power_dbm", "0x{hex:04x},{db}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("pattern,power", "{bits},{up}"), "the unit of power is ambiguous"),
        (table("pattern,power", "{hex:04x},{comma}"), "line 2 has 3 cells, and the headings have 2"),
        (table("pattern,power", "{hex},{db}"), "write a whole number in hex"),
        (CLEAN.replace(HEX[0], "0xg000"), "line 2: pattern holds '0xg000'"),
        (CLEAN.replace(HEX[5], HEX[5][:-1]), "line 7: .* 3 digits and most have 4"),
        (CLEAN.replace(str(DB[3]), "low"), "line 5: power_dbm holds 'low'"),
        (table("pattern,power", "{bits},-50"), "no readings that vary"),
        ("pattern,power\n0x1,-50\n0x2,-51\n", "2 usable rows"),
        (table(ELEMENTS.replace("e12", "e2") + ",power", "{cells},{db}"), "headings go from e2 to e2"),
        (POWERS[0].replace(str(DB[0]), "about -50"), "line 2: Power holds 'about -50'"),
        (POWERS[0].replace(HEX[0], "all on"), "line 2: Pattern holds 'all on'"),
        (table("pattern,power", "{bits},({up})"), "line 2: power holds"),
        ("", "holds no numbers"),
    ],
    ids=lambda text: text[:30],
)
def test_a_fault_is_named(read, text, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read(text)


def test_rows_without_a_reading_are_left_out_aloud(read, caplog):
    measurements = read(CLEAN.replace(str(DB[0]), "NaN").replace(str(DB[4]), "").replace(str(DB[9]), "9.91e37"))
    np.testing.assert_array_equal(measurements.states, np.delete(STATES, [0, 4, 9], axis=0))
    assert "3 of 24 rows lack a reading" in caplog.text


def test_positions_are_told_apart_by_a_column(read):
    near, far = read(table("pattern,x_m,power_db", "{bits},1,{db}\n{bits},2.5,{up}"), by="x_m")
    assert (near.position, far.position) == ({"x_m": 1}, {"x_m": 2.5})
    assert_clean(near)


def codebook(tmp_path, text, surface=SURFACE):
    (tmp_path / "p.txt").write_text(text)
    return read_codebook(tmp_path / "p.txt", surface).states


BOOKS = [
    *(table("", row) for row in ("{hex:04x}", "{i};0x{hex:04x}", "{bits}", "{cells}", "{i},{cells}", "{spaced}")),
    *(table(head, "{cells}") for head in (ELEMENTS, ",".join(map(str, range(16))), "Beams for Monday")),
    table("name,hex", "beam {i},{hex:04x}"),
    POWERS[0],
]


@pytest.mark.parametrize("text", BOOKS, ids=lambda text: text[:30])
def test_every_form_of_a_codebook_reads_alike(tmp_path, text):
    np.testing.assert_array_equal(codebook(tmp_path, text), STATES)


@pytest.mark.parametrize("text", ["0x1b4", "1b4", "012310", "000110110100", "0,1,2,3,1,0", "00,01,10\n11,01,00"])
def test_one_pattern_of_two_bits(tmp_path, text):
    surface = Surface((2, 3), np.ones(4), np.zeros(6, bool))
    assert codebook(tmp_path, text, surface).tolist() == [[0, 1, 2, 3, 1, 0]]


@pytest.mark.parametrize(
    "names",
    [
        ["-30", "-7.5", "-5", "0", "2.25", "2.5", "+10"],
        ["az_-20", "az_-10", "az_-2.5"],
        ["az-20", "az-5", "az0", "az5"],
        ["beam-1", "beam-2", "beam-10"],
        ["steer_m20", "steer_m5", "steer_0", "steer_p5"],
        ["az-10_el-5", "az-10_el5", "az10_el-5", "az10_el5"],
    ],
)
def test_a_folder_is_scanned_in_the_order_of_its_angles(tmp_path, names):
    for name in names:
        np.savetxt(tmp_path / f"{name}.csv", STATES[0].reshape(4, 4), "%d", ",")
    assert read_codebook(tmp_path, SURFACE).labels["name"] == [f"{name}.csv" for name in names]


def damaged(text, rng):
    """The text with one line damaged."""
    lines = text.split("\n")
    index = rng.integers(len(lines) - 1)
    place = rng.integers(len(lines[index]) + 1)
    before, after = lines[index][:place], lines[index][place:]
    junk = rng.choice([*',;\t "#-.x\0', "nan", "1e999", "9" * 400, "\N{SUPERSCRIPT TWO}"])
    lines[index] = rng.choice([before, before + after[1:], before + junk + after, before + junk + after[1:]])
    return "\n".join(lines)


def assert_all_but_one_row(found, clean):
    """Damage may make another valid row, or lose its own, but the others must stay as they were."""
    assert len(clean) - 1 <= len(found) <= len(clean) + 1
    assert len({row.tobytes() for row in clean} - {row.tobytes() for row in found}) <= 1


@pytest.mark.slow
def test_a_damaged_table_keeps_its_other_rows_or_is_refused(read):
    rng = np.random.default_rng(1)
    accepted = 0
    for text in POWERS:
        clean = read(text, layout=SURFACE)
        for _ in range(25):
            with suppress(InputError):
                found = read(damaged(text, rng), layout=SURFACE)
                assert_all_but_one_row(*(np.hstack([each.states, each.readings["link"]]) for each in (found, clean)))
                accepted += 1
    assert accepted > 50


@pytest.mark.slow
def test_a_damaged_codebook_keeps_its_other_rows_or_is_refused(tmp_path):
    rng = np.random.default_rng(2)
    accepted = 0
    for text in BOOKS:
        for _ in range(25):
            with suppress(InputError):
                assert_all_but_one_row(codebook(tmp_path, damaged(text, rng)), STATES.astype(np.uint8))
                accepted += 1
    assert accepted > 20


@pytest.mark.parametrize("name", ["t.npz", "t.mat"])
def test_damaged_arrays_are_read_or_refused(read, tmp_path, name):
    rng = np.random.default_rng(3)
    read({"states": STATES.astype(np.uint8), "power_dbm": DB}, name)
    whole = (tmp_path / name).read_bytes()
    refused = 0
    for _ in range(150):
        data = bytearray(whole[: rng.integers(len(whole))] if rng.random() < 0.2 else whole) + b"\0"
        data[rng.integers(len(data))] = rng.integers(256)
        try:
            assert np.isfinite(read(bytes(data[:-1]), name).readings["link"]).all()
        except InputError:
            refused += 1
    assert refused > 30
