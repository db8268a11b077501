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


@pytest.mark.parametrize("in_file", [True, False])
def test_a_grid_is_pushed_to_two_panels_from_a_file_that_names_no_radios(cli, tmp_path, in_file):
    settings, latches = SurfaceSettings(board="open-source-ris", panels=[{}, {"column": 17}]), []
    grid = np.random.default_rng(0).integers(2, size=(16, 32))
    np.savetxt(tmp_path / "grid.csv", grid, "%d", ",")
    with serve_board(settings, WallClock(), lambda patterns, _: latches.append(patterns)) as served:
        left, right = (board.port for board in served.boards)
        ports = [f'port = "{port}", ' * in_file for port in (left, right)]
        panels = f"[{{{ports[0]}row = 1, column = 1}}, {{{ports[1]}row = 1, column = 17}}]"
        (tmp_path / "b.toml").write_text(f'[surface]\nboard = "open-source-ris"\npanels = {panels}')
        options = ["--bench", "b.toml", *["--port", left, "--port", right] * (not in_file)]
        assert f"{left}, {right}: 16 x 32 elements of 1 bit confirmed" in cli("push", "grid.csv", *options).stdout
        assert "for 2 boards" in cli("push", "grid.csv", *options, "--port", left, status=2).stderr
    np.testing.assert_array_equal(latches[-1][0], grid.ravel())


def test_a_missing_port_fails_and_no_port_is_bad_input(cli, tmp_path):
    arguments = ("push", SAMPLES / "states-v1.csv", "--rows", 2, "--columns", 3)
    assert "does not exist" in cli(*arguments, "--port", tmp_path / "nothing", status=1).stderr
    assert "pass --port" in cli(*arguments, status=2).stderr
