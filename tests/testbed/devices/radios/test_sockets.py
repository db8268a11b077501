import os

import pytest
import zmq
from zmq.utils.monitor import recv_monitor_message

from controller import InputError
from testbed.devices.radios.keys import read_keys, write_keys
from testbed.devices.radios.sockets import bound, check_address, connected

ANY_PORT = "tcp://127.0.0.1:0"
# A key file of version 1. These are test keys: the bytes 0 to 31, and 32 to 63.
SAMPLE = """{"format": "ris-testbed keys", "version": 1,
"server_secret": "009c61o!#m2NH?C3>iWS5d]J*6CRx17-skh9337x",
"client_secret": "ar.{NbQB=+c[cR@eg&FcfFLssg=mfIi5%2YjuU>)"}"""


@pytest.fixture
def key_file(tmp_path):
    write_keys(tmp_path / "lab.key")
    return tmp_path / "lab.key"


@pytest.mark.parametrize("opener", [bound, connected])
@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example.invalid"])
def test_beyond_loopback_is_refused_before_any_socket_exists(monkeypatch, opener, host):
    monkeypatch.setattr(zmq, "Context", lambda: pytest.fail("a socket was about to be made"))
    with pytest.raises(InputError, match="needs keys"), opener(zmq.PUB, f"tcp://{host}:5560"):
        pass


def test_keys_allow_any_address_and_loopback_needs_none(key_file):
    assert check_address("tcp://0.0.0.0:5560", key_file) == ("tcp://0.0.0.0:5560", read_keys(key_file))
    assert check_address("tcp://localhost:5560", None) == ("tcp://127.0.0.1:5560", None)


@pytest.mark.parametrize("address", ["", "127.0.0.1:5560", "tcp://127.0.0.1", "tcp://127.0.0.1:70000", "ipc://x"])
def test_a_malformed_address_is_shown_the_form(address):
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        check_address(address, None)


def test_a_port_in_use_is_named():
    with bound(zmq.PUB, ANY_PORT) as first:
        address = first.last_endpoint.decode()
        with pytest.raises(OSError, match=f"cannot listen on {address}"), bound(zmq.PUB, address):
            pass


def test_the_holder_of_the_key_file_gets_in(key_file):
    with bound(zmq.PULL, ANY_PORT, key_file) as server:
        address = server.last_endpoint.decode()
        with connected(zmq.PUSH, address, key_file) as client:
            client.send(b"hello")
            assert server.poll(10_000) and server.recv() == b"hello"


def test_the_servers_public_key_alone_does_not_get_in(key_file):
    with bound(zmq.PULL, ANY_PORT, key_file) as server, zmq.Context() as context, context.socket(zmq.PUSH) as client:
        client.linger = 0
        client.curve_serverkey = read_keys(key_file).server_public
        client.curve_publickey, client.curve_secretkey = zmq.curve_keypair()
        with server.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_SUCCEEDED) as events:
            client.connect(server.last_endpoint.decode())
            client.send(b"hello")
            assert events.poll(10_000)
            assert recv_monitor_message(events)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH
            server.disable_monitor()
        assert not server.poll(50)


def test_the_command_makes_a_private_file_and_never_replaces_one(cli, tmp_path):
    cli("keys")
    keys = read_keys(tmp_path / "lab.key")
    assert os.name == "nt" or (tmp_path / "lab.key").stat().st_mode & 0o777 == 0o600
    assert "exists" in cli("keys", status=2).stderr
    assert read_keys(tmp_path / "lab.key") == keys


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_version_1_opens(tmp_path, encoding):
    (tmp_path / "k").write_text(SAMPLE, encoding, newline="\r\n")
    assert zmq.utils.z85.decode(read_keys(tmp_path / "k").client_secret) == bytes(range(32, 64))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((text, "not a key file") for text in ("", "[]", SAMPLE[:-30], SAMPLE.replace("009c6", ""))),
        (SAMPLE.replace("009c6", "  ,,~"), "not a key file"),
        (SAMPLE.replace('"version": 1', '"version": 2'), "later release"),
    ],
)
def test_a_bad_key_file_is_refused(tmp_path, text, message):
    (tmp_path / "k").write_text(text)
    with pytest.raises(InputError, match=message):
        read_keys(tmp_path / "k")
