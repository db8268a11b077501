"""Each cycle as versioned JSON on a ZeroMQ PUB socket. docs/records.md gives the protocol."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Self

import zmq
from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from testbed.devices.radios.sockets import bound, connected
from testbed.records.cycle import Cycle
from testbed.records.entry import Entry
from testbed.records.lines import MAX_LINE_BYTES
from testbed.records.schema import Line, Run, describe_run, first_fault

if TYPE_CHECKING:
    from testbed.bench.file import Bench

VERSION = 1
TOPIC = b"cycle"
QUEUE_MESSAGES = 200
LINGER_MS = 200


class Message(BaseModel):
    """Each message stands alone, so a listener may join at any time."""

    version: int
    sequence: int
    run: Run
    line: Line


class _Versioned(BaseModel):
    version: int


class Publisher:
    """A context manager. A listener that falls QUEUE_MESSAGES behind loses messages; the loop never waits for it."""

    def __init__(self, address: str, bench: "Bench", key_file: str | Path | None = None) -> None:
        self.address = address
        """Once entered, with the port that was taken."""
        self._key_file, self._run = key_file, describe_run(bench).model_dump()
        self._sequence = 0
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        options = {"sndhwm": QUEUE_MESSAGES, "linger": LINGER_MS, "maxmsgsize": 4096}
        self._socket = self._stack.enter_context(bound(zmq.PUB, self.address, self._key_file, **options))
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        return self

    def publish(self, cycle: Cycle | Entry) -> None:
        message = {"version": VERSION, "sequence": self._sequence, "run": self._run, "line": cycle.line}
        self._socket.send_multipart([TOPIC, to_json(message, inf_nan_mode="null")], zmq.NOBLOCK)
        self._sequence += 1

    def __exit__(self, *_: object) -> None:
        self._stack.close()


@contextmanager
def subscribed(address: str, key_file: str | Path | None = None) -> Iterator[zmq.Socket]:
    """A socket whose messages `decode` reads. It waits for a run, and finds the next one when that ends."""
    options = {"rcvhwm": QUEUE_MESSAGES, "maxmsgsize": MAX_LINE_BYTES, "tcp_keepalive": 1, "tcp_keepalive_idle": 10}
    with connected(zmq.SUB, address, key_file, **options) as socket:
        socket.subscribe(TOPIC)
        yield socket


def decode(frames: list[bytes]) -> Message:
    """Raises ValueError, with words for the user, if this is not a cycle in a version that this release reads."""
    try:
        version = _Versioned.model_validate_json(frames[-1]).version
        if version <= VERSION:
            return Message.model_validate_json(frames[-1])
    except ValidationError as error:
        raise ValueError(f"a message was not telemetry from `ris-testbed run` ({first_fault(error)})") from None
    raise ValueError(f"the run sends telemetry version {version} and this release reads up to {VERSION}; upgrade it")
