"""A radio on another computer, behind an agent."""

from __future__ import annotations

import queue
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, closing, suppress
from typing import TYPE_CHECKING, Any

import numpy as np
import zmq

from controller import InputError
from testbed.bench.topology import job_of
from testbed.devices.radios import wire
from testbed.devices.radios.radio import RadioError
from testbed.devices.radios.sockets import check_address, connected

if TYPE_CHECKING:  # a watchdog loads this module, and starts three times as fast without these
    from testbed.bench.radio_settings import RadioSettings
    from testbed.bench.sections import WaveformSettings

CONNECT_S = 2.0
REPLY_S = 8.0  # longer than the radio's own timeout, so that its error is the one reported
OPEN_S = 20.0
_SLOWEST_SAMPLES_PER_S = 250e3  # a network of 8 Mbit/s


class RemoteRadio:
    """The `Radio` at the agent `settings.uri`.

    One thread makes the calls in order, so that a capture does not block, and pings the agent between calls, so
    that the agent mutes its radio only if this program or the network has stopped.
    """

    def __init__(self, settings: RadioSettings, waveform: WaveformSettings, role: str, controller: str = "") -> None:
        """`controller` is the name by which the agent knows this program. Left out, it is a random one."""
        self._link = _Link(settings.model_dump(), waveform.model_dump(), role, controller)
        self._sample_rate_hz = waveform.sample_rate_hz
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=f"{role} agent", daemon=True)
        self._thread.start()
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

    def close(self) -> None:
        self._jobs.put(None)
        self._thread.join()

    def _submit(self, job: Callable[[], Any]) -> Callable[[], Any]:
        if not self._thread.is_alive():
            raise self._link.error("it has been closed")
        future: Future = Future()
        self._jobs.put((job, future))
        return future.result

    def _work(self) -> None:
        while True:
            try:
                item = self._jobs.get(timeout=self._link.quiet_s / 5)
            except queue.Empty:
                self._link.ping()
                continue
            if item is None:
                return self._link.close()
            job, future = item
            try:
                future.set_result(job())
            except Exception as error:
                future.set_exception(error)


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
        self._uri, self._key_file, self._role = settings["uri"] or "", settings["key_file"], role
        check_address(self._uri, self._key_file)
        self._controller = controller or secrets.token_hex(8)
        radio = {key: value for key, value in settings.items() if key not in ("uri", "key_file")}
        self._opening = {"call": "open", "role": job_of(role), "radio": radio, "waveform": waveform}
        self._stack = ExitStack()
        self._open = False
        self._unreported: OSError | ValueError | None = None
        self._uploaded: np.ndarray | None = None
        self._rx_gain_db: float | None = None
        self.quiet_s = 1.0

    def open(self) -> None:
        self._connect()
        self.quiet_s = self._exchange(self._opening, b"", OPEN_S)[0]["quiet_s"]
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

    def ping(self) -> None:
        try:
            if self._open:
                self._exchange({"call": "ping"}, b"", CONNECT_S)
        except (OSError, ValueError) as error:
            self._unreported = error

    def close(self) -> None:
        """An agent that does not hear this mutes its radio after `quiet_s`."""
        with suppress(OSError, ValueError):
            if self._open:
                self._exchange({"call": "close"}, b"", CONNECT_S)
        self._hang_up()

    def error(self, problem: str) -> RadioError:
        return RadioError(f"the {self._role}'s agent at {self._uri}: {problem}")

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
            self._socket.send(wire.pack({**request, "controller": self._controller}, payload), zmq.DONTWAIT)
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
        self._hang_up()
        return self.error(problem)

    def _hang_up(self) -> None:
        """Drops whatever is unsent too, so that an old request never reaches the radio."""
        self._open, self._uploaded = False, None
        self._stack.close()
