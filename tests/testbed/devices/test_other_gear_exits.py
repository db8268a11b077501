"""However a run on SoapySDR radios or an analyser fails or ends, nothing is left on the air."""

import signal
import subprocess
import sys

import pytest

from sim.soapy.build import build_module
from testbed.bench.template import write_bench
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.experiments.run import open_loop
from tests.testbed.emulated import need_soapy

SMALL = ["topology=link", "surface.rows=3", "surface.columns=3"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("gear", "number"), [("analyser", signal.SIGTERM), ("soapy", signal.SIGINT)])
def test_a_signal_while_it_sends_leaves_the_source_off(gear, number, tmp_path, monkeypatch):
    need_soapy() if gear == "soapy" else pytest.importorskip("pyvisa_py")
    with emulate(bench_to_emulate(settings=SMALL, gear=gear), gear=gear) as served:
        source = served.servers["source"].radio if gear == "soapy" else served.servers["source"].instrument
        write_bench(served.bench, tmp_path / "bench.toml")
        name, was_on = "listen" if gear == "soapy" else "channel", []
        listen = getattr(served.world, name)

        def interrupt(*arguments):
            if not (was_on or source.silent):
                was_on.append(True)
                process.send_signal(number)
            return listen(*arguments)

        command = [sys.executable, "-m", "testbed", "run", "bench.toml", "--cycles", "1000", "--json"]
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
            assert process.stdout.readline()
            monkeypatch.setattr(served.world, name, interrupt)
            errors = process.communicate(timeout=200)[1].decode()
        assert (process.returncode, was_on, source.silent) == (130, [True], True)
        assert "Traceback" not in errors
        assert "now been muted" not in errors  # by the watchdog


def test_an_instrument_error_costs_only_its_own_cycle():
    pytest.importorskip("pyvisa_py")
    with emulate(bench_to_emulate(settings=SMALL, gear="analyser")) as served, open_loop(served.bench) as loop:
        analyser = served.servers["source"].instrument
        analyser.fault = "error"
        failed = next(loop)
        assert (failed.status, "overload" in failed.note, analyser.silent) == ("failed", True, True)
        analyser.fault = None
        assert next(loop).status == "ok"


@pytest.mark.parametrize(
    ("compiler", "message"), [("no-such-compiler", "need a C\\+\\+ compiler"), ("false", "did not compile")]
)
@pytest.mark.skipif(sys.platform == "win32", reason="the module is not built there")
def test_a_missing_compiler_is_named_with_its_cure(compiler, message, tmp_path, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    with pytest.raises(OSError, match=f"{message}.*libsoapysdr-dev"):
        build_module.__wrapped__("0.8")
