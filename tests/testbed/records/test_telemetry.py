import json
import math

import numpy as np
import pytest
import zmq

from controller import InputError
from testbed.devices.radios.keys import write_keys
from testbed.records.cycle import TIMED_STAGES, Cycle
from testbed.records.entry import Entry
from testbed.records.telemetry import Publisher, decode, subscribed
from tests.testbed.records import made_up

ANY_PORT = "tcp://127.0.0.1:0"


def first_heard(publisher, socket, cycle):
    """Publishes until the subscription has arrived. Returns the frames."""
    for _ in range(3000):
        publisher.publish(cycle)
        if socket.poll(20):
            return socket.recv_multipart()
    pytest.fail("nothing was heard")


def test_a_plain_subscriber_gets_strict_versioned_json():
    line = made_up.cycle(0).line
    with (
        Publisher(ANY_PORT, made_up.bench(name="=1+1")) as publisher,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        socket.subscribe(b"")
        socket.connect(publisher.address)
        topic, body = first_heard(publisher, socket, Entry(line | {"coherence_s": math.inf}))
    message = json.loads(body, parse_constant=pytest.fail)
    assert (topic, message["version"], message["run"]["name"]) == (b"cycle", 1, "=1+1")
    assert message["line"] == line | {"coherence_s": None}


def test_a_listener_that_stops_reading_loses_messages_and_blocks_nothing():
    cycle = Entry(made_up.cycle(0).line | {"note": "x" * 20_000})
    with Publisher(ANY_PORT, made_up.bench()) as publisher, subscribed(publisher.address) as socket:
        first_heard(publisher, socket, cycle)
        for _ in range(5000):
            publisher.publish(cycle)
        heard = []
        while socket.poll(300):
            heard.append(decode(socket.recv_multipart()).sequence)
    assert 0 < len(heard) < 4000
    assert heard == sorted(set(heard))


def test_only_a_listener_with_the_key_hears(tmp_path):
    write_keys(tmp_path / "lab.key")
    with (
        Publisher(ANY_PORT, made_up.bench(), tmp_path / "lab.key") as publisher,
        subscribed(publisher.address) as without_key,
        subscribed(publisher.address, tmp_path / "lab.key") as with_key,
    ):
        assert decode(first_heard(publisher, with_key, made_up.cycle(3))).line.cycle == 3
        publisher.publish(made_up.cycle(4))
        assert not without_key.poll(300)


def test_a_bad_address_or_a_busy_port_is_named():
    with pytest.raises(InputError, match="tcp://HOST:PORT"), Publisher("5570", made_up.bench()):
        pass
    with (
        Publisher(ANY_PORT, made_up.bench()) as first,
        pytest.raises(OSError, match="free port"),
        Publisher(first.address, made_up.bench()),
    ):
        pass


@pytest.mark.parametrize(
    ("body", "message"),
    [(b'{"version": 2}', "version 2.*upgrade"), (b'{"version": 1}', "not telemetry.*run"), (b"\xff", "not telemetry")],
)
def test_other_messages_are_named(body, message):
    with pytest.raises(ValueError, match=message):
        decode([b"cycle", body])


def test_a_line_is_json_even_if_a_driver_counts_in_numpy():
    cycle = Cycle(0, 0.0, dict.fromkeys(TIMED_STAGES, 0.0), 0.1, "fast", 4, "sweep", data={"underflows": np.int64(5)})
    assert json.loads(json.dumps(cycle.line))["data"] == {"underflows": 5}
