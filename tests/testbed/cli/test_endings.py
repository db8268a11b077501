"""However a command ends, it prints what it had found, and a write error names its file."""

import signal
import sys
from contextlib import contextmanager

import pytest
import typer

from controller import InputError
from testbed.cli import calibrate, compare, run, scan
from testbed.experiments.calibrate import calibration
from testbed.experiments.loop.solving import Solver

SMALL = ["topology=link", "surface.rows=4", "surface.columns=4", "scene.noise_dbm=-131", "scene.coherence_ms=inf"]


@contextmanager
def files_up_to(size_bytes):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of a file")
@pytest.mark.parametrize(
    ("command", "options", "found", "file"),
    [
        (run.command, {"cycles": 0}, "Rate bound", r"channels\.h5|cycles\.jsonl"),
        (scan.command, {"codebook": "random", "count": 300}, "patterns", r"scan\.\w+"),
        (compare.command, {"settings": [*SMALL, "solver.bits=1,2"]}, "dB over bits 1", r"compare\.\w+"),
        (calibrate.command, {}, "Every element responds", r"out\.png"),
    ],
    ids=["run", "scan", "compare", "calibrate"],
)
def test_a_full_disk(command, options, found, file, tmp_path, capsys, monkeypatch):
    # Under the limit, Python would store half of a module's bytecode, and fail to import it ever after.
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    run.command(cycles=1, settings=SMALL)  # the kernels must be in their cache too
    capsys.readouterr()
    import matplotlib.figure  # noqa: F401 (its first import writes a cache of fonts)

    with pytest.raises(OSError, match=rf"({file}): File too large.*free some space"), files_up_to(20_000):
        command(out=tmp_path / "out.csv", **{"settings": SMALL} | options)
    assert found in capsys.readouterr().out


@pytest.mark.parametrize(("error", "raised"), [(InputError("mine:solver failed"), InputError), (KeyError(), KeyError)])
def test_a_run_that_an_error_ends_prints_its_summary(error, raised, monkeypatch, capsys):
    solve, left = Solver.solve, iter(range(3))

    def failing(*arguments):
        if next(left, None) is None:
            raise error
        return solve(*arguments)

    monkeypatch.setattr(Solver, "solve", failing)
    with pytest.raises(raised):
        run.command(settings=SMALL, repeatable=True)
    assert "Rate bound" in capsys.readouterr().out


@pytest.mark.slow
def test_an_interrupted_calibration_gives_the_states_that_it_had_measured(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(calibration, "find_dead", lambda *_: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        calibrate.command(tmp_path / "states.csv", settings=SMALL)
    assert "State 3:" in capsys.readouterr().err


def test_a_file_arrives_or_the_run_says_how_far_it_got(tmp_path, monkeypatch, capsys):
    sent, received = tmp_path / "picture.png", tmp_path / "copy.png"
    sent.write_bytes(b"\x89PNG" + bytes(range(256)) * 200)
    options = {
        "send": sent,
        "receive": received,
        "settings": [*SMALL, "waveform.sample_rate_hz=2e6"],
        "repeatable": True,
    }
    with pytest.raises(OSError, match="ended before"):
        run.command(cycles=1, **options)
    assert "of 51,204 bytes arrived" in capsys.readouterr().out and list(tmp_path.iterdir()) == [sent]
    with monkeypatch.context() as patch, pytest.raises(typer.Exit):
        patch.setattr(Solver, "solve", lambda *_: signal.raise_signal(signal.SIGINT))
        run.command(**options)
    assert "0 of 51,204 bytes arrived" in capsys.readouterr().out
    run.command(**options)
    assert "arrived identical" in capsys.readouterr().out and received.read_bytes() == sent.read_bytes()
    with pytest.raises(InputError, match=r"(?s)--payload takes no file.*--send \S*picture\.png"):
        run.command(sent, payload=True)
