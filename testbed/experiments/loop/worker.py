"""Running a slow solver in a process that the loop can walk away from."""

import multiprocessing
import os
import signal
import time
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from controller import Channels, InputError, Solution, solve

STUCK_S = 30.0  # a solve that overruns its limit by this much is killed


class Worker:
    _due_s: float | None
    """When the running solve should end; None while idle."""

    def __init__(self) -> None:
        self._start()

    def submit(self, links: np.ndarray, arguments: dict[str, Any], limit_s: float | None) -> bool:
        """Starts a solve, unless the one that was abandoned last is still running."""
        if self._due_s is not None and self.answer(0) is None and self._due_s is not None:
            if time.perf_counter() > self._due_s + STUCK_S:
                self.close()
                self._start()
            return False
        try:
            self._pipe.send((links, {**arguments, "time_limit_s": limit_s}))
        except OSError:
            self.close()
            self._start()
            return False
        self._due_s = time.perf_counter() + (limit_s or 0)
        return True

    def answer(self, wait_s: float | None) -> Solution | None:
        """None if it is not ready in time, or if the process died."""
        try:
            if not self._pipe.poll(wait_s):
                return None
            reply = self._pipe.recv()
        except (EOFError, OSError):
            reply = None
        self._due_s = None
        if isinstance(reply, str):
            raise InputError(reply)
        return reply

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._process.close()
        self._pipe.close()

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end,), daemon=True)
        self._process.start()
        far_end.close()
        self._due_s = None


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.dup2(2, 1)  # a solver's prints must not mix with JSON lines
    try:
        while True:
            links, arguments = pipe.recv()
            reply: Solution | str
            try:
                reply = solve(Channels.from_links(links), **arguments)
            except InputError as error:
                reply = str(error)
            except Exception as error:
                reply = f"the solver {arguments['method']} failed: {error!r}"
            pipe.send(reply)
    except (EOFError, OSError):
        return
