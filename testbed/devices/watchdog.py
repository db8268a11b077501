"""A small process for each open radio, which mutes it if the program that opened it ends without closing it.

`kill -9`, a crash in a C library and a closed Windows console run none of our teardown, and a radio goes on sending.
The watchdog waits on a pipe from that program, and has its driver loaded already when the pipe breaks.
"""

import json
import os
import sys
import threading
import time
from contextlib import closing, suppress
from importlib import import_module
from types import ModuleType
from typing import Any

from testbed.devices.locks import Claim, InUse
from testbed.support.children import become_child, start_child

PARENT_POLL_S = 0.1
PATIENCE_S, RETRY_S = 5.0, 0.1  # a USB interface is free again only a moment after its process has gone
ARMED, DISMISSED = b"armed\n", b"dismissed\n"


class Watchdog:
    """Start it before opening the radio, so that it loads meanwhile. It does nothing until it is armed."""

    def __init__(self, silencer: str, *libraries: str) -> None:
        """`silencer` names a module with a function `silence(order)`, which raises OSError if it fails."""
        self._armed = False
        self._process = start_child(__name__, os.getpid(), silencer, *libraries, buffered=False)

    def arm(self, claim: Claim, order: dict[str, Any]) -> None:
        """Returns once the radio is watched."""
        assert self._process.stdout
        self._armed = True
        self._say(json.dumps({"device": claim.device, "keys": claim.keys, "order": order}).encode() + b"\n")
        if self._process.stdout.readline() != ARMED:
            raise OSError(f"{claim.device} is not used, because its watchdog did not start; see the error above")

    def close(self) -> None:
        with self._process:
            if self._armed:
                self._say(DISMISSED)
            else:
                self._process.kill()

    def _say(self, line: bytes) -> None:
        assert self._process.stdin
        with suppress(OSError):
            self._process.stdin.write(line)


def _watch(parent: int, modules: list[str]) -> None:
    answers = become_child()
    try:
        module, *_ = map(import_module, modules)
    finally:  # a failure waits too: if the radio does not open either, the driver's own error explains it better
        if not (line := sys.stdin.buffer.readline()):
            sys.exit()
    with suppress(OSError):
        answers.write(ARMED)
        answers.flush()
    if _was_abandoned(parent):
        _silence(module, parent, **json.loads(line))


def _was_abandoned(parent: int) -> bool:
    """A forked child of the parent would keep the pipe open, so the parent itself is watched too."""
    said: list[bytes] = []
    reader = threading.Thread(target=lambda: said.append(sys.stdin.buffer.readline()), daemon=True)
    reader.start()
    while reader.is_alive() and (sys.platform == "win32" or os.getppid() == parent):
        reader.join(PARENT_POLL_S)
    return said != [DISMISSED]


def _silence(module: ModuleType, parent: int, device: str, keys: list[str], order: dict[str, Any]) -> None:
    """Under the radio's locks, so that the next program either waits for this or has the radio and is left alone."""
    give_up_s = time.monotonic() + PATIENCE_S
    while True:
        try:
            with closing(Claim(device, passing=True)) as claim:
                for key in keys:
                    try:
                        claim.hold(key)
                    except InUse as error:
                        if error.holder and error.holder.pid != parent:
                            return
                module.silence(order)
            return _report(f"Process {parent} ended without closing {device}, which has now been muted.")
        except (OSError, ValueError) as error:
            if time.monotonic() > give_up_s:
                return _report(f"{device} could not be muted ({error}) and may still be transmitting; cut its power")
            time.sleep(RETRY_S)


def _report(message: str) -> None:
    with suppress(OSError):  # the terminal may have gone
        print(message, file=sys.stderr, flush=True)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), sys.argv[2:])
    os._exit(0)  # the pipe's reader may still be blocked
