"""RemoteRadio against a real Agent on loopback, with a radio that only takes notes."""

import json
import threading
import time
from contextlib import closing, contextmanager

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from controller import InputError
from testbed.bench.radio_settings import RadioSettings
from testbed.bench.sections import WaveformSettings
from testbed.devices.radios import remote, wire
from testbed.devices.radios.agent import Agent
from testbed.devices.radios.keys import write_keys
from testbed.devices.radios.radio import RadioError
from testbed.devices.radios.remote import RemoteRadio
from testbed.devices.radios.sockets import bound, connected

URI = "ip:127.0.0.1:1"
TONE = 0.5 * np.exp(2j * np.pi * np.arange(64) / 16)
HEARD = (np.arange(-2048, 2048) + 1j * np.arange(2047, -2049, -1)) / 2048


class NotingRadio:
    def __init__(self, *opened_with):
        self.opened_with, self.sending, self.gain_db, self.closed = opened_with, None, None, threading.Event()
        self.before_capture = lambda: None

    def transmit(self, samples):
        self.sending = samples

    def mute(self):
        self.sending = None

    def set_rx_gain(self, gain_db):
        self.gain_db = round(gain_db)
        return self.gain_db

    def capture(self, count):
        self.before_capture()
        return lambda: np.resize(HEARD, count)

    def close(self):
        self.mute()
        self.closed.set()


@contextmanager
def serving(address="tcp://127.0.0.1:0", key_file=None, quiet_s=60):
    """Yields the agent's address and the radios that it has opened."""
    radios, stop = [], threading.Event()

    def open_radio(*arguments):
        radios.append(NotingRadio(*arguments))
        return radios[-1]

    with bound(zmq.REP, address, key_file, maxmsgsize=wire.MAX_MESSAGE_BYTES) as socket:
        address = socket.last_endpoint.decode()
        thread = threading.Thread(
            target=Agent(open_radio, URI, quiet_s).serve, args=(socket, lambda: not stop.is_set())
        )
        thread.start()
        try:
            yield address, radios
        finally:
            stop.set()
            thread.join()


def controlling(address, **keys):
    return closing(RemoteRadio(RadioSettings(uri=address, **keys), WaveformSettings(carrier_hz=5.3e9), "relay"))


def ask(client, payload=b"", **header):
    """The protocol as docs/formats.md gives it."""
    client.send(json.dumps({"version": 1, "controller": "me", **header}).encode() + b"\n" + payload)
    line, _, samples = client.recv().partition(b"\n")
    return json.loads(line), samples


def test_every_call_reaches_the_radio_with_the_controllers_settings():
    with serving() as (address, radios):
        with controlling(address, tx_gain_db=-7, serial="abc") as radio:
            assert radios[0].opened_with == (
                RadioSettings(uri=URI, tx_gain_db=-7, serial="abc"),
                WaveformSettings(carrier_hz=5.3e9),
                "relay",
            )
            assert radio.set_rx_gain(30.4) == 30
            assert np.array_equal(radio.capture(np.int64(4096))(), HEARD)
            radio.transmit(TONE)
            first = radios[0].sending
            assert np.abs(first - TONE).max() < 2**-15
            radio.mute()
            assert radios[0].sending is None
            radio.transmit(TONE)
            assert radios[0].sending is first
            radio.transmit(-TONE)
            assert np.array_equal(radios[0].sending, -first)
        assert radios[0].closed.is_set()
        with pytest.raises(RadioError, match="closed"):
            radio.mute()


def test_two_radios_capture_at_once():
    both = threading.Barrier(2, timeout=5)
    with serving() as (one, first), serving() as (two, second), controlling(one) as a, controlling(two) as b:
        first[0].before_capture = second[0].before_capture = both.wait
        assert [len(wait()) for wait in [a.capture(10), b.capture(20)]] == [10, 20]


@pytest.mark.slow
def test_the_largest_capture_passes_with_keys_and_a_larger_one_is_refused(tmp_path):
    write_keys(key_file := tmp_path / "lab.key")
    with serving(key_file=key_file) as (address, _), controlling(address, key_file=str(key_file)) as radio:
        assert len(radio.capture(wire.MAX_SAMPLES)()) == wire.MAX_SAMPLES
        with pytest.raises(InputError, match="count"):
            radio.capture(wire.MAX_SAMPLES + 1)()


@pytest.mark.parametrize("mine", [None, "other.key"])
def test_a_client_without_the_key_is_refused(tmp_path, mine):
    write_keys(tmp_path / "lab.key")
    write_keys(tmp_path / "other.key")
    with serving(key_file=tmp_path / "lab.key") as (address, radios):
        with pytest.raises(RadioError, match="same key file"):
            controlling(address, key_file=mine and str(tmp_path / mine))
        assert not radios


def test_a_silent_controller_is_muted_and_told_so():
    with serving(quiet_s=0.5) as (address, radios), connected(zmq.REQ, address, rcvtimeo=10_000) as client:
        assert ask(client, call="open", role="source")[0]["quiet_s"] == 0.5
        assert radios[0].closed.wait(10)
        assert ask(client, b"\0\x40\0\xc0" * 2, call="transmit")[0]["error"] == "closed"
        assert radios[0].sending is None


@pytest.mark.slow
def test_a_controller_that_is_only_busy_keeps_its_radio():
    with serving(quiet_s=1.5) as (address, radios), controlling(address) as radio:
        radio.transmit(TONE)
        time.sleep(2)
        assert radios[0].sending is not None


def test_a_second_controller_waits_its_turn():
    with serving() as (address, radios):
        with controlling(address) as radio:
            radio.transmit(TONE)
            with pytest.raises(RadioError, match="in use"):
                controlling(address)
            assert radios[0].sending is not None
        with controlling(address):
            assert len(radios) == 2


def test_after_a_restart_one_call_fails_and_the_settings_come_back():
    with serving() as (address, before):
        radio = RemoteRadio(RadioSettings(uri=address), WaveformSettings(), "relay")
        radio.set_rx_gain(41)
        radio.transmit(TONE)
    assert before[0].sending is None
    with closing(radio), serving(address) as (_, after):
        with pytest.raises(RadioError, match=f"relay's agent at {address}"):
            radio.capture(8)()
        radio.transmit(TONE)
        assert after[0].gain_db == 41 and len(after[0].sending) == len(TONE)


def test_a_stalled_agent_times_out_and_its_late_answer_is_not_taken_for_the_next(monkeypatch):
    resume = threading.Event()
    with serving() as (address, radios), controlling(address) as radio:
        radios[0].before_capture = lambda: resume.wait(10)
        with monkeypatch.context() as patch, pytest.raises(RadioError, match="no answer to capture"):
            patch.setattr(remote, "REPLY_S", 0.1)
            radio.capture(8)()
        resume.set()
        assert len(radio.capture(16)()) == 16


def test_the_radios_own_error_is_passed_on():
    def unplugged():
        raise RadioError("the relay is unplugged")

    with serving() as (address, radios), controlling(address) as radio:
        radios[0].before_capture = unplugged
        with pytest.raises(RadioError, match="unplugged"):
            radio.capture(8)()
        radio.mute()
        assert len(radios) == 1


@pytest.mark.slow
def test_bad_requests_get_an_error_and_the_agent_goes_on():
    values = st.none() | st.integers(-2, 2**23) | st.floats() | st.text(max_size=3) | st.lists(st.just({}), max_size=1)
    calls = st.sampled_from(["transmit", "set_rx_gain", "open", "reboot"])
    with serving() as (address, radios), connected(zmq.REQ, address, rcvtimeo=10_000) as client:
        ask(client, call="open", role="relay", radio={"uri": "usb:9.9.9"})
        assert radios[0].opened_with[0].uri == URI

        @settings(derandomize=True, deadline=None, database=None, max_examples=60)
        @given(calls, st.dictionaries(st.sampled_from(["role", "radio", "waveform", "count"]), values), st.binary())
        def refused(call, fields, junk):
            assert ask(client, b"odd", call=call, **fields)[0]["error"] == "input"
            client.send(junk)
            assert json.loads(client.recv())["error"] == "input"

        refused()
        assert "version 3" in ask(client, call="ping", version=3)[0]["message"]
        assert ask(client, call="capture", count=1)[1] == np.array([-32768, 32752], "<i2").tobytes()


@pytest.mark.parametrize("samples", [[], [1.01], [np.nan], [2j]])
def test_samples_are_never_clipped_in_silence(samples):
    with pytest.raises(ValueError, match="between -1 and 1"):
        wire.encode_samples(np.array(samples))


def test_an_agents_interruptions_reach_the_controller(monkeypatch):
    counts = iter([0, 3])
    with serving() as (address, _), controlling(address) as radio:
        assert (radio.interruptions(), radio.stream_limit_hz()) == (0, 0)
        with pytest.raises(RadioError, match="can only loop a buffer"):
            radio.start_sending(4096)
    monkeypatch.setattr(NotingRadio, "interruptions", lambda radio: next(counts), raising=False)
    with serving() as (address, _), controlling(address) as radio:
        assert [radio.interruptions(), radio.interruptions()] == [0, 3]


def test_a_controller_of_version_1_gets_answers_of_version_1():
    with serving() as (address, _), connected(zmq.REQ, address, rcvtimeo=10_000) as client:
        assert ask(client, call="open", role="source")[0] == {"version": 1, "quiet_s": 60}
        assert ask(client, call="set_rx_gain", gain_db=3)[0] == {"version": 1, "gain_db": 3}
        assert ask(client, call="open", role="source", newest_version=7)[0]["newest_version"] == 2
        assert "needs start_sending" in ask(client, call="write", version=2)[0]["message"]


def test_an_agent_of_version_1_is_told_nothing_that_it_would_refuse():
    heard = []

    def released_agent(socket):
        while not heard or heard[-1]["call"] != "close":
            heard.append(json.loads(socket.recv().partition(b"\n")[0]))
            socket.send(b'{"version": 1, "quiet_s": 60}\n')

    with bound(zmq.REP, "tcp://127.0.0.1:0", rcvtimeo=10_000) as socket:
        (thread := threading.Thread(target=released_agent, args=(socket,))).start()
        with controlling(socket.last_endpoint.decode(), stream_limit_hz=5e6) as radio:
            radio.mute()
            assert (radio.interruptions(), radio.stream_limit_hz()) == (0, 0)
        thread.join()
    assert [(request["version"], request["call"]) for request in heard] == [(1, "open"), (1, "mute"), (1, "close")]
    assert set(heard[0]["radio"]) == {"serial", "tx_gain_db", "rx_gain_db"}
