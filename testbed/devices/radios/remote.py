"""A radio on another computer, behind an agent."""

from __future__ import annotations

import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import zmq

from controller import InputError
from testbed.bench.topology import job_of
from testbed.devices.radios import wire
from testbed.devices.radios.radio import Incoming, Outgoing, RadioError
from testbed.devices.radios.sockets import check_address, connected
from testbed.devices.radios.streams import POLL_S, SEND_QUEUE_S, Listening, Sending, Stream, check_block
from testbed.devices.radios.worker import Worker

if TYPE_CHECKING:  # a watchdog loads this module, and starts three times as fast without these
    from testbed.bench.radio_settings import RadioSettings
    from testbed.bench.sections import WaveformSettings

CONNECT_S = 2.0
REPLY_S = 8.0  # longer than the radio's own timeout, so that its error is the one reported
OPEN_S = 20.0
_SLOWEST_SAMPLES_PER_S = 250e3  # a network of 8 Mbit/s
MESSAGE_S = 0.016  # of samples, at most, in one write: one round trip then serves several blocks that are waiting
BACKLOG_POLL_S = 0.004  # while written samples wait at the agent, it is asked this often how many are left
# What an agent is told. One of version 1 refuses any key that it does not know.
_RADIO_KEYS = ("serial", "tx_gain_db", "rx_gain_db")
_WAVEFORM_KEYS = ("carrier_hz", "sample_rate_hz", "fft_size", "subcarriers", "dc_guard", "prefix_samples")

Opened = TypeVar("Opened", bound=Stream)


class RemoteRadio:
    """The `Radio` and `StreamingRadio` at the agent `settings.uri`.

    It pings the agent between calls, so that the agent mutes its radio only if this program or the network has stopped.
    """

    def __init__(self, settings: RadioSettings, waveform: WaveformSettings, role: str, controller: str = "") -> None:
        """`controller` is the name by which the agent knows this program. Left out, it is a random one."""
        self._link = _Link(settings.model_dump(), waveform.model_dump(), role, controller)
        self._sample_rate_hz = waveform.sample_rate_hz
        self._limit_hz = settings.stream_limit_hz
        self._worker = Worker(self._link.name, self._link.ping, self._link.ping_interval_s)
        self._submit = self._worker.submit
        try:
            self._submit(self._link.open)()
        except BaseException:
            self.close()
            raise

    def transmit(self, samples: np.ndarray) -> None:
        self._submit(lambda: self._link.transmit(samples))()

    def mute(self) -> None:
        self._submit(lambda: self._link.call({"call": "mute"}))()

    def set_rx_gain(self, gain_db: float) -> float:
        return self._submit(lambda: self._link.set_rx_gain(gain_db))()

    def capture(self, count: int) -> Callable[[], np.ndarray]:
        wait_s = REPLY_S + count / self._sample_rate_hz + count / _SLOWEST_SAMPLES_PER_S
        request = {"call": "capture", "count": int(count)}
        return self._submit(lambda: wire.decode_samples(self._link.call(request, wait_s=wait_s)[1]))

    def interruptions(self) -> int:
        """An agent of version 1 does not tell."""
        if not self._link.offer.get("has_interruptions"):
            return 0
        return self._submit(lambda: self._link.call({"call": "interruptions"})[0]["count"])()

    def stream_limit_hz(self) -> float:
        """The radio's own. A network that carries less needs `stream_limit_hz` in the bench file."""
        offered_hz = self._link.offer.get("stream_limit_hz", 0)
        return offered_hz if self._limit_hz is None or not offered_hz else self._limit_hz

    def start_sending(self, block_samples: int) -> Outgoing:
        count, rate_hz = check_block(block_samples), self._sample_rate_hz

        def push(samples: np.ndarray) -> None:
            payload, stream = wire.encode_samples(samples), started()
            self._submit(lambda: self._link.write(stream, payload))()
            time.sleep(max(stream.forwarded_samples / rate_hz - SEND_QUEUE_S, 0))  # the rest waits here

        def unmute() -> None:
            self._submit(lambda: self._link.call({"call": "unmute"}))()

        def make() -> Sending:
            most_blocks = max(int(MESSAGE_S * rate_hz / count), 1)
            return Sending(self._link.name, count, push, self._release, unmute, most_blocks)

        started = self._submit(lambda: self._link.start("sending", count, make))
        return started()

    def start_listening(self, block_samples: int) -> Incoming:
        count, rate_hz = check_block(block_samples), self._sample_rate_hz

        def pull() -> np.ndarray:
            time.sleep(min(count / rate_hz / 2, POLL_S))
            return wire.decode_samples(self._submit(lambda: self._link.read(made[0]))()).astype(np.complex64)

        def make() -> Listening:
            made.append(Listening(self._link.name, rate_hz, pull, self._release))
            return made[0]

        made: list[Listening] = []
        return self._submit(lambda: self._link.start("listening", count, make))()

    def close(self) -> None:
        self._worker.close(self._link.close)

    def _release(self, stream: Stream) -> None:
        self._submit(lambda: self._link.stop(stream))()


def silence(order: dict[str, Any], identified: object = None) -> None:
    """Closes the radio in the name of the controller that died. With no such name, opens it first."""
    link = _Link(order["radio"], order["waveform"], order["role"], order["controller"])
    with closing(link):
        if order["controller"]:
            link.release()
        else:
            link.open()


class _Link:
    """One conversation with an agent, begun again after a failure. For one thread."""

    def __init__(self, settings: dict[str, Any], waveform: dict[str, Any], role: str, controller: str) -> None:
        self._uri, self._key_file = settings["uri"] or "", settings["key_file"]
        check_address(self._uri, self._key_file)
        self._controller = controller or secrets.token_hex(8)
        self.name = f"the {role}'s agent at {self._uri}"
        self._opening = {
            "call": "open",
            "newest_version": wire.VERSION,
            "role": job_of(role),
            "radio": {key: settings[key] for key in _RADIO_KEYS},
            "waveform": {key: waveform[key] for key in _WAVEFORM_KEYS},
        }
        self._version = wire.FIRST_VERSION
        self.offer: dict[str, Any] = {"quiet_s": 1.0}
        """The agent's answer to `open`."""
        self.streams: dict[str, Stream] = {}
        """The open ones, under `sending` and `listening`."""
        self._stack = ExitStack()
        self._open = False
        self._unreported: OSError | ValueError | None = None
        self._uploaded: np.ndarray | None = None
        self._rx_gain_db: float | None = None

    def open(self) -> None:
        self._connect()
        self.offer = self._exchange(self._opening, b"", OPEN_S)[0]
        self._version = min(self.offer.get("newest_version", wire.FIRST_VERSION), wire.VERSION)
        if self._rx_gain_db is not None:
            self._exchange({"call": "set_rx_gain", "gain_db": self._rx_gain_db}, b"", REPLY_S)
        self._open = True

    def release(self) -> None:
        """Closes what this controller had opened through another connection."""
        self._connect()
        self._exchange({"call": "close"}, b"", REPLY_S, harmless=("closed", "busy"))

    def call(self, request: dict[str, Any], payload: bytes = b"", wait_s: float = 0) -> tuple[dict[str, Any], bytes]:
        if error := self._unreported:  # the caller may believe that the radio has been transmitting
            self._unreported = None
            raise error
        if not self._open:
            self.open()
        return self._exchange(request, payload, wait_s or REPLY_S)

    def transmit(self, samples: np.ndarray) -> None:
        known = self._uploaded is not None and np.array_equal(samples, self._uploaded)
        payload = b"" if known else wire.encode_samples(samples)
        uploaded, self._uploaded = self._uploaded if known else samples.copy(), None
        self.call({"call": "transmit"}, payload, REPLY_S + len(samples) / _SLOWEST_SAMPLES_PER_S)
        self._uploaded = uploaded

    def set_rx_gain(self, gain_db: float) -> float:
        self._rx_gain_db = float(self.call({"call": "set_rx_gain", "gain_db": float(gain_db)})[0]["gain_db"])
        return self._rx_gain_db

    def start(self, way: str, block_samples: int, make: Callable[[], Opened]) -> Opened:
        """`make` gives the host's end of the stream, once the agent has started its own."""
        if old := self.streams.pop(way, None):
            old.stop()
        if not self._open:
            self.open()
        if not self.offer.get("stream_limit_hz"):
            raise self.error("it can only loop a buffer; to stream, install this release there")
        self.call({"call": f"start_{way}", "count": block_samples})
        self.streams[way] = stream = make()
        return stream

    def stop(self, stream: Stream) -> None:
        for way in [way for way, opened in self.streams.items() if opened is stream]:
            del self.streams[way]
            self._exchange({"call": f"stop_{way}"}, b"", REPLY_S)

    def write(self, stream: Sending, payload: bytes) -> None:
        if stream is self.streams.get("sending"):
            reply = self._exchange({"call": "write"}, payload, REPLY_S)[0]
            stream.forwarded_samples = reply["backlog_samples"]
            stream.flags = reply["underflows"]

    def read(self, stream: Listening) -> bytes:
        if stream is not self.streams.get("listening"):
            return b""
        reply, payload = self._exchange({"call": "read"}, b"", REPLY_S)
        stream.flags = reply["overflows"]
        return payload

    def ping_interval_s(self) -> float:
        interval_s = self.offer["quiet_s"] / 5
        if isinstance(stream := self.streams.get("sending"), Sending):
            return min(interval_s, BACKLOG_POLL_S if stream.forwarded_samples else POLL_S)
        return interval_s

    def ping(self) -> None:
        """An empty write serves as one, and brings the stream's news."""
        stream, streams = self.streams.get("sending"), list(self.streams.values())
        try:
            if isinstance(stream, Sending) and not stream.failure:
                self.write(stream, b"")
            elif self._open:
                self._exchange({"call": "ping"}, b"", CONNECT_S)
        except (OSError, ValueError) as error:
            if stream:
                stream.stop(str(error))
            elif not streams:
                self._unreported = error

    def close(self) -> None:
        """An agent that does not hear this mutes its radio after `quiet_s`."""
        with suppress(OSError, ValueError):
            if self._open:
                self._exchange({"call": "close"}, b"", CONNECT_S)
        self._hang_up()

    def error(self, problem: str) -> RadioError:
        return RadioError(f"{self.name}: {problem}")

    def _connect(self) -> None:
        self._hang_up()
        self._socket = self._stack.enter_context(
            connected(zmq.REQ, self._uri, self._key_file, immediate=1, maxmsgsize=wire.MAX_MESSAGE_BYTES)
        )
        self._dropped = self._stack.enter_context(self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED))
        self._stack.callback(self._socket.disable_monitor)

    def _exchange(
        self, request: dict[str, Any], payload: bytes, wait_s: float, harmless: tuple[str, ...] = ()
    ) -> tuple[dict[str, Any], bytes]:
        cure = "check that `ris-testbed agent` runs there, and that both ends have the same key file"
        self._await(zmq.POLLOUT, CONNECT_S, f"no connection; {cure}")
        try:
            message = wire.pack({**request, "controller": self._controller}, payload, self._version)
            self._socket.send(message, zmq.DONTWAIT)
        except zmq.Again:
            raise self._lost(f"the connection was lost; {cure}") from None
        self._await(zmq.POLLIN, wait_s, f"no answer to {request['call']}; check the agent and the network")
        try:
            reply, samples = wire.unpack(self._socket.recv_multipart())
        except ValueError as error:
            raise self._lost(str(error)) from None
        match reply.get("error"):
            case kind if kind is None or kind in harmless:
                return reply, samples
            case "input":
                raise InputError(str(self.error(reply["message"])))
            case "radio":
                raise self.error(reply["message"])
        raise self._lost(reply["message"])

    def _await(self, event: int, wait_s: float, problem: str) -> None:
        poller = zmq.Poller()
        poller.register(self._socket, event)
        poller.register(self._dropped, zmq.POLLIN)
        if self._socket not in dict(poller.poll(round(wait_s * 1e3))):
            raise self._lost(problem)

    def _lost(self, problem: str) -> RadioError:
        error = self.error(problem)
        self._hang_up(str(error))
        return error

    def _hang_up(self, failure: str | None = None) -> None:
        """Drops whatever is unsent too, so that an old request never reaches the radio."""
        self._open, self._uploaded = False, None
        self._version = wire.FIRST_VERSION
        while self.streams:
            self.streams.popitem()[1].stop(failure)
        self._stack.close()
