import shutil
from pathlib import Path

import numpy as np
import pytest

from firmware_iface.clock import WallClock
from testbed.bench.surface_settings import SurfaceSettings
from testbed.devices.virtual_board import serve_board

SAMPLES = Path(__file__).parent / "samples/surface"


@pytest.mark.parametrize("kind", ["rislink", "open-source-ris", "text"])
def test_a_spreadsheets_grid_is_pushed_and_a_bad_one_is_not(cli, tmp_path, kind):
    settings, latches = SurfaceSettings(board=kind), []
    grid = np.random.default_rng(0).integers(2**settings.bits, size=(settings.rows, settings.columns))

    def save():
        lines = ["Beam 1;;", ";;", *(";".join(map(str, row)) for row in grid), ";;"]
        (tmp_path / "grid.csv").write_bytes("\r\n".join(lines).encode("utf-16"))

    with serve_board(settings, WallClock(), lambda patterns, _: latches.append(patterns)) as served:
        save()
        assert "confirmed in" in cli("push", "grid.csv", "--board", kind, "--port", served.port).stdout
        np.testing.assert_array_equal(latches[-1][0], grid.ravel())
        latches.clear()
        grid[2, 4] = 2**settings.bits
        save()
        done = cli("push", "grid.csv", "--board", kind, "--port", served.port, status=2)
        assert "row 3 (line 5), column 5" in done.stderr
    assert latches == []


def test_the_bench_file_gives_the_geometry_and_the_wiring(cli, tmp_path):
    shutil.copytree(SAMPLES, tmp_path / "lab")
    (tmp_path / "lab/bench.toml").write_text('[surface]\nrows = 2\ncolumns = 3\nwiring_map = "wiring-map-v1.csv"')
    latches = []
    with serve_board(SurfaceSettings(rows=2, columns=3), WallClock(), lambda p, _: latches.append(p)) as served:
        cli("push", "lab/states-v1.csv", "--bench", "lab/bench.toml", "--port", served.port)
    assert latches[-1].tolist() == [[3, 1, 0, 2, 1, 0]]


def test_a_missing_port_fails_and_no_port_is_bad_input(cli, tmp_path):
    arguments = ("push", SAMPLES / "states-v1.csv", "--rows", 2, "--columns", 3)
    assert "does not exist" in cli(*arguments, "--port", tmp_path / "nothing", status=1).stderr
    assert "pass --port" in cli(*arguments, status=2).stderr
