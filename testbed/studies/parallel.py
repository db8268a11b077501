"""One ordered map over local processes or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from controller import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")

TASKS_AHEAD = 1024
CONNECT_TIMEOUT_S = 10


def parallel_map(
    function: Callable[[Task], Result], tasks: Iterable[Task], workers: int | None = None, scheduler: str | None = None
) -> Generator[Result, None, None]:
    """Yields function(task) for each task, in order. Closing the generator stops the work.

    It runs on the Dask `scheduler` if one is given, else on `workers` local processes (default: one per core; 1: in
    this process). `function` must be importable by the workers, and a task should take 10 ms or more.
    """
    if workers is not None and workers < 1:
        raise InputError(f"--workers is {workers}; it must be 1 or more")
    if workers and scheduler:
        raise InputError("--workers counts local processes; leave it out when you give --scheduler")
    call, remaining = partial(_on_worker, function), iter(tasks)
    workers = workers or _cores()
    if workers == 1 and not scheduler:
        for task in remaining:
            with _one_thread():
                result = function(task)
            yield result
        return
    with _cluster(scheduler) if scheduler else _processes(workers) as submit:
        pending = deque(submit(call, task) for task in islice(remaining, TASKS_AHEAD))
        while pending:
            yield pending.popleft().result()
            pending.extend(submit(call, task) for task in islice(remaining, 1))


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return min(os.cpu_count() or 1, 61)  # the most that Windows can wait on


def _one_thread() -> Any:
    """BLAS rounds differently on different numbers of threads, and results must not depend on where a task ran."""
    import scipy.linalg  # noqa: F401  (loads its BLAS, so that the limit reaches it)

    return threadpool_limits(1)


def _on_worker(function: Callable[[Task], Result], task: Task) -> Result:
    _one_thread()  # never undone: a Dask worker may be running another task on another thread
    return function(task)


@contextmanager
def _processes(workers: int) -> Iterator[Callable[..., Any]]:
    context = multiprocessing.get_context("spawn")
    lifeline, held_end = context.Pipe(duplex=False)
    with lifeline, ProcessPoolExecutor(workers, context, _start_worker, (lifeline,)) as pool, held_end:
        try:
            yield pool.submit
        except BrokenExecutor:
            raise OSError("a worker process died, perhaps for want of memory; try fewer --workers") from None


def _start_worker(lifeline: Any) -> None:
    """A worker leaves Ctrl-C to its parent, and ends when the parent lets go of the lifeline or dies."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Callable[..., Any]]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'ris-testbed[cluster]'") from None
    try:
        client = Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: {error}; write it as tcp://HOST:PORT") from None
    except OSError:
        raise OSError(f"no Dask scheduler answers at {address}; start one with `dask scheduler`") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * CONNECT_TIMEOUT_S)
        except TimeoutError:
            raise OSError(f"the scheduler has no workers; start some with `dask worker {address}`") from None
        try:
            yield partial(client.submit, pure=False)
        except (CancelledError, KilledWorker) as error:
            raise OSError(f"the cluster at {address} dropped a task: {error}") from None
