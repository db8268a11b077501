"""A small process for each open radio, which mutes it if the program that opened it ends or stands still.

`kill -9`, a crash in a C library and a closed Windows console run none of our teardown, and a radio goes on sending.
The watchdog waits on a pipe from that program, and has its driver loaded already when the pipe breaks. While
the radio transmits, the program beats on that pipe (see guard.py). If it is suspended, the beats stop.
"""

import json
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType
from typing import IO, Any

from testbed.devices.locks import Claim, InUse
from testbed.support.children import become_child, start_child
from testbed.support.retries import retried

PARENT_POLL_S = 0.1
PATIENCE_S, RETRY_S = 5.0, 0.1  # a USB interface is free again only a moment after its process has gone
SILENCE_S = 1.5  # with no beat. It leaves as long again for the mute
ON, OFF, ASKED, DISMISSED, GIVEN_UP = b"on\n", b"off\n", b"asked\n", b"dismissed\n", b"given up\n"  # the program says
ARMED, WOKEN, NOT_WOKEN = b"armed\n", b"woken\n", b"not woken\n"  # the watchdog answers


class Watchdog:
    """Start it before opening the radio, so that it loads meanwhile. It does nothing until it is armed."""

    def __init__(self, silencer: str, *libraries: str) -> None:
        """`silencer` names a module with a function `silence(order)`, which raises OSError if it fails."""
        self._armed = False
        self._process = start_child(__name__, os.getpid(), silencer, *libraries, buffered=False)

    def arm(self, claim: Claim, order: dict[str, Any], is_shared: bool) -> None:
        """Returns once the radio is watched. `is_shared`: another process can reach it while this one has it open."""
        assert self._process.stdout
        self._armed = True
        watch = {"device": claim.device, "keys": claim.keys, "order": order, "is_shared": is_shared}
        self._say(json.dumps(watch).encode() + b"\n")
        if self._process.stdout.readline() != ARMED:
            raise OSError(f"{claim.device} is not used, because its watchdog did not start; see the error above")

    def beat(self, is_on: bool) -> None:
        self._say(ON if is_on else OFF)

    def was_woken(self) -> bool:
        """After a standstill: waits for any mute in progress. Whether it woke this program to mute the radio itself."""
        assert self._process.stdout
        self._say(ASKED)
        with suppress(OSError, ValueError):
            return self._process.stdout.readline() == WOKEN
        return False

    def close(self, is_muted: bool = True) -> None:
        """If the radio could not be muted, the watchdog goes on trying for a while. Release its locks first."""
        if not self._armed:
            self._process.kill()
        self._say(DISMISSED if is_muted else GIVEN_UP)
        reaper = threading.Thread(target=self._process.__exit__, args=(None, None, None), daemon=True)
        reaper.start()
        if is_muted:
            reaper.join()

    def _say(self, line: bytes) -> None:
        assert self._process.stdin
        with suppress(OSError, ValueError):  # it has gone, or has been closed
            self._process.stdin.write(line)


def _watch(parent: int, modules: list[str]) -> None:
    answers = become_child()
    try:
        module, *_ = map(import_module, modules)
    finally:  # a failure waits too: if the radio does not open either, the driver's own error explains it better
        if not (line := sys.stdin.buffer.readline()):
            sys.exit()
    watch = _Watch(module, parent, **json.loads(line))
    is_on = was_woken = False
    heard_s = time.monotonic()
    _answer(answers, ARMED)
    for said in _lines_from(parent):
        if said == DISMISSED:
            return
        if said == GIVEN_UP:
            return watch.silence_abandoned(has_ended=False)
        if said == ASKED:
            _answer(answers, WOKEN if was_woken else NOT_WOKEN)
            is_on = was_woken = False
        elif said:
            is_on = said == ON
            heard_s = time.monotonic()
        elif is_on and time.monotonic() > heard_s + SILENCE_S:
            was_woken = watch.silence_stalled()
            is_on = False
    watch.silence_abandoned(has_ended=True)


def _answer(answers: IO[bytes], line: bytes) -> None:
    with suppress(OSError):
        answers.write(line)
        answers.flush()


def _lines_from(parent: int) -> Iterator[bytes | None]:
    """None while it says nothing. A forked child would keep the pipe open, so the parent itself is watched too."""
    lines: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read() -> None:
        for line in sys.stdin.buffer:
            lines.put(line)
        lines.put(b"")

    threading.Thread(target=read, daemon=True).start()
    while True:
        try:
            if not (line := lines.get(timeout=PARENT_POLL_S)):
                return
            yield line
        except queue.Empty:
            if sys.platform != "win32" and os.getppid() != parent:
                return
            yield None


@dataclass(frozen=True)
class _Watch:
    module: ModuleType
    parent: int
    device: str
    keys: list[str]
    order: dict[str, Any]
    is_shared: bool

    def silence_stalled(self) -> bool:
        """Returns whether it woke the parent, which then mutes the radio and suspends itself again.

        That is the only way to a radio that one process has to itself, as on USB.
        """
        if not self.is_shared and sys.platform != "win32":
            import psutil

            with suppress(psutil.Error):
                if (parent := psutil.Process(self.parent)).status() == psutil.STATUS_STOPPED:
                    parent.resume()
                    return True
        try:
            self.module.silence(self.order)
        except (OSError, ValueError) as error:
            _report(f"Process {self.parent} stands still, and {self.device} could not be muted ({error}); end it")
        return False

    def silence_abandoned(self, has_ended: bool) -> None:
        """Under the radio's locks, so that its next user either waits for this or has the radio and is left alone."""
        cause = "ended without closing" if has_ended else "could not mute"

        def silence() -> None:
            with closing(Claim(self.device, passing=True)) as claim:
                for key in self.keys:
                    try:
                        claim.hold(key)
                    except InUse as error:
                        if error.holder and (error.holder.pid != self.parent or not has_ended):
                            return
                self.module.silence(self.order)
            _report(f"Process {self.parent} {cause} {self.device}, which has now been muted.")

        try:
            retried(silence, (OSError, ValueError), patience_s=PATIENCE_S, pause_s=RETRY_S)
        except (OSError, ValueError) as error:
            _report(f"{self.device} could not be muted ({error}) and may still be transmitting; cut its power")


def _report(message: str) -> None:
    with suppress(OSError):  # the terminal may have gone
        print(message, file=sys.stderr, flush=True)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2:])
    os._exit(0)  # the pipe's reader may still be blocked
