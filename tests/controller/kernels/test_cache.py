import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import controller
from controller.beamforming import fast

SMALL = """from controller.kernels.cache import entry
from controller.kernels.step import STEP
@entry("i8")
def bump(number):
    return number + STEP
"""
USE = """from controller.kernels.cache import is_stored
before = is_stored("bump")
from controller.kernels.small import bump
print(before, bump(1), sum(bump.stats.cache_hits.values()))
"""


def python(code, folder, **variables):
    environment = {name: text for name, text in os.environ.items() if name != "NUMBA_CACHE_DIR" or not variables}
    command = [sys.executable, "-B", "-W", "error", "-c", code]
    return subprocess.check_output(command, cwd=folder, env=environment | variables, text=True).strip()


@pytest.fixture
def use(tmp_path):
    """Runs a one-line kernel in a copy of the package, with its own user's cache."""
    kernels = tmp_path / "controller" / "kernels"
    shutil.copytree(Path(controller.__file__).parent, kernels.parent, ignore=shutil.ignore_patterns("__pycache__"))
    (kernels / "small.py").write_text(SMALL)
    (kernels / "step.py").write_text("STEP = 1")
    return lambda: python(USE, tmp_path, XDG_CACHE_HOME=str(tmp_path / "user"))


def test_a_change_to_any_kernel_file_recompiles(use, tmp_path):
    assert [use(), use()] == ["False 2 0", "True 2 1"]
    (tmp_path / "controller/kernels/step.py").write_text("STEP = 10")
    assert use() == "False 11 0"


def test_a_package_that_cannot_be_written_uses_the_users_cache(use, tmp_path):
    (tmp_path / "controller/kernels/__pycache__").touch()  # unlike permissions, this stops root too
    assert [use(), use()] == ["False 2 0", "True 2 1"]
    assert list(tmp_path.glob("user/ris-testbed/**/*.nbc"))


def test_with_nowhere_to_write_it_still_runs(use, tmp_path):
    (tmp_path / "controller/kernels/__pycache__").touch()
    (tmp_path / "user").touch()
    assert use() == "False 2 0"


def test_a_damaged_cache_is_rebuilt(use, tmp_path):
    use()
    for file in tmp_path.glob("controller/kernels/__pycache__/**/*.nb?"):
        file.write_bytes(file.read_bytes()[:40])
    assert [use()[-3:], use()] == ["2 0", "True 2 1"]


def test_a_warm_start_compiles_nothing_and_imports_little():
    fast.load_kernels()
    code = """import sys
from controller.beamforming import fast
print(fast.is_compiled(), "numba" in sys.modules, end=" ")
import controller, numpy
controller.solve(controller.Channels.from_links(numpy.ones((3, 4, 5))), case=2, bits=2)
print([len(each.stats.cache_misses) for each in fast.load_kernels()], {"scipy.optimize", "cvxpy"} & set(sys.modules))
"""
    assert python(code, Path(controller.__file__).parents[1]) == "True False [0, 0] set()"
