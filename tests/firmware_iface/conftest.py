import subprocess
from contextlib import ExitStack
from functools import cache, partial

import pytest

from sim.boards.rislink import RislinkTwin
from tests.firmware_iface import benches


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture(scope="session")
def builds(tmp_path_factory):
    @cache
    def build(*settings):
        benches.need(*benches.AVR_PACKAGES)
        folder = tmp_path_factory.mktemp("firmware")
        done = benches.make_firmware(folder, *settings)
        assert (done.returncode, done.stderr) == (0, "")
        return host(), folder / "rislink.elf"

    @cache
    def host():
        path = tmp_path_factory.mktemp("simavr") / "host"
        source = benches.HERE / "simavr_host.c"
        subprocess.run(["gcc", "-O2", "-I/usr/include/simavr", source, "-lsimavr", "-o", path], check=True)
        return path

    return build


@pytest.fixture
def start(builds, stack, tmp_path):
    """Starts a rislink board of the kind "firmware" or "twin"."""

    def start(kind, geometry, optimise="-Os -flto", sweep_latches=400, baud=benches.BAUD):
        if kind == "twin":
            return stack.enter_context(benches.virtual(partial(RislinkTwin, geometry), benches.BAUD))
        host, elf = builds(geometry, baud, optimise)
        return stack.enter_context(benches.avr(host, elf, tmp_path / "events", geometry, sweep_latches))

    return start
