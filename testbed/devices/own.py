"""A user's own device, from `python:module:factory`: a radio, or a function that returns a power in dBm."""

import inspect
import math
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from controller import InputError
from controller.plugins import load_function
from testbed.bench.instrument_settings import InstrumentSettings
from testbed.bench.radio_settings import RadioSettings
from testbed.bench.sections import WaveformSettings
from testbed.bench.topology import job_of
from testbed.devices.instruments.instrument import InstrumentError, NoReading, amplitude_of
from testbed.devices.radios.radio import Incoming, Outgoing, RadioError, StreamingRadio
from testbed.devices.radios.worker import Worker

LARGEST_DBM = 200.0
_NEEDED = {"source": ("transmit", "mute"), "relay": ("transmit", "mute", "capture"), "destination": ("capture",)}


def open_own(
    settings: RadioSettings, waveform: WaveformSettings, role: str, instrument: InstrumentSettings
) -> "OwnRadio | PowerFunction":
    """The factory gets as many of (settings, waveform, role) as it takes. One that returns a number is the meter."""
    uri = settings.uri or ""
    factory = _load(uri)
    made = factory(*(arguments := _arguments_of(factory, (settings, waveform, role), uri)))
    if hasattr(made, "capture") or hasattr(made, "transmit"):
        radio = OwnRadio(made, f"the {role} radio at {uri}", settings.stream_limit_hz)
        if missing := [
            name for name in (() if role == "agent's" else _NEEDED[job_of(role)]) if not hasattr(made, name)
        ]:
            radio.close()
            raise InputError(f"{uri} cannot be the {role}: its radio has no method {' or '.join(missing)}")
        radio.mute()
        return radio
    if role == "destination" and (callable(made) or isinstance(made, Real)):
        return PowerFunction(
            made if callable(made) else lambda: factory(*arguments), uri, instrument.noise_dbm, instrument.timeout_ms
        )
    raise InputError(
        f"{uri} returned {made!r:.60}; it must return a radio, or for a plain link's destination a power in dBm or a "
        "function that reads one (see docs/other-gear.md)"
    )


def takes_role(uri: str) -> bool:
    """Whether the factory is told the role. One that cannot be loaded is reported when it is opened."""
    with suppress(InputError):
        return "role" in _arguments_of(_load(uri), ("settings", "waveform", "role"), uri)
    return True


class OwnRadio:
    """Completes a user's radio. It may lack what its role does not need, and `capture` may return the samples."""

    def __init__(self, driver: Any, name: str, stream_limit_hz: float | None = None) -> None:
        self._driver, self._name, self._limit_hz = driver, name, stream_limit_hz

    def transmit(self, samples: np.ndarray) -> None:
        self._driver.transmit(samples)

    def interruptions(self) -> int:
        return self._optional("interruptions") or 0

    def mute(self) -> None:
        self._optional("mute")

    def set_rx_gain(self, gain_db: float) -> float:
        if not hasattr(self._driver, "set_rx_gain"):
            return 0.0
        return float(gain_db if (set_db := self._driver.set_rx_gain(gain_db)) is None else set_db)

    def capture(self, count: int) -> Callable[[], np.ndarray]:
        if not hasattr(self._driver, "capture"):
            raise RadioError(f"{self._name} has no method capture")
        started = self._driver.capture(count)

        def finish() -> np.ndarray:
            samples = np.asarray(started() if callable(started) else started)
            if samples.shape != (count,) or samples.dtype.kind != "c":
                raise RadioError(f"{self._name} gave {samples.shape} of {samples.dtype}, not {count} complex samples")
            return _at_full_scale(samples, self._name)

        return finish

    def stream_limit_hz(self) -> float:
        if not isinstance(self._driver, StreamingRadio):
            return 0.0
        return float(self._driver.stream_limit_hz()) if self._limit_hz is None else self._limit_hz

    def start_sending(self, block_samples: int) -> Outgoing:
        stream = self._streaming().start_sending(block_samples)
        self._check_methods(stream, "start_sending", ("write", "backlog_samples", "underflows", "unmute", "close"))
        return stream

    def start_listening(self, block_samples: int) -> Incoming:
        stream = self._streaming().start_listening(block_samples)
        self._check_methods(stream, "start_listening", ("read", "overflows", "close"))
        return _OwnIncoming(stream, self._name)

    def close(self) -> None:
        try:
            self.mute()
        finally:
            self._optional("close")

    def _streaming(self) -> StreamingRadio:
        if not isinstance(self._driver, StreamingRadio):
            raise RadioError(f"{self._name} needs stream_limit_hz, start_sending and start_listening to stream")
        return self._driver

    def _check_methods(self, stream: object, start: str, needed: tuple[str, ...]) -> None:
        if missing := [name for name in needed if not hasattr(stream, name)]:
            self.mute()
            raise InputError(
                f"{self._name}: what {start} returned has no method {' or '.join(missing)}; add what is missing, or "
                "set the radio's stream_limit_hz to 0 to send data in bursts"
            )

    def _optional(self, method: str) -> Any:
        return getattr(self._driver, method, lambda: None)()


class _OwnIncoming:
    """A user's stream, whose samples are checked as a capture's are."""

    def __init__(self, stream: Incoming, name: str) -> None:
        self._stream = stream
        self._name = name

    def read(self) -> np.ndarray:
        arrived = self._stream.read()
        samples = np.asarray([] if arrived is None else arrived)
        if samples.ndim != 1 or (samples.size and samples.dtype.kind != "c"):
            raise RadioError(f"{self._name} read {samples.shape} of {samples.dtype}, not a row of complex samples")
        return _at_full_scale(samples, self._name)

    def overflows(self) -> int:
        return self._stream.overflows()

    def close(self) -> None:
        self._stream.close()


def _at_full_scale(samples: np.ndarray, name: str) -> np.ndarray:
    if not (peak := np.abs(samples).max(initial=0)) <= 2:
        raise RadioError(f"{name} gave a sample of {peak:g}; scale full scale to 1")
    return samples.astype(np.complex64)


class PowerFunction:
    """An `Instrument`. The function runs in a thread of its own, which is left behind if it hangs."""

    coherent = False

    def __init__(self, function: Callable[[], Any], uri: str, noise_dbm: float, timeout_ms: float = 5000.0) -> None:
        self._function, self._uri, self._noise_dbm, self._timeout_ms = function, uri, noise_dbm, timeout_ms
        self._worker = Worker(uri)

    def read(self) -> np.ndarray:
        reading = self._worker.start(self._function)
        if not wait([reading], self._timeout_ms / 1e3).done:
            self._worker.leave()
            self._worker = Worker(self._uri)
            raise InstrumentError(
                f"{self._uri} has not returned after {self._timeout_ms / 1e3:g} s; check what it waits for, or raise "
                "instrument.timeout_ms"
            )
        power_dbm = reading.result()
        if not (isinstance(power_dbm, Real) and -math.inf <= float(power_dbm) <= LARGEST_DBM):
            error = NoReading if power_dbm is None or isinstance(power_dbm, Real) else InstrumentError
            raise error(f"{self._uri} returned {power_dbm!r:.60}; it must return one power in dBm")
        return amplitude_of(float(power_dbm), self._noise_dbm)

    def close(self) -> None:
        self._worker.leave()
        getattr(self._function, "close", lambda: None)()


def _load(uri: str) -> Callable[..., Any]:
    return load_function(uri, "radio", prefix="python:", keep_folder=True)


def _arguments_of(factory: Callable[..., Any], offered: tuple[Any, ...], uri: str) -> tuple[Any, ...]:
    """Those that it requires, so that a parameter with a default keeps it."""
    for count in range(len(offered) + 1):
        try:
            inspect.signature(factory).bind(*offered[:count])
            return offered[:count]
        except (TypeError, ValueError):
            continue
    raise InputError(f"{uri} must be a function of (settings, waveform, role), or of the first few of them")
