"""The agent: owns one radio, and lends it to one controller at a time."""

import logging
import time
from collections.abc import Callable
from typing import Annotated, Any, Literal

import numpy as np
import zmq
from pydantic import BaseModel, Field, ValidationError

from controller import InputError
from testbed.bench.radio_settings import RadioSettings
from testbed.bench.sections import WaveformSettings
from testbed.devices.radios import wire
from testbed.devices.radios.radio import Incoming, Outgoing, Radio, RadioError, StreamingRadio

OpenRadio = Callable[[RadioSettings, WaveformSettings, str], Radio]
_SinceVersion2 = Literal[
    "interruptions", "start_sending", "write", "unmute", "stop_sending", "start_listening", "read", "stop_listening"
]
_Reply = tuple[dict[str, Any], bytes]
_POLL_MS = 50
_log = logging.getLogger(__name__)


class _Request(BaseModel, allow_inf_nan=False):
    version: int
    call: Literal["open", "transmit", "mute", "set_rx_gain", "capture", "ping", "close"] | _SinceVersion2
    newest_version: int = wire.FIRST_VERSION
    controller: Annotated[str, Field(min_length=1, max_length=64)]
    role: Literal["source", "relay", "destination"] | None = None
    radio: RadioSettings = RadioSettings()
    waveform: WaveformSettings = WaveformSettings()
    gain_db: float | None = None
    count: Annotated[int, Field(ge=1, le=wire.MAX_SAMPLES)] | None = None


class Agent:
    """Opens the radio at `uri` for a controller, and silences and releases it after `quiet_s` without a request."""

    def __init__(self, open_radio: OpenRadio, uri: str, quiet_s: float) -> None:
        if not 0.2 <= quiet_s <= 600:
            raise InputError(f"--quiet-s must be between 0.2 and 600, not {quiet_s}")
        self._open_radio, self._uri, self._quiet_s = open_radio, uri, quiet_s
        self._radio: Radio | None = None
        self._controller = ""
        self._heard_s = 0.0
        self._samples: np.ndarray | None = None
        self._outgoing: Outgoing | None = None
        self._incoming: Incoming | None = None
        self._unsent = np.zeros(0, np.complex64)
        """What was received beyond the largest message."""

    def serve(self, socket: zmq.Socket, running: Callable[[], bool] = lambda: True) -> None:
        """Answers requests on a REP socket."""
        try:
            while running():
                waiting = socket.poll(_POLL_MS)
                if self._radio and time.monotonic() - self._heard_s > self._quiet_s:
                    self._release(f"nothing heard from the controller for {self._quiet_s:g} s")
                if waiting:
                    socket.send(self._answer(socket.recv_multipart()), copy=False)
        finally:
            self._release("the agent is stopping")

    def _answer(self, frames: list[bytes]) -> bytes:
        """In the version of the request."""
        version = wire.FIRST_VERSION
        try:
            header, payload = wire.unpack(frames)
            version = header["version"]
            reply = self._reply(_Request.model_validate(header), payload)
        except ValidationError as error:
            reply = _error("input", "; ".join(f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()))
        except ValueError as error:
            reply = _error("input", str(error))
        except OSError as error:
            reply = _error("radio", str(error))
        return wire.pack(*reply, version)

    def _reply(self, request: _Request, payload: bytes) -> _Reply:
        if self._radio and request.controller != self._controller:
            cure = f"give each role its own agent, or stop the other controller and wait {self._quiet_s:g} s"
            return _error("busy", f"its radio is in use; {cure}")
        try:
            if request.call == "open":
                return self._open(request), b""
            if not self._radio:
                return _error("closed", "it was restarted, or heard nothing for too long and muted its radio")
            return self._perform(self._radio, request, payload)
        finally:
            self._heard_s = time.monotonic()

    def _open(self, request: _Request) -> dict[str, Any]:
        role = _needed("role", request.role)
        self._release("the controller reconnected")
        settings = request.radio.model_copy(update={"uri": self._uri, "key_file": None})
        self._radio, self._controller = self._open_radio(settings, request.waveform, role), request.controller
        _log.info("serving as the %s", role)
        if request.newest_version == wire.FIRST_VERSION:
            return {"quiet_s": self._quiet_s}
        return {
            "quiet_s": self._quiet_s,
            "newest_version": wire.VERSION,
            "stream_limit_hz": self._radio.stream_limit_hz() if isinstance(self._radio, StreamingRadio) else 0,
            "has_interruptions": hasattr(self._radio, "interruptions"),
        }

    def _perform(self, radio: Radio, request: _Request, payload: bytes) -> _Reply:
        match request.call:
            case "transmit":
                if payload:
                    self._samples = wire.decode_samples(payload)
                radio.transmit(_needed("samples", self._samples))
            case "mute":
                radio.mute()
            case "set_rx_gain":
                return {"gain_db": radio.set_rx_gain(_needed("gain_db", request.gain_db))}, b""
            case "capture":
                return {}, wire.encode_samples(radio.capture(_needed("count", request.count))())
            case "interruptions":
                return {"count": int(getattr(radio, "interruptions", int)())}, b""
            case "start_sending":
                self._outgoing = _streaming(radio).start_sending(_needed("count", request.count))
            case "start_listening":
                self._incoming = _streaming(radio).start_listening(_needed("count", request.count))
                self._unsent = self._unsent[:0]
            case "write":
                return self._write(_needed("start_sending first", self._outgoing), payload), b""
            case "unmute":
                _needed("start_sending first", self._outgoing).unmute()
            case "read":
                return self._read(_needed("start_listening first", self._incoming))
            case "stop_sending" if self._outgoing:
                self._outgoing.close()
            case "stop_listening" if self._incoming:
                self._incoming.close()
            case "close":
                self._release("the controller is done")
        return {}, b""

    def _write(self, outgoing: Outgoing, payload: bytes) -> dict[str, Any]:
        if outgoing.backlog_samples() > wire.MAX_SAMPLES:
            raise ValueError(f"over {wire.MAX_SAMPLES} samples wait for the radio; write as fast as it sends")
        outgoing.write(wire.decode_samples(payload))
        return {"backlog_samples": int(outgoing.backlog_samples()), "underflows": int(outgoing.underflows())}

    def _read(self, incoming: Incoming) -> _Reply:
        arrived = self._unsent if len(self._unsent) else incoming.read()
        samples, self._unsent = np.split(arrived, [wire.MAX_SAMPLES])
        return {"overflows": int(incoming.overflows())}, wire.encode_samples(samples) if len(samples) else b""

    def _release(self, reason: str) -> None:
        radio = self._radio
        self._radio = self._samples = self._outgoing = self._incoming = None
        try:
            if radio:
                radio.close()
                _log.info("muted and released the radio: %s", reason)
        except OSError as error:
            _log.error("%s, but the radio could not be muted: %s", reason, error)


def _streaming(radio: Radio) -> StreamingRadio:
    if not isinstance(radio, StreamingRadio):
        raise RadioError("its radio can only loop a buffer")
    return radio


def _needed(name: str, value: Any) -> Any:
    if value is None:
        raise ValueError(f"this call needs {name}")
    return value


def _error(kind: str, message: str) -> _Reply:
    return {"error": kind, "message": message[:2000]}, b""
