"""Shared by all tests. Under CI a skipped test is a failed one."""

import os
import signal

import pytest

from tests.commands import run_command

pytest_plugins = ["tests.browser", "tests.tiers"]

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
# A shell's background job ignores SIGINT, and so would the processes to which the tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def cli(tmp_path):
    """Runs `ris-testbed ARGUMENTS` in tmp_path, checks its exit status, and returns the finished process."""

    def run(*arguments, status=0, timeout=300):
        done = run_command(list(map(str, arguments)), tmp_path, timeout)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr + done.stdout[-2000:]
        return done

    return run


def _fail_skip_in_ci(report):
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped under CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skip_in_ci((yield))
