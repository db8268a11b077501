"""The one thread that makes a radio's calls."""

import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from testbed.devices.radios.radio import RadioError

Result = TypeVar("Result")
IDLE_S = 60.0


class Worker:
    """It makes the calls in order, so a capture does not block its caller, and Ctrl-C cuts no call short.

    While no call waits, `chore` runs once in `every_s()` seconds, to poll a flag or to ping. It must not raise.
    """

    def __init__(
        self, name: str, chore: Callable[[], None] = lambda: None, every_s: Callable[[], float] = lambda: IDLE_S
    ) -> None:
        self._name, self._chore, self._every_s = name, chore, every_s
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future] | None] = queue.SimpleQueue()
        self.closed = False
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)
        self._thread.start()

    def submit(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """What this returns waits for the job, and gives its result or raises its error."""
        return self.start(job).result

    def start(self, job: Callable[[], Result]) -> Future[Result]:
        if self.closed:
            raise RadioError(f"{self._name} has been closed")
        future: Future[Result] = Future()
        self._jobs.put((job, future))
        return future

    def leave(self) -> None:
        """Lets the thread end after its jobs, and does not wait for that."""
        self.closed = True
        self._jobs.put(None)

    def close(self, last_job: Callable[[], None]) -> None:
        """Only the first call does anything."""
        if not self.closed:
            finish = self.submit(last_job)
            self.leave()
            try:
                finish()
            finally:
                self._thread.join()

    def _work(self) -> None:
        done_s = time.monotonic()
        while True:
            try:
                item = self._jobs.get(timeout=max(done_s + self._every_s() - time.monotonic(), 0))
            except queue.Empty:
                self._chore()
                done_s = time.monotonic()
                continue
            if item is None:
                return
            job, future = item
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)
