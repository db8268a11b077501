"""`run` with each emulated Pluto behind its own `agent` process, all on loopback."""

import json
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, contextmanager
from itertools import islice

import pytest
import zmq

from testbed.bench.sections import ROLES
from testbed.bench.template import write_bench
from testbed.devices.emulate import bench_to_emulate, emulate
from testbed.devices.mute import mute_bench
from testbed.devices.radios import wire
from testbed.devices.radios.keys import write_keys
from testbed.devices.radios.sockets import connected
from testbed.experiments.run import open_loop
from tests.testbed.devices.controllers import transmitting
from tests.testbed.emulated import need_libiio
from tests.testbed.experiments.test_plain_link import emulated_loss_db

SMALL = {"surface.rows": 4, "surface.columns": 4, "loop.groups": 16, "loop.deadline_ms": 60_000}


@pytest.fixture
def lab():
    need_libiio()
    with emulate(bench_to_emulate().changed(SMALL)) as lab:
        yield lab


@pytest.fixture
def start(tmp_path):
    """Starts `ris-testbed ARGUMENTS`, which is killed when the test ends or has hung."""

    @contextmanager
    def process(*arguments):
        command = [sys.executable, "-m", "testbed", *map(str, arguments)]
        with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as running:
            watchdog = threading.Timer(300, running.kill)
            watchdog.start()
            try:
                yield running
            finally:
                watchdog.cancel()
                running.kill()

    with ExitStack() as stack:
        yield lambda *arguments: stack.enter_context(process(*arguments))


def address_of(agent):
    line = agent.stdout.readline()
    assert line.startswith("ready")
    return line.split()[-1]


def test_the_loop_carries_on_after_an_agent_is_killed_and_needs_the_key(lab, start, cli, tmp_path):
    def agent(role, address="tcp://127.0.0.1:0"):
        return start("agent", "--uri", lab.servers[role].uri, "--bind", address, "--key-file", "lab.key")

    def first(status):
        return next(line for line in islice(lines, 40) if line["status"] == status)

    write_keys(tmp_path / "lab.key")
    agents = {role: agent(role) for role in ROLES}
    addresses = {role: address_of(agents[role]) for role in ROLES}
    keyless = lab.bench.changed({f"radios.{role}.uri": addresses[role] for role in ROLES})
    write_bench(keyless, tmp_path / "keyless.toml")
    write_bench(keyless.changed({f"radios.{role}.key_file": "lab.key" for role in ROLES}), tmp_path / "bench.toml")

    assert cli("run", "keyless.toml", status=1).stderr.count("same key file") == 3

    run = start("run", "bench.toml", "--cycles", 0, "--json")
    lines = map(json.loads, run.stdout)
    before = first("ok")
    agents["relay"].kill()
    agents["relay"].wait()
    assert f"relay's agent at {addresses['relay']}" in first("failed")["note"]
    address_of(agent("relay", addresses["relay"]))
    after = first("ok")
    for line in (before, after):
        assert line["sum_bits_measured"] > line["sum_bits_baseline"]
    assert after["sum_bits_measured"] == pytest.approx(before["sum_bits_measured"], rel=0.1)


@pytest.mark.parametrize("one_radio", [False, True])
def test_a_plain_link_comes_near_perfect_knowledge(start, one_radio):
    need_libiio()
    with emulate(bench_to_emulate(settings=["topology=link"]), one_radio=one_radio) as link:
        agents = [start("agent", "--uri", one.uri, "--bind", "tcp://127.0.0.1:0") for one in link.servers.values()]
        addresses = [address_of(agent) for agent in agents]
        uris = {"radios.source.uri": addresses[0], "radios.destination.uri": addresses[-1]}
        with open_loop(link.bench.changed(uris | {"loop.groups": 64}), cycles=2) as loop:
            *_, cycle = loop
        assert emulated_loss_db(link, cycle, "source" if one_radio else "destination") < 0.3


def test_a_broadcast_reaches_one_receiver_through_its_agent_and_one_directly(start):
    need_libiio()
    settings = ["topology=broadcast", "receivers=near,far", "solver.objective=min-rate"]
    with emulate(bench_to_emulate(settings=settings).changed(SMALL)) as lab:
        address = address_of(start("agent", "--uri", lab.servers["far"].uri, "--bind", "tcp://127.0.0.1:0"))
        with open_loop(lab.bench.changed({"radios.far.uri": address}), cycles=1) as loop:
            (cycle,) = loop
    assert list(cycle.snr_db) == ["near", "far"]
    assert cycle.value_measured > cycle.value_baseline + 48  # 3 dB on each subcarrier


@pytest.mark.parametrize("ending", ["the controller goes quiet", "the agent is stopped", "the agent is killed"])
def test_the_transmitter_falls_silent(lab, start, ending):
    stopped = ending == "the agent is stopped"
    if stopped and sys.platform == "win32":
        pytest.skip("Windows has no SIGTERM")
    server = lab.servers["source"]
    agent = start(
        "agent", "--uri", server.uri, "--bind", "tcp://127.0.0.1:0", "--quiet-s", 2 if "quiet" in ending else 600
    )
    with connected(zmq.REQ, address_of(agent), rcvtimeo=60_000) as client:
        for call in ("open", "transmit"):
            client.send(wire.pack({"call": call, "controller": "me", "role": "source"}, b"\0\x20\0\0" * 64))
            assert "error" not in json.loads(client.recv())
        assert not server.pluto.silent
        if stopped:
            agent.terminate()
            assert agent.wait(60) == 0
        elif "killed" in ending:
            agent.kill()
        deadline_s = time.monotonic() + 60
        while not server.pluto.silent and time.monotonic() < deadline_s:
            time.sleep(0.05)
        assert server.pluto.silent


def test_a_killed_controllers_radio_is_muted_and_freed_however_patient_its_agent(lab, start, tmp_path):
    server = lab.servers["source"]
    agent = start("agent", "--uri", server.uri, "--bind", "tcp://127.0.0.1:0", "--quiet-s", 600)
    bench = lab.bench.changed({"radios.source.uri": address_of(agent)})
    with transmitting(bench, tmp_path, "source") as controller:
        assert not server.pluto.silent
        controller.kill()
        assert "has now been muted" in controller.stderr.read()
    assert server.pluto.silent
    server.pluto.power_on()
    assert list(mute_bench(bench).values()) == [None] * 3
    assert server.pluto.silent


CLIENT = r"""
import json
import numpy as np
import zmq

keys = json.load(open("lab.key"))
socket = zmq.Context().socket(zmq.REQ)
socket.rcvtimeo, socket.linger = 20_000, 0
socket.curve_serverkey = zmq.curve_public(keys["server_secret"].encode())
socket.curve_secretkey = keys["client_secret"].encode()
socket.curve_publickey = zmq.curve_public(keys["client_secret"].encode())
socket.connect("tcp://127.0.0.1:5560")

def ask(**request):
    socket.send(json.dumps({"version": 1, "controller": "my script", **request}).encode() + b"\n")
    line, _, samples = socket.recv().partition(b"\n")
    if "error" in (reply := json.loads(line)):
        raise OSError(reply["message"])
    return np.frombuffer(samples, "<i2").reshape(-1, 2) @ [1, 1j] / 32768

ask(call="open", role="relay", waveform={"carrier_hz": 2.4e9})
print(len(ask(call="capture", count=4096)), "samples")
ask(call="close")
"""


def test_a_client_written_from_version_1_of_the_protocol_works(lab, start, tmp_path):
    write_keys(tmp_path / "lab.key")
    agent = start("agent", "--uri", lab.servers["relay"].uri, "--bind", "tcp://127.0.0.1:0", "--key-file", "lab.key")
    command = [sys.executable, "-c", CLIENT.replace("tcp://127.0.0.1:5560", address_of(agent))]
    assert subprocess.check_output(command, cwd=tmp_path, text=True, timeout=120) == "4096 samples\n"


def test_a_uri_that_names_no_radio_is_refused_at_once(cli):
    assert "does not name one radio" in cli("agent", "--uri", "pluto", "--bind", "tcp://127.0.0.1:0", status=2).stderr
