"""A SoapySDR device's two streams. Both raise RuntimeError, as the library does, when the device fails."""

import threading
import time
from types import ModuleType
from typing import Any

import numpy as np

TIMEOUT_S = 3.0
POLL_US = 100_000
MOST_EVENTS = 100  # read from the status queue at once
FIRST_LEAD_S, MOST_LEAD_S = 0.03, 0.5  # queued ahead of the antenna: it outlasts a pause of ours, and delays a mute
LEAD_PACKETS = 4  # at least, since a HackRF keeps that many in flight
ON_AIR_S = 0.005  # allowed for the first samples to get from the queue to the antenna
HEAD_SAMPLES = 256  # dropped from each capture, while the receiver's filters fill


class Gap(Exception):
    """Samples of a capture were lost."""


class Transmitter:
    """Repeats samples from a thread, since SoapySDR has no cyclic buffer."""

    def __init__(self, soapy: ModuleType, device: Any, channel: int, rate_hz: float) -> None:
        self._soapy, self._device, self._rate_hz = soapy, device, rate_hz
        self.stream = device.setupStream(soapy.SOAPY_SDR_TX, soapy.SOAPY_SDR_CF32, [channel])
        self._packet = int(device.getStreamMTU(self.stream))
        self._lead_s = max(FIRST_LEAD_S, LEAD_PACKETS * self._packet / rate_hz)
        self._feeder: threading.Thread | None = None
        self._stop, self._polling = threading.Event(), threading.Lock()
        self._failure: RuntimeError | None = None
        self._dry_s = 0.0  # when all that is queued will have been sent
        self.underflows = self._waited_for = 0

    def start(self, samples: np.ndarray) -> None:
        """Returns once they are on the air."""
        _checked(self._soapy, self._device.activateStream(self.stream))
        self._stop.clear()
        queued = threading.Event()
        self._feeder = threading.Thread(target=self._feed, args=(samples, queued), name="feeder", daemon=True)
        self._feeder.start()
        queued.wait()
        self._wait_for_air()
        self.check()

    def check(self) -> int:
        """How often the queue has run dry. Raises what stopped the feeder, if anything did."""
        if self._failure:
            raise self._failure
        self._poll()
        if self._feeder and self._is_dry():
            self._underflowed()
        if self.underflows != self._waited_for:  # so that whoever captures again finds the samples back on the air
            self._waited_for = self.underflows
            self._wait_for_air()
        return self.underflows

    def stop(self) -> None:
        """Ends the burst with a packet of zeros, which pushes out a part-filled one, and waits for the queue."""
        if self._feeder:
            self._stop.set()
            self._feeder.join()
            self._feeder, zeros = None, np.zeros(self._packet, np.complex64)
            silent_s = self._dry_s + ON_AIR_S
            while len(zeros):
                zeros = zeros[self._write(zeros, self._soapy.SOAPY_SDR_END_BURST) :]
            time.sleep(max(silent_s - time.perf_counter(), 0))
            self._poll()
            self._device.deactivateStream(self.stream)

    def _is_dry(self) -> bool:
        """By the host's clock, since not every module reports it."""
        return time.perf_counter() > self._dry_s + ON_AIR_S

    def _wait_for_air(self) -> None:
        time.sleep(ON_AIR_S + self._packet / self._rate_hz)

    def _feed(self, samples: np.ndarray, queued: threading.Event) -> None:
        """Tops the queue up each time that a quarter of the lead has been sent."""
        ring, place = np.tile(samples, self._packet // len(samples) + 2), 0
        try:
            while not self._stop.is_set():
                if queued.is_set() and self._is_dry():
                    self._underflowed()
                place = (place + self._write(ring[place : place + self._packet])) % len(samples)
                queued.set()
                if self._dry_s - time.perf_counter() > self._lead_s:
                    self._poll()
                    self._stop.wait(self._dry_s - time.perf_counter() - 0.75 * self._lead_s)
        except RuntimeError as error:
            self._failure = error
        finally:
            queued.set()

    def _write(self, samples: np.ndarray, flags: int = 0) -> int:
        timeout_us = round(TIMEOUT_S * 1e6)
        count = self._device.writeStream(self.stream, [samples], len(samples), flags, 0, timeout_us).ret
        if count == self._soapy.SOAPY_SDR_UNDERFLOW:
            self._underflowed()
            return 0
        _checked(self._soapy, count or self._soapy.SOAPY_SDR_TIMEOUT)
        self._dry_s = max(self._dry_s, time.perf_counter()) + count / self._rate_hz
        return count

    def _poll(self) -> None:
        with self._polling:
            for _ in range(MOST_EVENTS):
                status = self._device.readStreamStatus(self.stream, 0).ret
                if status not in (0, self._soapy.SOAPY_SDR_UNDERFLOW):
                    break
                if status:
                    self._underflowed()

    def _underflowed(self) -> None:
        self.underflows += 1
        self._lead_s = max(self._lead_s, min(1.5 * self._lead_s, MOST_LEAD_S))


class Receiver:
    """Takes each capture as one finite burst. A module with no clock ignores the length, and is stopped after it."""

    def __init__(self, soapy: ModuleType, device: Any, channel: int, rate_hz: float) -> None:
        self._soapy, self._device, self._rate_hz = soapy, device, rate_hz
        self.stream = device.setupStream(soapy.SOAPY_SDR_RX, soapy.SOAPY_SDR_CF32, [channel])
        self._has_clock = bool(device.hasHardwareTime())
        # Without timestamps, the rest of a half-read packet cannot be told from fresh samples.
        self._head = HEAD_SAMPLES + (0 if self._has_clock else int(device.getStreamMTU(self.stream)))

    def capture(self, count: int) -> np.ndarray:
        """Raises Gap."""
        soapy, device, asked_s = self._soapy, self._device, time.perf_counter()
        samples = np.empty(self._head + count, np.complex64)
        code = device.activateStream(self.stream, soapy.SOAPY_SDR_END_BURST, 0, len(samples))
        _checked(soapy, device.activateStream(self.stream) if code == soapy.SOAPY_SDR_NOT_SUPPORTED else code)
        try:
            self._fill(samples, asked_s)
        finally:
            device.deactivateStream(self.stream)
        return samples[self._head :]

    def _fill(self, samples: np.ndarray, asked_s: float) -> None:
        soapy, device, rate_hz = self._soapy, self._device, self._rate_hz
        # The device's clock is read only now, because some restart it with the stream.
        asked_ns = device.getHardwareTime() - (time.perf_counter() - asked_s) * 1e9 if self._has_clock else 0
        give_up_s = asked_s + TIMEOUT_S + 4 * len(samples) / rate_hz
        filled, first_ns = 0, None
        while filled < len(samples):
            if time.perf_counter() > give_up_s:
                raise RuntimeError(f"only {filled} of {len(samples)} fresh samples came")
            read = device.readStream(self.stream, [samples[filled:]], len(samples) - filled, 0, POLL_US)
            if read.ret in (soapy.SOAPY_SDR_OVERFLOW, soapy.SOAPY_SDR_CORRUPTION):
                raise Gap
            if read.ret in (0, soapy.SOAPY_SDR_TIMEOUT):
                continue
            _checked(soapy, read.ret)
            if self._has_clock and read.flags & soapy.SOAPY_SDR_HAS_TIME:
                if read.timeNs < asked_ns:
                    filled = 0  # stale, and so is whatever came before it
                    continue
                if first_ns is None and filled:  # what had no timestamp was the rest of an old packet
                    samples[: read.ret], filled = samples[filled : filled + read.ret].copy(), 0
                first_ns = read.timeNs if first_ns is None else first_ns
                if abs((read.timeNs - first_ns) * 1e-9 * rate_hz - filled) > 1:
                    raise Gap
            filled += read.ret
            if first_ns is None and filled > (time.perf_counter() - asked_s) * rate_hz:
                filled = 0  # more than can have been taken since the call, so they were waiting in a queue


def _checked(soapy: ModuleType, code: int) -> None:
    if code < 0:
        raise RuntimeError(f"the stream reports {soapy.errToStr(code)}")
