"""Running a slow solver in a process that the loop can walk away from.

Both ends of the pipes are ours, so they carry pickles.
"""

import os
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import cloudpickle
import numpy as np

from controller import InputError, Solution
from controller.objective import objective_for
from controller.optimise import optimise
from testbed.bench.sections import SolverSettings
from testbed.support.children import become_child, start_child

STUCK_S = 30.0  # a solve that overruns its limit by this much is killed
_ENDED = "ended"


class Worker:
    _due_s: float | None
    """When the running solve should end; None while idle."""

    def __init__(self, topology: str, solver: SolverSettings) -> None:
        self._name = solver.method
        self._task = _packed_task(topology, solver)
        self._start()

    def try_out(self, links: np.ndarray, arguments: dict[str, Any], wait_s: float) -> None:
        """Raises an error unless the method answers, so that a stand-in never serves one that cannot run at all."""
        if self.submit(links, arguments) and self.answer(wait_s):
            return
        if self._due_s is not None:
            raise InputError(f"the solver {self._name} gave no answer in {wait_s:g} s; try it offline, with `solve`")
        raise InputError(
            f"the process for the solver {self._name} ended with status {self._process.wait()} before its first "
            "answer; try the solver offline, with `solve`"
        )

    def submit(self, links: np.ndarray, arguments: dict[str, Any]) -> bool:
        """Starts a solve, unless the one that was abandoned last is still running."""
        if self._due_s is not None:
            self.answer(0)
        if self._due_s is not None and time.perf_counter() < self._due_s + STUCK_S:
            return False
        if self._due_s is not None or self._ended:
            self.close()
            self._start()
        self._due_s = time.perf_counter() + (arguments["time_limit_s"] or 0)
        self._requests.put((self._task, links, arguments))
        return True

    def answer(self, wait_s: float | None) -> Solution | None:
        """None if it is not ready in time, or if the process died. Raises InputError if the solver raised anything."""
        try:
            reply = self._replies.get(timeout=wait_s)
        except queue.Empty:
            return None
        self._due_s, self._ended = None, reply == _ENDED
        if isinstance(reply, str) and not self._ended:
            raise InputError(reply)
        return None if self._ended else reply

    def close(self) -> None:
        self._process.kill()
        self._requests.put(None)
        for thread in self._threads:
            thread.join()
        self._process.wait()

    def _start(self) -> None:
        self._process = process = start_child(__name__)
        self._requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._threads = [
            threading.Thread(target=_send, args=(self._requests, process.stdin), daemon=True),
            threading.Thread(target=_receive, args=(process.stdout, self._replies.put), daemon=True),
        ]
        for thread in self._threads:
            thread.start()
        self._due_s, self._ended = None, False


def _packed_task(topology: str, solver: SolverSettings) -> bytes:
    """The method and the objective, for the other process."""
    choices = solver.choices | {
        key: _portable(key, getattr(solver, key)) for key in ("objective", "matching") if key in solver.choices
    }
    task = _portable("method", solver.method), objective_for(topology, **choices)
    try:
        return cloudpickle.dumps(task)
    except Exception as error:
        raise InputError(
            f"method {solver.method} cannot be sent to its own process ({error}); move it into a module of its own"
        ) from None


def _portable(key: str, name: str) -> Any:
    """The name or, for a function of the running script or notebook, the function itself."""
    module, _, attribute = name.partition(":")
    script = sys.modules["__main__"]
    if not attribute or module not in ("__main__", Path(getattr(script, "__file__", "")).stem):
        return name
    if not callable(function := getattr(script, attribute, None)):
        raise InputError(f"{key} {name}: the running script has no function {attribute}; define it before the run")
    return function


def _send(messages: queue.SimpleQueue[Any], pipe: IO[bytes]) -> None:
    with suppress(OSError), pipe:
        while (message := messages.get()) is not None:
            pickle.dump(message, pipe)
            pipe.flush()


def _receive(pipe: IO[bytes], deliver: Callable[[Any], object]) -> None:
    with suppress(OSError, EOFError, pickle.UnpicklingError), pipe:
        while True:
            deliver(pickle.load(pipe))
    deliver(_ENDED)


def _serve() -> None:
    replies = become_child()
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def deliver(message: Any) -> None:
        if message == _ENDED:  # the loop has gone, so even a solver that hangs must end
            os._exit(0)
        requests.put(message)

    threading.Thread(target=_receive, args=(os.fdopen(os.dup(0), "rb"), deliver), daemon=True).start()
    method: Any = None
    objective = None
    while True:
        packed, links, arguments = requests.get()
        reply: Solution | str
        try:
            if objective is None:
                method, objective = pickle.loads(packed)
            reply = optimise(links, objective, method, **arguments)
        except InputError as error:
            reply = str(error)
        except Exception as error:
            reply = f"the solver {getattr(method, '__name__', method)} failed: {error!r}"
        pickle.dump(reply, replies)
        replies.flush()


if __name__ == "__main__":
    _serve()
