"""The driver for radios behind SoapySDR: USRP, LimeSDR, bladeRF, HackRF and others."""

import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from controller import InputError
from testbed.bench.radio_settings import DEFAULT_TX_GAIN_DB, RadioSettings
from testbed.bench.sections import WaveformSettings
from testbed.bench.topology import job_of
from testbed.devices.radios.radio import RadioError, WrongRadio
from testbed.devices.radios.soapy_library import load_modules, load_soapy, parse_uri
from testbed.devices.radios.soapy_streams import Gap, Receiver, Transmitter

CAPTURE_ATTEMPTS = 8
MAX_SAMPLES = 2**23
TOP_CODE = 127 / 128  # of an 8-bit ADC, the coarsest. It is scaled to 1, so that clipping shows on every radio
TUNING_ERROR = 2e-6  # of a carrier or a sample rate: far less than two crystals differ by
GAIN_ERROR_DB = 1.0

Result = TypeVar("Result")
_log = logging.getLogger(__name__)


class SoapyRadio:
    """A `Radio`. One thread makes its calls in order, so a capture does not block and Ctrl-C cuts no call short."""

    def __init__(
        self,
        settings: RadioSettings,
        waveform: WaveformSettings,
        role: str,
        identified: Callable[[str], None] = lambda serial: None,
        only_mute: bool = False,
    ) -> None:
        """`identified` gets the serial number before any setting changes, and may raise WrongRadio."""
        self._address = parse_uri(settings.uri or "", role)
        self._soapy = load_soapy()
        self._ways = {"rx": self._soapy.SOAPY_SDR_RX, "tx": self._soapy.SOAPY_SDR_TX}
        self._settings, self._waveform, self._role, self._identified = settings, waveform, role, identified
        self._name = f"the {role} radio at soapy:{','.join(map('='.join, self._address.arguments.items()))}"
        self.serial = settings.serial or ""
        self.overflows = 0
        """Captures that lost samples, and were taken again."""
        self._device: Any = None
        self._transmitter: Transmitter | None = None
        self._receiver: Receiver | None = None
        self._sending: np.ndarray | None = None
        self._rx_gain_db, self._breaks = settings.rx_gain_db, 0
        self._only_mute, self._may_transmit, self._closed = only_mute, False, False
        self._thread = ThreadPoolExecutor(1, f"{role} radio")
        try:
            self._submit(lambda: None)()
        except BaseException:
            self.close()
            raise

    def transmit(self, samples: np.ndarray) -> None:
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)  # the library takes a bare address
        if samples.ndim != 1 or not len(samples) or not np.abs(parts).max() <= 1:
            raise ValueError("transmit one row of samples, with I and Q between -1 and 1")
        self._submit(lambda: self._transmit(np.clip(parts, -TOP_CODE, TOP_CODE).view(np.complex64)))()

    def interruptions(self) -> int:
        """How often a transmission has broken off. A capture of it is void if this grew meanwhile."""
        return self._submit(lambda: self._breaks + (self._transmitter.check() if self._transmitter else 0))()

    def mute(self) -> None:
        self._submit(self._mute)()

    def set_rx_gain(self, gain_db: float) -> float:
        return self._submit(lambda: self._set_rx_gain(gain_db))()

    def capture(self, count: int) -> Callable[[], np.ndarray]:
        if not 0 < count <= MAX_SAMPLES:
            raise ValueError(f"capture 1 to {MAX_SAMPLES} samples, not {count}")
        return self._submit(lambda: self._capture(int(count)))

    def close(self) -> None:
        """Raises RadioError only if the radio was transmitting and can no longer be told to stop."""
        if self._closed:
            return
        with self._thread:
            for _ in range(2):  # the second time over a new connection
                if self._may_transmit:
                    with suppress(RadioError):
                        self.mute()
            self._closed = True
            self._thread.submit(self._hang_up).result()
        if self.overflows or self._breaks:
            counts = self._name, self.overflows, self._breaks
            _log.warning("%s had %d overflows and %d underflows; the captures they spoilt were taken again", *counts)
        if self._may_transmit:
            raise RadioError(f"{self._name} could not be muted and may still be transmitting; cut its power")

    def _submit(self, job: Callable[[], Result]) -> Callable[[], Result]:
        if self._closed:
            raise RadioError(f"{self._name} has been closed")
        return self._thread.submit(self._perform, job).result

    def _perform(self, job: Callable[[], Result]) -> Result:
        try:
            if self._device is None:
                try:
                    self._connect()
                except BaseException:
                    self._hang_up()
                    raise
            return job()
        except RuntimeError as error:
            self._hang_up()
            raise RadioError(f"{self._name} stopped working ({error}); check its cable and power") from None

    def _connect(self) -> None:
        address = self._address
        try:
            load_modules(self._soapy, address.module)
            device = self._device = self._soapy.Device(address.arguments)
        except RuntimeError as error:
            raise RadioError(
                f"{self._name} cannot be opened ({str(error).strip()}); check its power, cable and uri, that no other "
                f"program has it, and that `SoapySDRUtil --info` lists the module {address.arguments['driver']}"
            ) from None
        self._identify(dict(device.getHardwareInfo()))
        self._has = {way: address.channel < device.getNumChannels(number) for way, number in self._ways.items()}
        if self._has["tx"]:
            self._mute()
        if not self._only_mute:
            for way in self._ways:
                if self._has[way]:
                    self._tune(way)
                elif self._role != "agent's" and job_of(self._role) != {"rx": "source", "tx": "destination"}[way]:
                    raise InputError(f"{self._name} has no {way.upper()} channel {address.channel}; check its uri")
            self._set_gains()

    def _identify(self, info: dict[str, str]) -> None:
        """A serial number that matches nothing still reaches the module, which may then open another radio."""
        serial = info.get("serial") or info.get("mboard_serial") or ""
        for wanted in (self.serial, self._address.arguments.get("serial", "")):
            if serial and not serial.lower().endswith(wanted.strip().lower()):  # a HackRF's may be given by its end
                cure = f"check its cable, and uri and serial under [radios.{self._role}]"
                raise WrongRadio(f"{self._name} has the serial number {serial}, not {wanted}; {cure}", serial)
        self.serial = serial or self._address.arguments.get("serial", "")
        self._identified(self.serial)

    def _tune(self, way: str) -> None:
        """Every setting is read back, since a module ignores or clips what it cannot do."""
        device, place, waveform = self._device, self._place(way), self._waveform
        if antenna := self._address.antennas.get(way):
            if antenna not in (antennas := device.listAntennas(*place)):
                raise InputError(f"{self._name} has no {way}_antenna {antenna}; choose from {', '.join(antennas)}")
            device.setAntenna(*place, antenna)
        for key, write, read in (
            ("sample_rate_hz", device.setSampleRate, device.getSampleRate),
            ("carrier_hz", device.setFrequency, device.getFrequency),
        ):
            write(*place, wanted := float(getattr(waveform, key)))
            if not abs((found := read(*place)) / wanted - 1) <= TUNING_ERROR:
                raise InputError(
                    f"{self._name} cannot take waveform.{key} = {wanted:.9g}, and chose {found:.9g}; use one that "
                    "every radio has (`SoapySDRUtil --probe` lists them)"
                )
        rate_hz = waveform.sample_rate_hz
        if wide_enough := [span.minimum() for span in device.getBandwidthRange(*place) if span.maximum() >= rate_hz]:
            device.setBandwidth(*place, max(min(wide_enough), rate_hz))

    def _set_gains(self) -> None:
        if self._has["tx"]:
            wanted_db, (low_db, high_db) = self._settings.tx_gain_db, self._gains_db("tx")
            below_top = wanted_db == DEFAULT_TX_GAIN_DB < low_db
            self._tx_gain_db = max(high_db + wanted_db, low_db) if below_top else self._in_range("tx", wanted_db)
        if self._has["rx"]:
            if self._device.hasGainMode(*self._place("rx")):
                self._device.setGainMode(*self._place("rx"), False)
            if self._rx_gain_db is not None:
                self._set_rx_gain(self._in_range("rx", self._rx_gain_db))

    def _in_range(self, way: str, gain_db: float) -> float:
        low_db, high_db = self._gains_db(way)
        if not low_db <= gain_db <= high_db:
            key = f"radios.{self._role}.{way}_gain_db"
            raise InputError(f"{self._name}: {key} = {gain_db:g} is off this radio's scale, {low_db:g} to {high_db:g}")
        return gain_db

    def _transmit(self, samples: np.ndarray) -> None:
        if self._sending is not None and np.array_equal(samples, self._sending):
            return
        if self._sending is not None:
            self._mute()
        if not self._has["tx"]:
            raise InputError(f"{self._name} cannot transmit")
        if not self._transmitter:  # only now, because some radios radiate as long as the stream exists
            self._transmitter = Transmitter(*self._stream_arguments())
        self._may_transmit, self._sending = True, samples
        if abs((found_db := self._set_gain("tx", self._tx_gain_db)) - self._tx_gain_db) > GAIN_ERROR_DB:
            raise RuntimeError(f"its transmit gain reads {found_db:g} dB, not {self._tx_gain_db:g}")
        self._transmitter.start(samples)

    def _mute(self) -> None:
        if self._has["tx"]:
            self._device.setGain(*self._place("tx"), self._gains_db("tx")[0])
        if self._transmitter:
            self._transmitter.stop()
        self._may_transmit, self._sending = False, None

    def _set_rx_gain(self, gain_db: float) -> float:
        self._rx_gain_db = self._set_gain("rx", float(np.clip(gain_db, *self._gains_db("rx"))))
        return self._rx_gain_db

    def _capture(self, count: int) -> np.ndarray:
        if self._sending is not None and not self._device.getFullDuplex(*self._place("rx")):
            raise InputError(f"{self._name} is half-duplex, so it cannot hear itself; use a second radio")
        self._receiver = self._receiver or Receiver(*self._stream_arguments())
        for _ in range(CAPTURE_ATTEMPTS):
            try:
                parts = self._receiver.capture(count).view(np.float32)
                return np.clip(parts / np.float32(TOP_CODE), -1, 1).view(np.complex64)
            except Gap:
                self.overflows += 1
        raise RadioError(
            f"{self._name} lost samples (overflow) in {CAPTURE_ATTEMPTS} captures in a row; lower "
            "waveform.sample_rate_hz, give it a USB port of its own, or stop other programs"
        )

    def _hang_up(self) -> None:
        """Some radios go on sending a carrier until the device itself is closed."""
        if self._transmitter:
            with suppress(RuntimeError):
                self._transmitter.stop()
            self._breaks += self._transmitter.underflows + (self._sending is not None)
        for stream in [side.stream for side in (self._transmitter, self._receiver) if side]:
            with suppress(RuntimeError):
                self._device.closeStream(stream)
        if self._device is not None:
            with suppress(RuntimeError):
                self._device.close()
        self._device = self._transmitter = self._receiver = self._sending = None

    def _place(self, way: str) -> tuple[int, int]:
        return self._ways[way], self._address.channel

    def _stream_arguments(self) -> tuple[Any, Any, int, float]:
        return self._soapy, self._device, self._address.channel, self._waveform.sample_rate_hz

    def _gains_db(self, way: str) -> tuple[float, float]:
        span = self._device.getGainRange(*self._place(way))
        return span.minimum(), span.maximum()

    def _set_gain(self, way: str, gain_db: float) -> float:
        self._device.setGain(*self._place(way), gain_db)
        return self._device.getGain(*self._place(way))


def silence(order: dict[str, Any], identified: Callable[[str], None] = lambda serial: None) -> None:
    """For `mute` and the watchdog. It tunes nothing."""
    settings, waveform = RadioSettings(**order["radio"]), WaveformSettings(**order["waveform"])
    SoapyRadio(settings, waveform, order["role"], identified, only_mute=True).close()
