from contextlib import suppress

import numpy as np
import pytest

from controller import InputError
from testbed.bench.calibration_file import read_calibration
from testbed.files.tables import read_grid

CLEAN = "0,1,2\n3,0,1\n"


@pytest.fixture
def read(tmp_path):
    def read(content, shape=(2, 3)):
        (tmp_path / "grid.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_grid(tmp_path / "grid.csv", "state", 0, 3, shape).tolist()

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be")),
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", " ", ", ", " ; ", "   ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n", "\n,,\n")),
        *(title + "\n" + CLEAN for title in ("Beam 30 deg", "Beam,30,", "a,b,c", "# 1,2,3", "sep=,", "2026-01-31")),
        *(title + "\n" + CLEAN for title in ("2026 run,,", "30,,", '"A title, on\ntwo lines",,', "Grid 2 3")),
        "Strahl 30\xb0, links;;\r\n;;\r\n0;1;2\r\n3;0;1\r\n;;\r\n".encode("cp1252"),
        "Beam\t\t\r\n0\t1\t2\r\n3\t0\t1".encode("utf-16"),
        '"0","1","2"\n"3","0","1"',
        "0,0;1,0;2,0\n3,0;0,0;1,0",
        "0.000000000000000000e+00 1.0e+00 2.0e+00\n3.0e+00 0.0e+00 1.0e+00",
        "0,,1,2\n3,,0,1",
        ",,,\n,0,1,2\n,3,0,1",
        ",0,1,2\n0,0,1,2\n1,3,0,1",
    ],
)
def test_a_spreadsheets_grid_reads_like_a_clean_one(read, content):
    assert read(content) == [[0, 1, 2], [3, 0, 1]]


def test_one_row_and_one_column(read):
    assert read("0,1", (1, 2)) == [[0, 1]]
    assert read("title\n0\n1\n", (2, 1)) == [[0], [1]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,1,2\n3,4,1", "row 2, column 2 holds '4'; a state is a whole number from 0 to 3"),
        ("title\n\n0,1,-1\n3,0,1", r"row 1 \(line 3\), column 3 holds '-1'"),
        ("0;1,5;2\n3;0;1", "row 1, column 2 holds '1,5'"),
        ("O,1,2\n3,0,1", "row 1, column 1 holds 'O'"),
        ("#N/A,1,2\n3,0,1", "row 1, column 1 holds '#N/A'"),
        ("0,1,2\n3,nan,1", "row 2, column 2 holds 'nan'"),
        ("0,1,2\n,0,1", "row 2, column 1 is empty"),
        ("0,1,2\n3,0", "row 2, column 3 is missing; the surface has 2 rows of 3"),
        ("0\n3,0,1", "row 1, column 2 is missing"),
        ("0,1,2,3\n3,0,1,2", "row 1, column 4 is beyond the last column"),
        ("0,1,2", "row 2, column 1 is missing"),
        ("0,1,2\n" + CLEAN, "row 3, column 1 is beyond the last row"),
        ("", "holds no numbers"),
        (b"PK\3\4\0\0" + bytes(range(256)), "not a text file"),
    ],
)
def test_a_fault_is_named_by_row_and_column(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.slow
def test_random_text_is_read_or_refused_and_never_crashes(read, tmp_path):
    rng, read_some = np.random.default_rng(0), 0
    pieces = [*'0123,,;\t "#.-\n\n', "1e99", "x", "on", "9" * 400, "\r"]
    for _ in range(1500):
        text = "".join(rng.choice(pieces, rng.integers(12)))
        with suppress(InputError):
            read_some += read(text, (1, 1))[0][0] in range(4)
        (tmp_path / "states.csv").write_text("state,mag_db,phase\n0,0,0\n1,0," + text)
        with suppress(InputError):
            assert np.isfinite(read_calibration(tmp_path / "states.csv", 1e9)).all()
            read_some += 1
    assert read_some > 100
