"""Each cycle as versioned JSON on a ZeroMQ PUB socket. docs/formats.md gives the protocol."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

import zmq
from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from testbed.devices.radios.sockets import bound, connected
from testbed.records.cycle import Cycle
from testbed.records.entry import Entry
from testbed.records.lines import MAX_LINE_BYTES
from testbed.records.schema import Line, Run, describe_run, first_fault
from testbed.records.summary import Summary, Tally

if TYPE_CHECKING:
    from testbed.bench.file import Bench

VERSION = 1
TOPIC, END_TOPIC = b"cycle", b"end"
QUEUE_MESSAGES = 200
LINGER_MS = 200


class Message(BaseModel):
    """Each message stands alone, so a listener may join at any time."""

    version: int
    sequence: int
    run: Run
    line: Line


class End(BaseModel):
    """A run's last message. Its summary also counts the cycles that a listener missed."""

    version: int
    run: Run
    ended: Literal["finished", "interrupted", "failed"]
    error: str | None
    summary: Summary


class _Versioned(BaseModel):
    version: int


class Publisher:
    """A context manager. A listener that falls QUEUE_MESSAGES behind loses messages; the loop never waits for it."""

    def __init__(
        self, address: str, bench: "Bench", key_file: str | Path | None = None, tally: Tally | None = None
    ) -> None:
        """With the run's `tally`, it also tells the listeners how the run ended."""
        self.address = address
        """Once entered, with the port that was taken."""
        self._key_file = key_file
        self._tally = tally
        self._run = (tally.run if tally else describe_run(bench)).model_dump()
        self._sequence = 0
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        options = {"sndhwm": QUEUE_MESSAGES, "linger": LINGER_MS, "maxmsgsize": 4096}
        self._socket = self._stack.enter_context(bound(zmq.XPUB, self.address, self._key_file, **options))
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        return self

    def publish(self, cycle: Cycle | Entry) -> None:
        message = {"version": VERSION, "sequence": self._sequence, "run": self._run, "line": cycle.line}
        self._socket.send_multipart([TOPIC, to_json(message, inf_nan_mode="null")], zmq.NOBLOCK)
        self._sequence += 1

    def __exit__(self, kind: object = None, error: BaseException | None = None, *_: object) -> None:
        with self._stack:
            if self._tally and self._end_is_wanted():
                ended = "interrupted" if kind is KeyboardInterrupt else "failed" if error else "finished"
                message = {"version": VERSION, "run": self._run, "ended": ended, "error": error and str(error)}
                body = to_json(message | {"summary": self._tally.summary()}, inf_nan_mode="null")
                self._socket.send_multipart([END_TOPIC, body], zmq.NOBLOCK)

    def _end_is_wanted(self) -> bool:
        """Whether anyone has asked for it by name. A listener that takes every topic may expect only cycles."""
        while self._socket.poll(0):
            if self._socket.recv() == b"\x01" + END_TOPIC:
                return True
        return False


@contextmanager
def subscribed(address: str, key_file: str | Path | None = None) -> Iterator[zmq.Socket]:
    """A socket whose messages `decode` reads. It waits for a run, and finds the next one when that ends."""
    options = {"rcvhwm": QUEUE_MESSAGES, "maxmsgsize": MAX_LINE_BYTES, "tcp_keepalive": 1, "tcp_keepalive_idle": 10}
    with connected(zmq.SUB, address, key_file, **options) as socket:
        socket.subscribe(TOPIC)
        socket.subscribe(END_TOPIC)
        yield socket


def decode(frames: list[bytes]) -> Message | End:
    """Raises ValueError, with words for the user, if this is not a message in a version that this release reads."""
    try:
        version = _Versioned.model_validate_json(frames[-1]).version
        if version <= VERSION:
            return (End if frames[0] == END_TOPIC else Message).model_validate_json(frames[-1])
    except ValidationError as error:
        raise ValueError(f"a message was not telemetry from `ris-testbed run` ({first_fault(error)})") from None
    raise ValueError(f"the run sends telemetry version {version} and this release reads up to {VERSION}; upgrade it")
