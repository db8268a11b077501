"""The package as users get it: outside the checkout, with a cold compiler cache and no torch."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
pytest.importorskip("hatchling")


def python(*arguments, **options):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def install(source, target):
    python("-m", "pip", "install", "--no-deps", "--no-index", "--no-build-isolation", "--target", target, source)
    return target


def files(site):
    return {path.relative_to(site) for path in site.rglob("*") if "dist-info" not in str(path)}


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The working tree, committed to a repository of its own."""
    if not shutil.which("git"):
        pytest.skip("needs the system package git")
    folder = tmp_path_factory.mktemp("source") / "repository"
    kept = {"controller", "firmware_iface", "sim", "testbed", "models", "pyproject.toml", "README.md", "LICENSE"}
    shutil.copytree(
        ROOT, folder, ignore=lambda at, names: set(names) - kept if Path(at) == ROOT else {"__pycache__"} & set(names)
    )
    for command in ("init", "add .", "-c user.name=test -c user.email=test@localhost commit --no-gpg-sign -m all"):
        subprocess.run(["git", *command.split()], cwd=folder, check=True, capture_output=True)
    return folder


def test_a_wheel_and_a_git_url_install_the_same_working_program(repository, tmp_path):
    python("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, repository)
    site = install(next(tmp_path.glob("*.whl")), tmp_path / "wheel")
    assert files(install(f"git+{repository.as_uri()}", tmp_path / "git")) == files(site)

    (site / "torch.py").write_text("raise ImportError('not installed')")
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": ""}}
    assert python("-c", "import testbed; print(testbed.__file__)", **options).stdout.startswith(str(site))

    def run(*arguments):
        done = python(site / "bin/ris-testbed", "run", "--cycles", 5, "--json", "--repeatable", *arguments, **options)
        lines = [json.loads(line) for line in done.stdout.splitlines()]
        assert [line["status"] for line in lines] == ["ok"] * 5
        assert lines[-1]["sum_bits_measured"] > 2 * lines[-1]["sum_bits_baseline"]
        return done.stderr

    assert "Compiling" in run()
    assert "Compiling" not in run("--method", "learned")
    run("--method", "learned", "--case", 2)
