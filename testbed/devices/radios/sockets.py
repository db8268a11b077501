"""ZeroMQ sockets under one rule: beyond loopback, both ends must hold the lab's key file."""

import hmac
import ipaddress
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import zmq
from zmq.utils import z85

from controller import InputError
from testbed.devices.radios.keys import Keys, read_keys

_ADDRESS = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[\w.*-]+):([0-9]{1,5}|\*)")


def check_address(address: str, key_file: str | Path | None) -> tuple[str, Keys | None]:
    """The address as ZeroMQ takes it, and the keys. Opens no socket."""
    match = _ADDRESS.fullmatch(address)
    if not match or int(match[2].replace("*", "0")) > 65535:
        raise InputError(f"{address!r} is not of the form tcp://HOST:PORT, as in tcp://127.0.0.1:5560")
    host = "127.0.0.1" if match[1].lower() == "localhost" else match[1]
    if not key_file and not _is_loopback(host):
        raise InputError(
            f"{address} is beyond loopback, which needs keys; "
            "make a key file with `ris-testbed keys` and give it to both ends, or use 127.0.0.1"
        )
    return f"tcp://{host}:{match[2]}", read_keys(key_file) if key_file else None


@contextmanager
def bound(kind: int, address: str, key_file: str | Path | None = None, **options: int) -> Iterator[zmq.Socket]:
    """A listening socket. With a key file, it admits only clients that hold the same file.

    `options` are socket options, such as sndhwm=10. Port 0 takes a free port; see the socket's `last_endpoint`.
    """
    address, keys = check_address(address, key_file)
    with _socket(kind, address, options) as socket:
        if keys:
            gate = socket.context.socket(zmq.REP)
            gate.bind("inproc://zeromq.zap.01")
            threading.Thread(target=_authenticate, args=(gate, keys), daemon=True).start()
            socket.zap_domain, socket.curve_secretkey, socket.curve_server = b"ris-testbed", keys.server_secret, True
        try:
            socket.bind(address)
        except zmq.ZMQError as error:
            raise OSError(
                f"cannot listen on {address}: {zmq.strerror(error.errno or 0)}; "
                "give a free port on one of this computer's own IP addresses"
            ) from None
        yield socket


@contextmanager
def connected(kind: int, address: str, key_file: str | Path | None = None, **options: int) -> Iterator[zmq.Socket]:
    """A socket that connects, and reconnects, in the background. With a key file it checks the server's key too."""
    address, keys = check_address(address, key_file)
    if "*" in address or address.endswith(":0"):
        raise InputError(f"cannot connect to {address}; give the other computer's address and port")
    with _socket(kind, address, options) as socket:
        if keys:
            socket.curve_serverkey = keys.server_public
            socket.curve_publickey, socket.curve_secretkey = keys.client_public, keys.client_secret
        try:
            socket.connect(address)
        except zmq.ZMQError as error:
            raise InputError(f"cannot connect to {address}: {zmq.strerror(error.errno or 0)}; check the host") from None
        yield socket


@contextmanager
def _socket(kind: int, address: str, options: dict[str, int]) -> Iterator[zmq.Socket]:
    """In a context of its own, because authentication belongs to a context."""
    with zmq.Context() as context, context.socket(kind) as socket:
        for name, value in {"linger": 0, "ipv6": "[" in address, **options}.items():
            setattr(socket, name, value)
        try:
            yield socket
        finally:
            socket.close()
            context.term()  # ends the authenticating thread


def _authenticate(gate: zmq.Socket, keys: Keys) -> None:
    """Answers ZeroMQ's question about each client (RFC 27). pyzmq's own thread needs tornado on Windows."""
    with suppress(zmq.ContextTerminated), gate:
        gate.linger = 0
        while True:
            version, request, _, _, _, mechanism, *key = gate.recv_multipart()
            known = mechanism == b"CURVE" and hmac.compare_digest(key[0], z85.decode(keys.client_public))
            gate.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False
