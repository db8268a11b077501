"""The PlutoSDR driver, over pyadi-iio."""

import errno
import logging
import re
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from controller import InputError
from testbed.bench.radio_settings import RadioSettings
from testbed.bench.sections import WaveformSettings
from testbed.bench.topology import job_of
from testbed.devices.radios.pluto_library import check_port_is_understood, load_adi
from testbed.devices.radios.pluto_setup import Channel, Refused, configure
from testbed.devices.radios.pluto_silence import MUTED_DB, cause_of, is_streaming, mute_every_channel
from testbed.devices.radios.pluto_streams import FULL_SCALE, USB_RATE_HZ, Queued, dac_words
from testbed.devices.radios.radio import Incoming, Outgoing, RadioError, WrongRadio
from testbed.devices.radios.streams import POLL_S, Listening, Sending, Stream, check_block, checked_parts
from testbed.devices.radios.worker import IDLE_S, Worker

TIMEOUT_S = 3.0
HEAD_SAMPLES = 256  # dropped from each capture: the FPGA's FIFO may still hold older ones
MAX_SAMPLES = 2**22 - HEAD_SAMPLES  # one contiguous block
SURPLUS_S = 0.001  # capturing this much too long is quicker than a new buffer
FIRST_RX_GAIN_DB = 40.0
SENDING, LISTENING = True, False  # the two directions, as libiio's `output`
FIRST_POLL_S = 0.005  # a new stream's flag is cleared this soon after its first block
_URI = re.compile(r"ip:(?:[\w][\w.-]*|\[[0-9a-fA-F:]+\](?=:))(?::([1-9]\d{0,4}))?|usb:\d+\.\d+\.\d+|local:", re.ASCII)

Result = TypeVar("Result")
_log = logging.getLogger(__name__)


def check_uri(uri: str | None, role: str) -> str:
    """Refuses whatever would make libiio scan, and so pick any radio that it finds."""
    match = _URI.fullmatch(uri or "")
    if not match or int(match[1] or 0) > 65535:
        raise InputError(
            f"the {role} radio's uri {uri or ''!r} does not name one radio; "
            "write ip:HOST, ip:HOST:PORT or usb:BUS.ADDRESS.INTERFACE (`iio_info -s` lists them)"
        )
    if match[1]:
        check_port_is_understood(match[0])
    return match[0]


class PlutoRadio:
    """A `Radio` and a `StreamingRadio`."""

    def __init__(
        self,
        settings: RadioSettings,
        waveform: WaveformSettings,
        role: str,
        identified: Callable[[str], None] = lambda serial: None,
    ) -> None:
        """`identified` gets the serial number before any setting changes, and may raise WrongRadio."""
        self._link = _Link(settings, waveform, role, identified)
        self._worker = Worker(self._link.name, self._link.poll_flags, self._link.poll_interval_s)
        self._limit_hz = USB_RATE_HZ if settings.stream_limit_hz is None else settings.stream_limit_hz
        try:
            self._submit(lambda: None)()
        except BaseException:
            self.close()
            raise
        for caution in self.cautions:
            _log.warning("%s: %s", self._link.name, caution)

    @property
    def serial(self) -> str:
        """The radio's hw_serial. It is empty on firmware that reports none."""
        return self._link.serial or ""

    @property
    def firmware(self) -> str:
        """Its version, such as v0.39. It is empty on firmware that reports none."""
        return self._link.firmware

    @property
    def cautions(self) -> tuple[str, ...]:
        """What works, but less well than the bench file suggests, each with its cure."""
        return self._link.cautions

    def transmit(self, samples: np.ndarray) -> None:
        if samples.ndim != 1 or len(samples) % 2 or not 0 < len(samples) <= MAX_SAMPLES:
            raise ValueError(f"transmit an even number of samples, at most {MAX_SAMPLES}, not {samples.shape}")
        words = dac_words(checked_parts(samples))
        self._link.check_no_stream(SENDING)
        self._submit(lambda: self._link.transmit(words.view(np.complex64)), sets_tx=True)()

    def mute(self) -> None:
        self._submit(self._link.mute, sets_tx=True)()

    def set_tx_gain(self, gain_db: float) -> None:
        self._submit(lambda: self._link.set_tx_gain(gain_db))()

    def set_rx_gain(self, gain_db: float) -> float:
        return self._submit(lambda: self._link.set_rx_gain(gain_db))()

    def capture(self, count: int) -> Callable[[], np.ndarray]:
        if not 0 < count <= MAX_SAMPLES:
            raise ValueError(f"a Pluto captures 1 to {MAX_SAMPLES} contiguous samples, not {count}")
        self._link.check_no_stream(LISTENING)
        return self._submit(lambda: self._link.capture(int(count)))

    def stream_limit_hz(self) -> float:
        return self._limit_hz

    def start_sending(self, block_samples: int) -> Outgoing:
        count = check_block(block_samples)
        return self._submit(lambda: self._link.start_sending(count, self._release, self._unmute), sets_tx=True)()

    def start_listening(self, block_samples: int) -> Incoming:
        count = check_block(block_samples)
        return self._submit(lambda: self._link.start_listening(count, self._release))()

    def close(self) -> None:
        """Raises RadioError only if the radio was transmitting and can no longer be told to stop."""
        self._worker.close(self._link.close)

    def _unmute(self) -> None:
        self._submit(self._link.unmute_stream)()

    def _release(self, stream: Stream) -> None:
        self._worker.submit(lambda: self._link.release(stream))()

    def _submit(self, job: Callable[[], Result], sets_tx: bool = False) -> Callable[[], Result]:
        return self._worker.submit(lambda: self._link.perform(job, sets_tx))


class _Link:
    """One libiio context, rebuilt after any failure. For one thread."""

    def __init__(
        self, settings: RadioSettings, waveform: WaveformSettings, role: str, identified: Callable[[str], None]
    ) -> None:
        self._uri = check_uri(settings.uri, role)
        self.name = f"the {role} radio at {self._uri}"
        self.serial, self.firmware, self._identified = settings.serial, "", identified
        self.cautions: tuple[str, ...] = ()
        self._adi = load_adi()
        self._settings, self._waveform, self._role = settings, waveform, role
        self._sdr: Any = None
        self._uploaded: np.ndarray | None = None
        self._queued: dict[bool, Queued] = {}
        """The open streams, by whether they send."""
        self._is_ours = False
        self._may_transmit = False
        self._only_listens = job_of(role) == "destination"
        self._rx_gain_db = FIRST_RX_GAIN_DB if settings.rx_gain_db is None else settings.rx_gain_db

    def perform(self, job: Callable[[], Result], sets_tx: bool = False, prepare: bool = True) -> Result:
        """A link that broke since the last call is rebuilt at once, unless that would hide a stopped transmission."""
        if failure := next((side.stream.failure for side in self._queued.values() if side.stream.failure), None):
            self._hang_up(failure)
        if self._sdr is not None and (sets_tx or not self._may_transmit):
            start_s = time.monotonic()
            try:
                return self._attempt(job, prepare)
            except RadioError:
                if time.monotonic() - start_s > TIMEOUT_S / 2:  # it is silent, and would be as slow again
                    raise
        return self._attempt(job, prepare)

    def transmit(self, words: np.ndarray) -> None:
        is_first = self._uploaded is None
        self._become_sender()
        if self._uploaded is None or not np.array_equal(words, self._uploaded):
            self._sdr.tx_destroy_buffer()
            self._sdr.tx(words)
            self._uploaded = words
        self._may_transmit = True
        self._tx.write("hardwaregain", self._tx_gain_db)
        if is_first:
            self._tx.expect("hardwaregain", self._tx_gain_db)

    def start_sending(
        self, block_samples: int, release: Callable[[Stream], None], unmute: Callable[[], None]
    ) -> Outgoing:
        self._become_sender()
        self._sdr.tx_destroy_buffer()
        self._uploaded = None
        self._sdr.disable_dds()
        side = self._open_queue(self._sdr._txdac, SENDING, block_samples)
        side.stream = stream = Sending(self.name, block_samples, side.push, release, unmute)
        self._queued[SENDING] = side
        self.unmute_stream()
        return stream

    def unmute_stream(self) -> None:
        if SENDING not in self._queued:
            raise Refused("lost its stream; start it again")
        self._may_transmit = True
        self._tx.write("hardwaregain", self._tx_gain_db)

    def start_listening(self, block_samples: int, release: Callable[[Stream], None]) -> Incoming:
        self._sdr.rx_destroy_buffer()
        side = self._open_queue(self._sdr._rxadc, LISTENING, block_samples)
        side.stream = stream = Listening(self.name, self._waveform.sample_rate_hz, side.pull, release)
        self._queued[LISTENING] = side
        return stream

    def check_no_stream(self, output: bool) -> None:
        """For any thread."""
        side = self._queued.get(output)
        if side and not side.stream.failure:
            raise RadioError(f"{self.name} is {'sending' if output else 'listening to'} a stream; close that first")

    def release(self, stream: Stream) -> None:
        """Ends a stream that its user has closed. One that has failed takes the link with it, and nothing waits."""
        output = next((output for output, side in self._queued.items() if side.stream is stream), None)
        if output is None:
            return
        if stream.failure:
            self._hang_up(stream.failure)
        else:
            self._attempt(lambda: self._end_stream(output), prepare=False)

    def poll_interval_s(self) -> float:
        return min((POLL_S if side.watching else FIRST_POLL_S for side in self._queued.values()), default=IDLE_S)

    def poll_flags(self) -> None:
        """An error ends the streams, and they tell their user."""
        for output in list(self._queued):
            with suppress(RadioError):
                if output in self._queued:
                    self._attempt(self._queued[output].poll, prepare=False)

    def mute(self) -> None:
        self._tx.write("hardwaregain", MUTED_DB)
        self._may_transmit = False

    def set_tx_gain(self, gain_db: float) -> None:
        self._tx_gain_db = self._tx.nearest("hardwaregain", gain_db, f"radios.{self._role}.tx_gain_db")
        self._settings = self._settings.model_copy(update={"tx_gain_db": gain_db})  # for a reconnection

    def set_rx_gain(self, gain_db: float) -> float:
        low, step, high = self._rx_gain_limits
        gain_db = round(min(max(gain_db, low), high) / step) * step
        self._rx.set("hardwaregain", gain_db)
        self._rx_gain_db = gain_db
        return gain_db

    def capture(self, count: int) -> np.ndarray:
        """With one kernel block the radio starts to fill it when asked, so no sample is older than this call."""
        sdr, rate_hz, size = self._sdr, self._waveform.sample_rate_hz, HEAD_SAMPLES + count + count % 2
        if not 0 <= sdr.rx_buffer_size - size <= SURPLUS_S * rate_hz:
            sdr.rx_destroy_buffer()
            sdr.rx_buffer_size = size
            self._allow_for(size)
        samples = sdr.rx()[HEAD_SAMPLES : HEAD_SAMPLES + count].astype(np.complex64)
        if len(samples) < count or np.abs(samples.view(np.float32)).max() > FULL_SCALE:
            raise Refused("sent a capture that is short or not of 12 bits; unplug it and plug it in again")
        return samples / np.float32(FULL_SCALE)

    def close(self) -> None:
        if self._is_ours:  # even with the link down: it may be back, and a Pluto reboots with its gain up
            with suppress(RadioError):
                self.perform(self._leave, sets_tx=True, prepare=False)
            self._hang_up()
        if self._may_transmit:
            raise RadioError(f"{self.name} could not be muted and may still be transmitting; cut its power")

    def _leave(self) -> None:
        """With the oscillator on, as the user's own scripts expect: pyadi-iio has no property for it."""
        mute_every_channel(self._sdr._ctrl)
        self._may_transmit = False
        if self._only_listens:
            self._power_tx_oscillator(True)

    def _open_queue(self, device: Any, output: bool, block_samples: int) -> Queued:
        if output in self._queued:
            self._queued.pop(output).close()
        self._allow_for(block_samples)
        return Queued(device, output, block_samples, self._waveform.sample_rate_hz)

    def _end_stream(self, output: bool) -> None:
        if output:
            self.mute()
        self._queued.pop(output).close()
        if not output:
            self._sdr._rxadc.set_kernel_buffers_count(1)

    def _allow_for(self, count: int) -> None:
        """The radio itself waits only half of the timeout for a block."""
        duration_s = count / self._waveform.sample_rate_hz
        if duration_s > self._timeout_s / 4:
            self._set_timeout(TIMEOUT_S + 4 * duration_s)

    def _become_sender(self) -> None:
        if self._only_listens:
            self._power_tx_oscillator(True)
            self._only_listens = False

    def _power_tx_oscillator(self, on: bool) -> None:
        Channel(self._sdr, "altvoltage1", output=True).set("powerdown", int(not on))

    def _attempt(self, job: Callable[[], Result], prepare: bool) -> Result:
        """The error that leaves here has no chain: a traceback would keep libiio's objects alive, in no safe order."""
        try:
            if self._sdr is None:
                self._connect()
                if prepare:
                    self._prepare()
            return job()
        except InputError as error:
            failure: Exception = InputError(f"{self.name}: {error}")
        except Refused as error:
            failure = RadioError(f"{self.name} {error}")
        except WrongRadio as error:
            failure = error.with_traceback(None)
        except KeyError as error:
            failure = RadioError(f"{self.name} has no attribute {error}; update its firmware")
        except OSError as error:
            failure = RadioError(f"{self.name} {_explain(error)}")
        self._hang_up(str(failure))
        raise failure

    def _connect(self) -> None:
        try:
            self._sdr = self._adi.Pluto(uri=self._uri)
        except Exception as error:  # pyadi-iio raises a bare Exception, and hides the cause behind it
            raise Refused(_why_not_open(error, self._uri)) from None
        self._set_timeout(TIMEOUT_S)
        serial = self._sdr.ctx.attrs.get("hw_serial", "")
        if self.serial is not None and serial.lower() != self.serial.strip().lower():
            raise WrongRadio(
                f"{self.name} has the serial number {serial or '(none)'}, not {self.serial}; "
                f"check its cable, and uri and serial under [radios.{self._role}]",
                serial,
            )
        self._identified(serial)
        self.serial, self.firmware = serial, self._sdr.ctx.attrs.get("fw_version", "")
        self._rx, self._tx = (Channel(self._sdr, "voltage0", output) for output in (False, True))

    def _prepare(self) -> None:
        sdr, key = self._sdr, f"radios.{self._role}"
        # Only the first time: after a break it is our own old buffers that may still be open.
        if not self._is_ours and (is_streaming(sdr._rxadc, output=False) or is_streaming(sdr._txdac, output=True)):
            raise OSError(errno.EBUSY, "busy")
        self._is_ours = True
        mute_every_channel(sdr._ctrl)
        self._may_transmit = False
        sdr._rxadc.set_kernel_buffers_count(1)
        sdr._txdac.set_kernel_buffers_count(4)
        self.cautions = configure(sdr, self._waveform)
        self._tx.expect("hardwaregain", MUTED_DB)
        if self._only_listens:  # at any gain, the oscillator leaks into the radio's own receiver
            self._power_tx_oscillator(False)
        self._tx_gain_db = self._tx.nearest("hardwaregain", self._settings.tx_gain_db, f"{key}.tx_gain_db")
        self._rx_gain_limits = self._rx.limits("hardwaregain")
        self.set_rx_gain(self._rx.nearest("hardwaregain", self._rx_gain_db, f"{key}.rx_gain_db"))
        sdr.tx_cyclic_buffer = True
        self._uploaded = None

    def _set_timeout(self, timeout_s: float) -> None:
        self._sdr.ctx.set_timeout(round(timeout_s * 1e3))
        self._timeout_s = timeout_s

    def _hang_up(self, failure: str | None = None) -> None:
        """Buffers go before their context. After a failure they are cancelled, so as not to wait for the radio."""
        while self._queued:
            self._queued.popitem()[1].close(failure)
        sdr, self._sdr = self._sdr, None
        if sdr is not None:
            for name in ("_rxbuf", "_txbuf") if failure else ():
                if getattr(sdr, name) is not None:
                    getattr(sdr, name).cancel()
            sdr.tx_destroy_buffer()
            sdr.rx_destroy_buffer()
            vars(self).pop("_rx", None)
            vars(self).pop("_tx", None)


def _explain(error: OSError) -> str:
    if error.errno == errno.EBUSY:
        return "is busy; stop the other program that uses it, give each role its own radio, or replug it"
    return f"stopped answering ({error.strerror}); check its cable and power, and replug it if this goes on"


def _why_not_open(error: Exception, uri: str) -> str:
    cause = error.__context__
    if not isinstance(cause, OSError):
        return f"is not a PlutoSDR ({error}); check its uri"
    cause = cause_of(cause)
    if cause.errno == errno.EBUSY:
        return _explain(cause)
    if cause.errno in (errno.EACCES, errno.EPERM) and uri.startswith("usb:"):
        return "is forbidden to this user; install Analog Devices' udev rule (53-adi-plutosdr-usb.rules) and replug it"
    check = "`iio_info -s`: a usb address changes at each replug" if uri.startswith("usb:") else f"`iio_info -u {uri}`"
    if not cause.errno:
        return f"is unreachable, or another program has it; check its power, cable and uri, and try {check}"
    return f"is unreachable ({cause.strerror}); check its power, cable and uri, and try {check}"
