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
from testbed.devices.radios.radio import Radio

OpenRadio = Callable[[RadioSettings, WaveformSettings, str], Radio]
_POLL_MS = 50
_log = logging.getLogger(__name__)


class _Request(BaseModel, allow_inf_nan=False):
    call: Literal["open", "transmit", "mute", "set_rx_gain", "capture", "ping", "close"]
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
        try:
            header, payload = wire.unpack(frames)
            request = _Request.model_validate(header)
            if self._radio and request.controller != self._controller:
                cure = f"give each role its own agent, or stop the other controller and wait {self._quiet_s:g} s"
                return _error("busy", f"its radio is in use; {cure}")
            try:
                if request.call == "open":
                    return self._open(request)
                if not self._radio:
                    return _error("closed", "it was restarted, or heard nothing for too long and muted its radio")
                return self._perform(self._radio, request, payload)
            finally:
                self._heard_s = time.monotonic()
        except ValidationError as error:
            return _error("input", "; ".join(f"{'.'.join(map(str, e['loc']))}: {e['msg']}" for e in error.errors()))
        except ValueError as error:
            return _error("input", str(error))
        except OSError as error:
            return _error("radio", str(error))

    def _open(self, request: _Request) -> bytes:
        role = _needed("role", request.role)
        self._release("the controller reconnected")
        settings = request.radio.model_copy(update={"uri": self._uri, "key_file": None})
        self._radio, self._controller = self._open_radio(settings, request.waveform, role), request.controller
        _log.info("serving as the %s", role)
        return wire.pack({"quiet_s": self._quiet_s})

    def _perform(self, radio: Radio, request: _Request, payload: bytes) -> bytes:
        match request.call:
            case "transmit":
                if payload:
                    self._samples = wire.decode_samples(payload)
                radio.transmit(_needed("samples", self._samples))
            case "mute":
                radio.mute()
            case "set_rx_gain":
                return wire.pack({"gain_db": radio.set_rx_gain(_needed("gain_db", request.gain_db))})
            case "capture":
                return wire.pack({}, wire.encode_samples(radio.capture(_needed("count", request.count))()))
            case "close":
                self._release("the controller is done")
        return wire.pack({})

    def _release(self, reason: str) -> None:
        radio, self._radio, self._samples = self._radio, None, None
        try:
            if radio:
                radio.close()
                _log.info("muted and released the radio: %s", reason)
        except OSError as error:
            _log.error("%s, but the radio could not be muted: %s", reason, error)


def _needed(name: str, value: Any) -> Any:
    if value is None:
        raise ValueError(f"this call needs {name}")
    return value


def _error(kind: str, message: str) -> bytes:
    return wire.pack({"error": kind, "message": message[:2000]})
