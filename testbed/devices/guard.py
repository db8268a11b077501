"""Keeps a transmitter from staying on while its program hangs or is suspended.

One thread beats for the whole program. It mutes a transmitter that nobody has fed or listened to for a while, as when
a user's function hangs, and the next reading turns that on again. If the beats themselves stop, as on Ctrl-Z, each
transmitter's watchdog sees to it. A reading or a stream that such a pause spoilt raises an error.
"""

import logging
import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import numpy as np

from testbed.devices.radios.radio import Incoming, Outgoing, RadioError
from testbed.devices.watchdog import SILENCE_S, Watchdog

BEAT_S = 0.2
STILL_S = SILENCE_S - BEAT_S  # under the watchdog's limit, so that the program knows of every mute
IDLE_S = 2.0  # with a beat and the mute itself, under 3 s
SLOWEST_CAPTURE = 4  # times the samples' own duration
_PAUSED = "the program was suspended or hung, and its transmitters were muted meanwhile"

_log = logging.getLogger(__name__)


class _Program:
    """What all of this program's devices share. Hold `lock` to turn one on or off."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.guards: list[Guard] = []
        self.used_s = self.went_on_s = self._beat_s = time.monotonic()
        self.expected_s: dict[object, float] = {}
        """For each call in progress, when it should have ended."""
        self.pauses = self.standstills = 0
        """How often transmitters were muted for any reason, and how often because the program stood still."""
        self._thread: threading.Thread | None = None

    def add(self, guard: "Guard") -> None:
        with self.lock:
            self.guards = [*self.guards, guard]
            if not (self._thread and self._thread.is_alive()):
                self._thread = threading.Thread(target=self._beat, name="guard", daemon=True)
                self._thread.start()

    def notice_standstill(self) -> None:
        """Whichever thread runs first after one does this, before any device is used."""
        now_s = time.monotonic()  # read once, or a standstill that begins in here would go unnoticed
        stood_s, self._beat_s = now_s - self._beat_s, now_s
        if stood_s > STILL_S:
            self.went_on_s = now_s
        if stood_s > STILL_S and any(guard.is_on or guard.is_told_on for guard in self.guards):
            was_woken = [guard.watchdog.was_woken() for guard in self.guards if guard.is_on or guard.is_told_on]
            self._rest()
            self.standstills += 1
            if any(was_woken):
                os.kill(os.getpid(), signal.SIGSTOP)
            stood_s += time.monotonic() - now_s
            self.used_s = self.went_on_s = self._beat_s = time.monotonic()
            _log.warning("The program stood still for %.1f s, and its transmitters were muted meanwhile.", stood_s)
            for guard in self.guards:
                if not guard.may_rest:
                    with suppress(OSError):
                        guard.wake()
        for guard in self.guards:
            guard.beat()

    def _beat(self) -> None:
        while True:
            with self.lock:
                if not self.guards:
                    self._thread = None
                    return
                self.notice_standstill()
                if time.monotonic() > max([*self.expected_s.copy().values(), self.used_s]) + IDLE_S:
                    self._rest(idle=True)
            time.sleep(BEAT_S)

    def _rest(self, idle: bool = False) -> None:
        resting = [guard for guard in self.guards if guard.is_on and (guard.may_rest or not idle)]
        self.pauses += bool(resting)
        for guard in resting:
            guard.rest()


_PROGRAM = _Program()


class Guard:
    """Puts itself around a device's methods, in place, so that the device keeps its driver's type.

    is_ours: whether its driver is one of ours, whose every call ends in time. A user's may take twice as long as its
    last reading did.
    may_rest: false for a transmitter whose listeners are in another program, as behind an agent.
    """

    def __init__(self, device: Any, watchdog: Watchdog, rate_hz: float, is_ours: bool, may_rest: bool) -> None:
        self.watchdog, self.may_rest = watchdog, may_rest
        self._rate_hz, self._is_ours = rate_hz, is_ours
        self._in_call = threading.RLock()
        self._reading_s = 0.0
        self._turn_on: Callable[[], None] | None = None
        """While the device's user takes it to be on, what makes it so."""
        self._turn_off = getattr(device, "mute", None) or partial(getattr(device, "set_output", bool), False)
        self.is_on = False
        self.outgoing: Outgoing | None = None
        self.is_told_on = False
        self._told_s = 0.0
        wrappers: dict[str, Callable[..., Any]] = {
            "transmit": lambda call, samples: self.switch(partial(call, samples), on=True),
            "mute": lambda call: self.switch(call, on=False),
            "set_output": lambda call, on: self.switch(partial(call, on), on),
            "capture": self._capture,
            "read": self._read,
            "start_sending": self._start_sending,
            "start_listening": lambda call, block_samples: _Incoming(call(block_samples)),
        }
        self._device, self._wrapped = device, [name for name in wrappers if hasattr(device, name)]
        for name in self._wrapped:
            setattr(device, name, partial(wrappers[name], getattr(device, name)))
        _PROGRAM.add(self)

    def close(self) -> None:
        """It takes no lock, so that nothing can keep the device from being closed."""
        self.is_on = False
        self._turn_on = None
        _PROGRAM.guards = [guard for guard in _PROGRAM.guards if guard is not self]
        self.watchdog.beat(False)
        for name in self._wrapped:
            delattr(self._device, name)

    def switch(self, call: Callable[[], Any], on: bool, again: Callable[[], None] | None = None) -> Any:
        """Makes a call that turns the transmitter on or off. `again` turns it on after a rest, if not the same call."""
        with ExitStack() as stack:
            with _PROGRAM.lock:
                _PROGRAM.notice_standstill()
                stack.enter_context(self._calling())
                self._turn_on = None
                self.is_on |= on
                self.beat()
            result = call()
            self.is_on &= on
            self._turn_on = (again or call) if on else None
            return result

    def beat(self) -> None:
        """Tells the watchdog of a transmitter that has come on at once, and otherwise once a beat."""
        now_s = time.monotonic()
        if self.is_on > self.is_told_on or (self.is_told_on and now_s - self._told_s > BEAT_S / 2):
            self.is_told_on = self.is_on
            self._told_s = now_s
            self.watchdog.beat(self.is_on)

    def rest(self) -> None:
        """A call of a user's driver may be what hangs, so that is not waited for."""
        has_lock = self._in_call.acquire(timeout=-1 if self._is_ours else BEAT_S)
        try:
            self._turn_off()
        except Exception as error:
            _log.warning("A transmitter that was not in use could not be muted: %s", error)
        finally:
            self.is_on = False
            if has_lock:
                self._in_call.release()

    def wake(self) -> None:
        if self._turn_on and not self.is_on:
            self.switch(self._turn_on, on=True)

    def _capture(self, call: Callable[[int], Callable[[], np.ndarray]], count: int) -> Callable[[], np.ndarray]:
        pauses, start_s = _use(), time.monotonic()
        longest_s = SLOWEST_CAPTURE * count / self._rate_hz
        with self._calling(longest_s):
            wait = call(count)

        def finish() -> np.ndarray:
            with _expecting(self._allowed_s(longest_s)):
                samples = wait()
            if self._was_paused(pauses, start_s):
                raise RadioError(f"a capture is void, because {_PAUSED}")
            return samples

        return finish

    def _read(self, call: Callable[[], np.ndarray]) -> np.ndarray:
        """A reading that was only slower than the last is taken again, and is then given its time."""
        standstills = _PROGRAM.standstills
        for _ in range(2):
            pauses, start_s = _use(), time.monotonic()
            with self._calling():
                reading = call()
            if not self._was_paused(pauses, start_s):
                return reading
            if _PROGRAM.standstills != standstills:
                break
        raise RadioError(f"a reading is void, because {_PAUSED}")

    def _start_sending(self, call: Callable[[int], Outgoing], block_samples: int) -> Outgoing:
        outgoing: Outgoing = self.switch(partial(call, block_samples), on=True, again=lambda: outgoing.unmute())
        self.outgoing = _Outgoing(outgoing, self)
        return self.outgoing

    def _was_paused(self, pauses: int, start_s: float) -> bool:
        """After a reading. It also learns how long one takes, unless the whole program stood still."""
        with _PROGRAM.lock:
            _PROGRAM.notice_standstill()
            if _PROGRAM.went_on_s < start_s:
                self._reading_s = time.monotonic() - start_s
            return _PROGRAM.pauses != pauses

    def _allowed_s(self, longest_s: float) -> float:
        return math.inf if self._is_ours else longest_s + 2 * self._reading_s

    @contextmanager
    def _calling(self, longest_s: float = 0.0) -> Iterator[None]:
        with self._in_call, _expecting(self._allowed_s(longest_s)):
            yield


class _Outgoing:
    def __init__(self, stream: Outgoing, guard: Guard) -> None:
        self._stream, self._guard = stream, guard
        self._standstills = _PROGRAM.standstills
        self.backlog_samples, self.underflows = stream.backlog_samples, stream.underflows

    def write(self, samples: np.ndarray) -> None:
        _check_stream(self._standstills)
        self._stream.write(samples)

    def unmute(self) -> None:
        self._guard.switch(self._stream.unmute, on=True)

    def close(self) -> None:
        if self._guard.outgoing is self:  # else a newer stream has the transmitter
            self._guard.outgoing = None
            self._guard.switch(self._stream.close, on=False)


class _Incoming:
    def __init__(self, stream: Incoming) -> None:
        self._stream = stream
        self._standstills = _PROGRAM.standstills
        self.overflows, self.close = stream.overflows, stream.close

    def read(self) -> np.ndarray:
        _check_stream(self._standstills)
        return self._stream.read()


def _use() -> int:
    """Before anything is listened to or fed: wakes the transmitters that rest. Returns the count of pauses."""
    with _PROGRAM.lock:
        _PROGRAM.notice_standstill()
        _PROGRAM.used_s = time.monotonic()
        for guard in _PROGRAM.guards:
            guard.wake()
        return _PROGRAM.pauses


def _check_stream(standstills: int) -> None:
    with _PROGRAM.lock:
        _PROGRAM.notice_standstill()
        if _PROGRAM.standstills != standstills:
            raise RadioError(f"a stream broke off, because {_PAUSED}")
        _use()


@contextmanager
def _expecting(duration_s: float) -> Iterator[None]:
    """No transmitter rests during a call, as long as it takes no more than this."""
    call = object()
    _PROGRAM.expected_s[call] = time.monotonic() + duration_s
    try:
        yield
    finally:
        _PROGRAM.used_s = time.monotonic()
        del _PROGRAM.expected_s[call]
