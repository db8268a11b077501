"""A user's own code that prints or exits must not spoil a command's output or its status."""

import json

import pytest

SMALL = ["--repeatable", "--set", "surface.rows=2", "--set", "surface.columns=2", "--set", "topology=link"]
CHATTY = """
import numpy as np
print("imported")
def estimator(reflections, responses):
    print("estimating")
    return np.linalg.lstsq(np.c_[reflections, np.ones(len(reflections))], responses, rcond=None)[0].T
"""


def test_what_own_code_prints_stays_out_of_the_json(cli, tmp_path):
    (tmp_path / "chatty.py").write_text(CHATTY)
    done = cli("run", *SMALL, "--cycles", 2, "--json", "--set", "loop.estimator=chatty:estimator")
    assert [json.loads(line)["cycle"] for line in done.stdout.splitlines()] == [0, 1]
    assert "imported" in done.stderr and "estimating" in done.stderr


@pytest.mark.parametrize(
    ("code", "message"),
    [("def move(x_m): raise SystemExit(0)", "raised SystemExit at x_m = 1"), ("raise SystemExit(0)", "as a script")],
)
def test_own_code_that_exits_does_not_pass_for_success(cli, tmp_path, code, message):
    (tmp_path / "stage.py").write_text(code)
    (tmp_path / "positions.csv").write_text("x_m\n1\n")
    options = ["--codebook", "random", "--count", 2, "--positions", "positions.csv", "--move", "stage:move"]
    assert message in cli("scan", *SMALL, *options, status=2).stderr
