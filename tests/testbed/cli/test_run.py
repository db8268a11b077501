import json
import os
import signal
import subprocess
import sys
from dataclasses import replace

import pytest

from testbed.experiments.timing import cause_of_miss
from testbed.records.cycle import Cycle

FIELDS = {"cycle", "status", "states", "matching", "stage_s", "cycle_s", "deadline_s", "truth"}
FIELDS |= {f"sum_bits_{kind}" for kind in ("predicted", "measured", "baseline")}
RUN = [sys.executable, "-m", "testbed", "run"]


def lines_of(text):
    return [json.loads(line, parse_constant=pytest.fail) for line in text.splitlines()]


def test_json_lines_match_the_record(cli, tmp_path):
    options = "--cycles", 3, "--case", 2, "--bits", 3, "--coherence-ms", "inf", "--deadline-ms", 9000, "--payload"
    lines = lines_of(cli("run", *options, "--json", "--out", "night").stdout)
    assert lines == lines_of((tmp_path / "night/cycles.jsonl").read_text())
    assert [(line["cycle"], line["status"], line["deadline_s"]) for line in lines] == [(n, "ok", 9) for n in range(3)]
    assert set(lines[0]) >= FIELDS
    assert set(lines[0]["states"][0]) == set(range(8))
    assert sorted(lines[0]["matching"]) == list(range(48))


def test_late_cycles_do_not_fail_a_run(cli):
    text = cli("run", "--cycles", 2, "--deadline-ms", 1, "--method", "relay-only").stdout
    assert "2 late" in text
    assert "over random patterns" in text


def test_a_run_in_which_no_cycle_succeeds_fails(cli, tmp_path):
    (tmp_path / "b.toml").write_text("[scene]\nnoise_dbm = -40")
    assert "doctor" in cli("run", "b.toml", "--cycles", 2, status=1).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["missing.toml"], "missing.toml"), (["--method", "fsat"], "fast"), (["--coherence-ms", "-3"], "coherence_ms")],
)
def test_bad_input_is_refused(cli, arguments, message):
    assert message in cli("run", *arguments, status=2).stderr


def test_dcp_drives_the_loop_on_the_small_bench(cli):
    cli("init", "--preset", "small")
    (line,) = lines_of(cli("run", "bench.toml", "--method", "dcp", "--cycles", 1, "--json").stdout)
    assert (line["status"], line["method"], line["stand_in"]) == ("ok", "dcp", None)
    assert 3.0103 * (line["truth"]["perfect_csi"] - line["truth"]["applied"]) / 4 < 0.7


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_an_endless_run_with_its_summary_and_record(tmp_path, stop):
    command = [*RUN, "--cycles", "0", "--json", "--out", "night"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        first = process.stdout.readline()
        process.send_signal(stop)
        _, errors = process.communicate(timeout=120)
    assert (process.returncode, "Cycle time" in errors, "Traceback" in errors) == (0, True, False)
    assert lines_of((tmp_path / "night/cycles.jsonl").read_text())[0] == json.loads(first)


@pytest.mark.skipif(os.name != "posix", reason="needs a pty")
def test_a_terminal_gets_the_live_view():
    near, far = os.openpty()
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "PYTHONUTF8": "1", "TTY_INTERACTIVE": "1"}
    with (
        subprocess.Popen([*RUN, "--cycles", "2"], stdout=far, stderr=far, env=environment),
        open(near, "rb", 0) as screen,
    ):
        os.close(far)
        shown = b""
        while b"Truth" not in shown:
            shown += screen.read(4096)
    assert all(word in shown.decode(errors="ignore") for word in ("baseline", "deadline", "█"))


def test_timing_passes_a_deadline_that_is_met(cli):
    (result,) = lines_of(cli("timing", "--cycles", 5, "--deadline-ms", 30_000, "--json").stdout)
    assert (result["deadline_s"], result["cycles"], result["missed"], result["times"]) == (30, 5, 0, "modelled")
    assert (
        0 < result["host_s"]["p50"] < result["cycle_s"]["p50"] <= result["cycle_s"]["p99"] <= result["cycle_s"]["max"]
    )
    assert sum(result["histogram"]["counts"]) == 5


def test_timing_fails_dcp_in_scs_and_blames_the_solver(cli):
    text = cli("timing", "--cycles", 5, "--method", "dcp-scs", status=1).stdout
    assert "FAIL: dcp-scs missed the 100 ms deadline" in text
    assert ": solve." in text
    assert "fast stood in for dcp-scs" in text


def test_timing_of_inference_alone(cli):
    options = "--inference", "--subcarriers", 8, "--elements", 32, "--cycles", 20, "--deadline-ms", 1e-6, "--json"
    (result,) = lines_of(cli("timing", *options, status=1).stdout)
    assert (result["missed"], result["elements"], result["blame"]) == (20, 32, {"inference": 20})
    assert "too many" in cli("timing", "--inference", "--elements", 70_000, status=2).stderr


@pytest.mark.parametrize(
    ("sound_s", "solve_s", "changes", "cause"),
    [
        (0.02, 0.01, {}, None),
        (0.02, 0.01, {"held": True}, None),
        (0.02, 0.01, {"stand_in": "fast"}, "solve"),
        (0.02, 0.00, {"held": True, "sum_bits_predicted": None}, "failed"),
        (0.07, 0.04, {"stand_in": "fast"}, "solve"),
        (0.20, 0.02, {"stand_in": "fast"}, "sound"),
        (0.02, 0.30, {}, "solve"),
    ],
)
def test_what_counts_as_a_miss(sound_s, solve_s, changes, cause):
    stage_s = {"sound": sound_s, "estimate": 0, "solve": solve_s, "push": 0}
    cycle = Cycle(0, 0.0, stage_s, 0.1, "dcp", 1, "sweep", states=[[0], [0]], sum_bits_predicted=1.0)
    assert cause_of_miss(replace(cycle, **changes)) == cause
