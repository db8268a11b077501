"""The driver for radios behind SoapySDR: USRP, LimeSDR, bladeRF, HackRF and others."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from controller import InputError
from testbed.bench.radio_settings import DEFAULT_TX_GAIN_DB, RadioSettings
from testbed.bench.sections import WaveformSettings
from testbed.bench.topology import job_of
from testbed.devices.radios.radio import Incoming, Outgoing, RadioError, WrongRadio
from testbed.devices.radios.soapy_families import Family, family_of, set_hackrf_rx_gain
from testbed.devices.radios.soapy_library import load_modules, load_soapy, parse_uri
from testbed.devices.radios.soapy_streams import Gap, Receiver, Transmitter
from testbed.devices.radios.streams import POLL_S, Listening, Looping, Sending, Stream, check_block, checked_parts
from testbed.devices.radios.worker import IDLE_S, Worker

CAPTURE_ATTEMPTS = 8
MAX_SAMPLES = 2**23
TOP_CODE = 127 / 128  # of an 8-bit ADC, the coarsest. It is scaled to 1, so that clipping shows on every radio
TUNING_ERROR = 2e-6  # of a carrier or a sample rate: far less than two crystals differ by
GAIN_ERROR_DB = 1.0
LOOP_BLOCK_S = 0.004  # a loop is fed at least so much at a time, which spares the interpreter

Result = TypeVar("Result")
_log = logging.getLogger(__name__)


class SoapyRadio:
    """A `Radio` and a `StreamingRadio`."""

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
        self._family = Family()
        self._sending: Looping | Sending | None = None
        self._listening: Listening | None = None
        self._rx_gain_db = settings.rx_gain_db
        self._breaks = 0
        """Interruptions of looped transmissions, as far as they have been looked for."""
        self._underflows_seen = 0
        self._lead_s = 0.0
        self._only_mute = only_mute
        self._may_transmit = False
        self._worker = Worker(self._name, self._poll_flags, lambda: POLL_S if self._sending else IDLE_S)
        try:
            self._submit(lambda: None)()
        except BaseException:
            self.close()
            raise

    def transmit(self, samples: np.ndarray) -> None:
        if not len(samples):
            raise ValueError("transmit at least one sample")
        looped = _for_dac(samples)
        self._submit(lambda: self._transmit(looped))()

    def interruptions(self) -> int:
        """How often a transmission has broken off. A capture of it is void if this grew meanwhile."""
        return self._submit(self._count_interruptions)()

    def mute(self) -> None:
        self._submit(self._mute)()

    def set_rx_gain(self, gain_db: float) -> float:
        return self._submit(lambda: self._set_rx_gain(gain_db))()

    def capture(self, count: int) -> Callable[[], np.ndarray]:
        if not 0 < count <= MAX_SAMPLES:
            raise ValueError(f"capture 1 to {MAX_SAMPLES} samples, not {count}")
        return self._submit(lambda: self._capture(int(count)))

    def stream_limit_hz(self) -> float:
        """A relay keeps both streams open, so one that is half-duplex can only send bursts."""
        if self._role == "relay" and not self._is_full_duplex:
            return 0.0
        given_hz = self._settings.stream_limit_hz
        return self._family.stream_limit_hz if given_hz is None else given_hz

    def start_sending(self, block_samples: int) -> Outgoing:
        count = check_block(block_samples)
        return self._submit(lambda: self._start_sending(count))()

    def start_listening(self, block_samples: int) -> Incoming:
        """The samples come in the radio's own packets, whatever the block."""
        check_block(block_samples)
        return self._submit(self._start_listening)()

    def close(self) -> None:
        """Raises RadioError only if the radio was transmitting and can no longer be told to stop."""
        self._worker.close(self._close)

    def _close(self) -> None:
        for _ in range(2):  # the second time over a new connection
            if self._may_transmit:
                with suppress(RadioError):
                    self._perform(self._stop_sending)
        self._hang_up()
        if self.overflows or self._breaks:
            counts = self._name, self.overflows, self._breaks
            _log.warning("%s had %d overflows and %d underflows; the captures they spoilt were taken again", *counts)
        if self._may_transmit:
            raise RadioError(f"{self._name} could not be muted and may still be transmitting; cut its power")

    def _submit(self, job: Callable[[], Result]) -> Callable[[], Result]:
        return self._worker.submit(lambda: self._perform(job))

    def _perform(self, job: Callable[[], Result]) -> Result:
        for stream in (self._sending, self._listening):
            if stream and stream.failure:
                self._hang_up(stream.failure)
                if isinstance(stream, Looping):  # it has no user to tell
                    raise RadioError(stream.failure)
        try:
            if self._device is None:
                try:
                    self._connect()
                except BaseException:
                    self._hang_up()
                    raise
            return job()
        except RuntimeError as error:
            failure = f"{self._name} stopped working ({error}); check its cable and power"
            self._hang_up(failure)
            raise RadioError(failure) from None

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
        self._family = family_of(device)
        self._is_full_duplex = bool(device.getFullDuplex(*self._place("rx")))
        self._has = {way: address.channel < device.getNumChannels(number) for way, number in self._ways.items()}
        if self._has["tx"]:
            self._device.setGain(*self._place("tx"), self._gains_db("tx")[0])
        self._may_transmit = False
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
            part = wanted.strip().lower()  # a HackRF's may be given by its end, and a bladeRF's by its start
            if serial and not (serial.lower().endswith(part) or serial.lower().startswith(part)):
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
            below_top = wanted_db == DEFAULT_TX_GAIN_DB  # the default counts from the top, as on a Pluto
            self._tx_gain_db = max(high_db + wanted_db, low_db) if below_top else self._in_range("tx", wanted_db)
            if below_top and low_db <= wanted_db != self._tx_gain_db and job_of(self._role) != "destination":
                _log.warning(
                    "%s takes the default tx_gain_db, -20, as 20 dB under its top, which is %g on its own scale; "
                    "for -20 on that scale, write -20.1",
                    self._name,
                    self._tx_gain_db,
                )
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
        """Returns once they are on the air."""
        if isinstance(self._sending, Sending):
            raise RadioError(f"{self._name} is sending a stream; close that first")
        if self._sending and np.array_equal(samples, self._sending.samples):
            return
        transmitter = self._open_transmitter()
        block_samples = max(transmitter.packet, round(LOOP_BLOCK_S * self._waveform.sample_rate_hz))
        self._sending = Looping(self._name, samples, block_samples, transmitter.push)
        transmitter.wait_for_air()
        self._count_interruptions()

    def _start_sending(self, block_samples: int) -> Outgoing:
        transmitter = self._open_transmitter()

        def push(block: np.ndarray) -> None:
            transmitter.push(_for_dac(block))

        def turn_up() -> None:
            stream.check()
            self._turn_up()

        self._sending = stream = Sending(
            self._name, block_samples, push, self._release, lambda: self._submit(turn_up)()
        )
        return stream

    def _open_transmitter(self) -> Transmitter:
        if not self._has["tx"]:
            raise InputError(f"{self._name} cannot transmit")
        self._check_duplex(self._listening)
        if self._sending:
            self._stop_sending()
        if not self._transmitter:  # only now, because some radios radiate as long as the stream exists
            self._transmitter = Transmitter(*self._stream_arguments())
            self._transmitter.lead_s = max(self._transmitter.lead_s, self._lead_s)
        self._underflows_seen = self._transmitter.underflows
        self._turn_up()
        return self._transmitter

    def _turn_up(self) -> None:
        self._may_transmit = True
        if abs((found_db := self._set_gain("tx", self._tx_gain_db)) - self._tx_gain_db) > GAIN_ERROR_DB:
            raise RuntimeError(f"its transmit gain reads {found_db:g} dB, not {self._tx_gain_db:g}")

    def _count_interruptions(self) -> int:
        if isinstance(self._sending, Looping) and self._transmitter:
            self._sending.check()
            if self._has_underflowed():
                self._breaks += 1
                self._transmitter.lengthen_queue()
                self._transmitter.wait_for_air()  # so that whoever captures again finds the samples back on the air
        return self._breaks

    def _poll_flags(self) -> None:
        """An error ends the stream, and that tells its user."""
        if isinstance(stream := self._sending, Sending):
            try:
                stream.flags += self._has_underflowed()
            except RuntimeError as error:
                stream.stop(f"{self._name} stopped working ({error}); check its cable and power")

    def _has_underflowed(self) -> bool:
        """Since this was last asked."""
        assert self._transmitter
        seen, self._underflows_seen = self._underflows_seen, self._transmitter.check()
        return self._underflows_seen != seen

    def _mute(self) -> None:
        """A stream that its user writes goes on, at the least gain."""
        if isinstance(self._sending, Sending):
            self._turn_down()
        else:
            self._stop_sending()

    def _turn_down(self) -> None:
        if self._has["tx"]:
            self._device.setGain(*self._place("tx"), self._gains_db("tx")[0])

    def _stop_sending(self) -> None:
        self._turn_down()
        if self._sending:
            self._sending.stop()
            self._sending.join()
        if transmitter := self._transmitter:
            transmitter.stop(drain=not self._family.closes_to_mute)
            if isinstance(self._sending, Looping):
                self._breaks += self._has_underflowed()
                self._lead_s = transmitter.lead_s
            if self._family.closes_to_mute:
                self._transmitter = None
                self._device.closeStream(transmitter.stream)
        self._sending = None
        self._may_transmit = False
        if self._family.has_shared_amplifier and self._rx_gain_db is not None and not self._only_mute:
            self._set_rx_gain(self._rx_gain_db)  # turning the transmitter down has switched it off

    def _set_rx_gain(self, gain_db: float) -> float:
        place, gain_db = self._place("rx"), float(np.clip(gain_db, *self._gains_db("rx")))
        if self._family.has_shared_amplifier:
            tx_gain_db = self._device.getGain(*self._place("tx"))
            set_hackrf_rx_gain(self._device, place, gain_db)
            if self._sending:
                self._set_gain("tx", tx_gain_db)
        else:
            self._device.setGain(*place, gain_db)
        self._rx_gain_db = self._device.getGain(*place)
        return self._rx_gain_db

    def _capture(self, count: int) -> np.ndarray:
        if self._listening:
            raise RadioError(f"{self._name} is listening to a stream; close that first")
        receiver = self._open_receiver()
        for _ in range(CAPTURE_ATTEMPTS):
            try:
                return _from_adc(receiver.capture(count))
            except Gap:
                self.overflows += 1
        raise RadioError(
            f"{self._name} lost samples (overflow) in {CAPTURE_ATTEMPTS} captures in a row; lower "
            "waveform.sample_rate_hz, give it a USB port of its own, or stop other programs"
        )

    def _start_listening(self) -> Incoming:
        self._stop_listening()
        receiver = self._open_receiver()

        def pull() -> np.ndarray | None:
            try:
                return _from_adc(receiver.read())
            except Gap:
                return None

        receiver.start()
        self._listening = Listening(self._name, self._waveform.sample_rate_hz, pull, self._release)
        return self._listening

    def _stop_listening(self) -> None:
        if self._listening and self._receiver:
            self._listening.stop()
            self._listening.join()
            self._listening = None
            self._receiver.stop()

    def _open_receiver(self) -> Receiver:
        self._check_duplex(self._sending)
        self._receiver = self._receiver or Receiver(*self._stream_arguments())
        return self._receiver

    def _check_duplex(self, other_way: Stream | None) -> None:
        if other_way and not self._is_full_duplex:
            raise InputError(f"{self._name} is half-duplex, so it cannot send and listen at once; use a second radio")

    def _release(self, stream: Stream) -> None:
        """Ends a stream that its user has closed. One that has failed takes the connection with it."""

        def end() -> None:
            if stream in (self._sending, self._listening):
                if stream.failure:
                    self._hang_up(stream.failure)
                else:
                    self._perform(self._stop_sending if stream is self._sending else self._stop_listening)

        self._worker.submit(end)()

    def _hang_up(self, failure: str | None = None) -> None:
        """Some radios go on sending a carrier until the device itself is closed."""
        for running in filter(None, (self._sending, self._listening)):
            running.stop(failure)
            running.join()
        self._breaks += isinstance(self._sending, Looping)
        if self._transmitter:
            with suppress(RuntimeError):
                self._transmitter.stop(drain=False)
        if self._receiver and self._listening:
            with suppress(RuntimeError):
                self._receiver.stop()
        for stream in [side.stream for side in (self._transmitter, self._receiver) if side]:
            with suppress(RuntimeError):
                self._device.closeStream(stream)
        if self._device is not None:
            with suppress(RuntimeError):
                self._device.close()
        self._device = self._transmitter = self._receiver = self._sending = self._listening = None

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


def _for_dac(samples: np.ndarray) -> np.ndarray:
    """Contiguous complex64, since the library takes a bare address, and within the codes that every DAC has."""
    return np.clip(checked_parts(samples), -TOP_CODE, TOP_CODE).view(np.complex64)


def _from_adc(samples: np.ndarray) -> np.ndarray:
    return np.clip(samples.view(np.float32) / np.float32(TOP_CODE), -1, 1).view(np.complex64)


def silence(order: dict[str, Any], identified: Callable[[str], None] = lambda serial: None) -> None:
    """For `mute` and the watchdog. It tunes nothing."""
    settings, waveform = RadioSettings(**order["radio"]), WaveformSettings(**order["waveform"])
    SoapyRadio(settings, waveform, order["role"], identified, only_mute=True).close()
