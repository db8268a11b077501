"""The drivers of SCPI instruments: a network analyser, one that reads a power, and a signal generator."""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

import numpy as np

from controller import InputError
from controller.ofdm.waveform import Waveform
from testbed.bench.instrument_settings import InstrumentSettings
from testbed.bench.radio_settings import RadioSettings
from testbed.bench.sections import WaveformSettings
from testbed.devices.instruments.dialects import GENERATOR, commands_for
from testbed.devices.instruments.instrument import InstrumentError, amplitude_of
from testbed.devices.instruments.port import Port, VisaPort, check_uri
from testbed.devices.instruments.session import OVERRIDE, Session
from testbed.devices.radios.radio import WrongRadio

SLOWEST_SWEEP = 4  # times points over IF bandwidth: a two-port calibration sweeps both ways, and points take settling
SLOWEST_AVERAGE_S = 0.1  # twice what a Keysight U2000 takes for each reading that it averages
LARGEST_S, LARGEST_DBM = 1e4, 200.0  # SCPI writes 9.9e37 for "no value", and swapped bytes give such numbers too


class ScpiDevice:
    """Any of them, identified and with its output off. After a failure it is set up again before its next use."""

    def __init__(
        self,
        radio: RadioSettings,
        waveform: WaveformSettings,
        role: str,
        settings: InstrumentSettings,
        identified: Callable[[str], None] = lambda serial: None,
        connect: Callable[[], Port] | None = None,
    ) -> None:
        """`identified` gets the serial number before any setting changes, and may raise WrongRadio."""
        self.settings, kind = settings, kind_of(role, settings)
        timeout_s = settings.timeout_ms / 1e3
        connect = connect or partial(VisaPort, check_uri(radio.uri or "", role), timeout_s)
        name = (
            f"the {kind.replace('-', ' ')} at {radio.uri}" if radio.uri else f"the simulated {kind.replace('-', ' ')}"
        )
        self._session = session = Session(name, connect, timeout_s)
        self._bins = Waveform(**waveform.model_dump()).bins
        self._spacing_hz = waveform.sample_rate_hz / waveform.fft_size
        self._fields = _fields(waveform, self._bins, settings)
        self._ready = self._may_be_on = False
        try:
            self.identity = session.query("*IDN?")
            self.serial = _serial_in(self.identity)
            if radio.serial is not None and radio.serial.strip().lower() != self.serial.lower():
                cure = f"check uri and serial under [radios.{role}]"
                raise WrongRadio(f"{name} has the serial number {self.serial}, not {radio.serial}; {cure}", self.serial)
            identified(self.serial)
            self._commands = commands_for(kind, self.identity, settings)
            session.error_query = self._commands.error or ""
            session.errors()  # somebody else's
            self._switch(False)
        except BaseException:
            session.close()
            raise

    def set_up(self) -> None:
        if self._ready:
            return
        session, commands, carrier_hz = self._session, self._commands, float(self._fields["carrier_hz"])
        session.errors()
        for command in (*(commands.setup or ()), *(commands.extra or ())):
            session.command(self._filled(command))
        if commands.frequency:  # some instruments clip a frequency without a word
            (found_hz,) = session.numbers(self._filled(commands.frequency), 1)
            if not abs(found_hz - carrier_hz) <= self._spacing_hz / 2:
                raise InputError(
                    f"{session.name} cannot take waveform.carrier_hz = {carrier_hz:.9g}, and chose {found_hz:.9g}; "
                    "keep the whole band inside its range"
                )
        self._ready = True
        if not self._may_be_on:  # setting a power turns some outputs on
            self._switch(False)

    def close(self) -> None:
        """Raises InstrumentError only if the output was on and can no longer be turned off."""
        with closing(self._session):
            for _ in range(2):  # the second time over a new connection
                with suppress(InstrumentError):
                    if self._may_be_on or not self._ready:
                        self._switch(False)
                    return
        if self._may_be_on:
            raise InstrumentError(f"the output of {self._session.name} may still be on; turn it off by hand")

    def _switch(self, on: bool) -> None:
        if command := self._commands.output_on if on else self._commands.output_off:
            self._may_be_on |= on
            if not on and not self._ready:
                self._session.errors()  # those of the failure
            self._session.command(self._filled(command), waits=True)
        self._may_be_on &= on

    def _measure(self, count: int, largest: float, sweep_s: float = 0.0) -> np.ndarray:
        """The numbers of one sweep that begins now."""
        self.set_up()
        session, sweep, read = self._session, self._filled(self._commands.sweep), self._filled(self._commands.read)
        self._ready = False
        if sweep:
            session.query(sweep if "?" in sweep else f"{sweep};*OPC?", sweep_s)
        values = session.numbers(read, count, 0.0 if sweep else sweep_s)
        session.check("` and `".join(filter(None, (sweep, read))))
        if not np.all(np.abs(values) <= largest):
            worst = values[np.argmax(np.abs(values))]
            raise InstrumentError(f"{session.name} answered `{read}` with {worst:.3g}, which is no reading; {OVERRIDE}")
        self._ready = True
        return values

    def _filled(self, command: str | None) -> str:
        return (command or "").format(**self._fields)


class SignalGenerator(ScpiDevice):
    """A `Generator`."""

    def set_output(self, on: bool) -> None:
        if on:
            self.set_up()
        self._switch(on)


class NetworkAnalyser(SignalGenerator):
    """An `Instrument` that is its own `Generator`. It sweeps every FFT bin across the used subcarriers."""

    coherent = True

    def read(self) -> np.ndarray:
        settings, points = self.settings, int(self._fields["points"])
        trace = self._measure(2 * points, LARGEST_S, SLOWEST_SWEEP * points / settings.if_bandwidth_hz).view(complex)
        return trace[self._bins - self._bins[0]] * amplitude_of(settings.power_dbm, settings.noise_dbm)


class PowerReader(ScpiDevice):
    """An `Instrument`: a power meter, or a spectrum analyser's marker on the highest peak."""

    coherent = False

    def read(self) -> np.ndarray:
        averaging_s = SLOWEST_AVERAGE_S * self.settings.averages * (self.settings.kind == "power-meter")
        return amplitude_of(self._measure(1, LARGEST_DBM, averaging_s)[0], self.settings.noise_dbm)


def kind_of(role: str, settings: InstrumentSettings) -> str:
    return GENERATOR if role == "source" and settings.kind != "network-analyser" else settings.kind


def open_scpi(
    radio: RadioSettings,
    waveform: WaveformSettings,
    role: str,
    settings: InstrumentSettings,
    identified: Callable[[str], None] = lambda serial: None,
    connect: Callable[[], Port] | None = None,
) -> ScpiDevice:
    """Set up, and with its output off. `connect` takes the place of PyVISA on a simulated bench."""
    driver = {"network-analyser": NetworkAnalyser, GENERATOR: SignalGenerator}.get(kind_of(role, settings), PowerReader)
    device = driver(radio, waveform, role, settings, identified, connect)
    try:
        device.set_up()
    except BaseException:
        device.close()
        raise
    return device


def silence(order: dict[str, Any], identified: Callable[[str], None] = lambda serial: None) -> None:
    """For `mute` and the watchdog. It changes nothing but the output."""
    radio, waveform = RadioSettings(**order["radio"]), WaveformSettings(**order["waveform"])
    ScpiDevice(radio, waveform, order["role"], InstrumentSettings(**order["instrument"]), identified).close()


def _fields(waveform: WaveformSettings, bins: np.ndarray, settings: InstrumentSettings) -> dict[str, str]:
    start_hz, stop_hz = waveform.carrier_hz + bins[[0, -1]] * waveform.sample_rate_hz / waveform.fft_size
    numbers = {"carrier_hz": waveform.carrier_hz, "start_hz": start_hz, "stop_hz": stop_hz}
    numbers |= {"span_hz": stop_hz - start_hz, "points": bins[-1] - bins[0] + 1}
    numbers |= {
        "power_dbm": settings.power_dbm,
        "if_bandwidth_hz": settings.if_bandwidth_hz,
        "averages": settings.averages,
    }
    return {name: f"{number:.14g}" for name, number in numbers.items()} | {"parameter": settings.parameter}


def _serial_in(identity: str) -> str:
    """The third field. An instrument with no serial number writes 0 there."""
    serial = [*identity.split(","), "", ""][2].strip()
    return serial if serial.strip("0") else ""
