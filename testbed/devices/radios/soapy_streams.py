"""A SoapySDR device's two streams. Both raise RuntimeError, as the library does, when the device fails."""

import threading
import time
from types import ModuleType
from typing import Any

import numpy as np

from testbed.devices.radios.soapy_families import family_of
from testbed.devices.radios.streams import SEND_QUEUE_S

TIMEOUT_S = 3.0
WAIT_US = 100_000  # of one read
MOST_EVENTS = 100  # read from the status queue at once
MOST_LEAD_S = 0.5  # queued ahead of the antenna: it outlasts a pause of ours, and delays a mute
LEAD_PACKETS = 2  # at least: the one that the radio takes next, and the one that is being filled
ON_AIR_S = 0.005  # allowed for the first samples to get from the queue to the antenna
HEAD_SAMPLES = 256  # dropped from each capture, while the receiver's filters fill
NOTHING = np.zeros(0, np.complex64)


class Gap(Exception):
    """Received samples were lost."""


class Transmitter:
    """It is paced by the host's clock, since some modules would queue a second of samples. One thread may push."""

    def __init__(self, soapy: ModuleType, device: Any, channel: int, rate_hz: float) -> None:
        self._soapy, self._device, self._rate_hz = soapy, device, rate_hz
        self._primed_packets = family_of(device).primed_packets
        self.stream = device.setupStream(soapy.SOAPY_SDR_TX, soapy.SOAPY_SDR_CF32, [channel])
        self.packet = int(device.getStreamMTU(self.stream))
        self.lead_s = max(SEND_QUEUE_S, LEAD_PACKETS * self.packet / rate_hz)
        self.underflows = 0
        self._is_active = False
        self._dry_s = 0.0
        """When all that is queued will have been taken by the radio."""
        self._lock = threading.Lock()
        """A bladeRF's writes and its status share a queue that has no lock."""

    def push(self, samples: np.ndarray) -> None:
        """Waits for room. The first push starts the stream."""
        if not self._is_active:
            self._activate()
        elif self._is_dry():
            self.underflows += 1
        elif (queued_s := self._dry_s - time.perf_counter()) > self.lead_s:
            time.sleep(max(queued_s - 0.75 * self.lead_s, 0))  # so that it wakes less often than once a packet
        self._is_active = True
        self._write(samples)

    def check(self) -> int:
        """How often the queue has been found dry, or packets lost on their way."""
        if self._is_active:
            self._poll()
            if self._is_dry():
                self.underflows += 1
        return self.underflows

    def lengthen_queue(self) -> None:
        self.lead_s = max(self.lead_s, min(1.5 * self.lead_s, MOST_LEAD_S))

    def wait_for_air(self) -> None:
        """Until samples that went into an empty queue just now have reached the antenna."""
        time.sleep(ON_AIR_S + max(self._primed_packets, 1) * self.packet / self._rate_hz)

    def stop(self, drain: bool = True) -> None:
        """To drain, it ends the burst with a packet of zeros, which pushes out a part-filled one, and waits."""
        if self._is_active:
            self._is_active = False
            if drain:
                silent_s = self._dry_s + ON_AIR_S
                self._write(np.zeros(self.packet, np.complex64), self._soapy.SOAPY_SDR_END_BURST)
                time.sleep(max(silent_s - time.perf_counter(), 0))
                self._poll()
            self._device.deactivateStream(self.stream)

    def _activate(self) -> None:
        """Nothing that the status says by now is about this transmission's samples."""
        _checked(self._soapy, self._device.activateStream(self.stream))
        self._count_events()
        self._dry_s = time.perf_counter()

    def _is_dry(self) -> bool:
        """By the host's clock, since not every module reports it."""
        return time.perf_counter() > self._dry_s + ON_AIR_S

    def _write(self, samples: np.ndarray, flags: int = 0) -> None:
        timeout_us = round(TIMEOUT_S * 1e6)
        while len(samples):
            with self._lock:
                count = self._device.writeStream(self.stream, [samples], len(samples), flags, 0, timeout_us).ret
            if count == self._soapy.SOAPY_SDR_UNDERFLOW:
                self.underflows += 1
                continue
            _checked(self._soapy, count or self._soapy.SOAPY_SDR_TIMEOUT)
            self._dry_s = max(self._dry_s, time.perf_counter()) + count / self._rate_hz
            samples = samples[count:]

    def _poll(self) -> None:
        if self._count_events():
            self.underflows += 1

    def _count_events(self) -> int:
        """A USRP reports packets that were lost as corruption, and a LimeSDR those that it dropped as a time error."""
        soapy, breaks = self._soapy, 0
        with self._lock:
            for _ in range(MOST_EVENTS):
                status = self._device.readStreamStatus(self.stream, 0).ret
                if status in (soapy.SOAPY_SDR_UNDERFLOW, soapy.SOAPY_SDR_CORRUPTION, soapy.SOAPY_SDR_TIME_ERROR):
                    breaks += 1
                elif status:
                    break
        return breaks


class Receiver:
    """It streams with no length, and counts on the host: a bladeRF charges its stale samples to a finite burst.

    Each read is of one whole packet. A HackRF that is stopped in the middle of one loses count of its buffers.
    """

    def __init__(self, soapy: ModuleType, device: Any, channel: int, rate_hz: float) -> None:
        self._soapy, self._device, self._rate_hz = soapy, device, rate_hz
        self.stream = device.setupStream(soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_CF32, [channel])
        self._packet = int(device.getStreamMTU(self.stream))
        self._has_clock = bool(device.hasHardwareTime())
        # Without timestamps, the rest of a packet that the module kept cannot be told from fresh samples.
        self._untimed_head = HEAD_SAMPLES + (0 if family_of(device).whole_packets else self._packet)

    def start(self) -> None:
        self._asked_s = self._heard_s = time.perf_counter()
        self._has_begun = False
        self._next_ns: float | None = None
        """When the next read must begin, counted from the start, once there has been a timestamp."""
        _checked(self._soapy, self._device.activateStream(self.stream))
        if self._has_clock:  # it is read only now, because some radios restart it with the stream
            self._asked_ns = self._device.getHardwareTime() - round((time.perf_counter() - self._asked_s) * 1e9)

    def stop(self) -> None:
        self._device.deactivateStream(self.stream)

    def read(self) -> np.ndarray:
        """The next samples, or soon none. Those dated before the start are dropped. After a Gap it goes on."""
        soapy, samples = self._soapy, np.empty(self._packet, np.complex64)
        if time.perf_counter() > self._heard_s + TIMEOUT_S + 4 * self._packet / self._rate_hz:
            raise RuntimeError("no fresh samples come")
        read = self._device.readStream(self.stream, [samples], len(samples), 0, WAIT_US)
        if read.ret in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
            if not self._has_begun:  # what is left of the last stream
                return NOTHING
            self._next_ns = None
            raise Gap
        if read.ret in (0, soapy.SOAPY_SDR_TIMEOUT):
            return NOTHING
        _checked(soapy, read.ret)
        is_timed = self._has_clock and read.flags & soapy.SOAPY_SDR_HAS_TIME
        if is_timed and read.timeNs < self._asked_ns:
            return NOTHING
        self._has_begun = True
        self._heard_s = time.perf_counter()
        self._follow_time(read.timeNs if is_timed else None, read.ret)
        return samples[: read.ret]

    def capture(self, count: int) -> np.ndarray:
        """Raises Gap."""
        self.start()
        try:
            return self._gather(count)
        finally:
            self.stop()

    def _gather(self, count: int) -> np.ndarray:
        """A LimeSDR joins packets across a gap and dates only the first, so the read after the last is checked too."""
        parts: list[np.ndarray] = []
        taken, is_timed = 0, False
        while True:
            if not len(part := self.read()):
                continue
            if self._next_ns is not None and not is_timed:  # what had no timestamp was the rest of an old packet
                parts.clear()
                taken, is_timed = 0, True
            head = HEAD_SAMPLES if is_timed else self._untimed_head
            confirmed = taken if is_timed else taken + len(part)
            parts.append(part)
            taken += len(part)
            if not is_timed and taken > (time.perf_counter() - self._asked_s) * self._rate_hz:
                parts.clear()  # more than can have been taken since the call, so they were waiting in a queue
                taken = 0
            elif confirmed >= head + count:
                return np.concatenate(parts)[head : head + count]

    def _follow_time(self, time_ns: int | None, count: int) -> None:
        expected_ns, sample_ns = self._next_ns, 1e9 / self._rate_hz
        first_ns = expected_ns if time_ns is None else time_ns - self._asked_ns
        if first_ns is not None:
            self._next_ns = first_ns + count * sample_ns
            if expected_ns is not None and abs(first_ns - expected_ns) > sample_ns:
                raise Gap


def _checked(soapy: ModuleType, code: int) -> None:
    if code < 0:
        raise RuntimeError(f"the stream reports {soapy.errToStr(code)}")
