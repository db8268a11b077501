import itertools
import math
import os
import socket
from contextlib import closing

import pytest

from controller import InputError
from testbed.studies import parallel
from testbed.studies.parallel import parallel_map


@pytest.mark.parametrize("workers", [1, 2])
def test_an_endless_stream_is_mapped_in_order(workers, monkeypatch):
    monkeypatch.setattr(parallel, "TASKS_AHEAD", 4)
    with closing(parallel_map(math.isqrt, (n * n for n in itertools.count()), workers)) as results:
        assert list(itertools.islice(results, 30)) == list(range(30))


def test_a_tasks_error_reaches_the_caller():
    with pytest.raises(ValueError, match="nonnegative"):
        list(parallel_map(math.isqrt, [1, -1], 2))


def test_a_worker_that_dies_is_reported():
    with pytest.raises(OSError, match="fewer --workers"):
        list(parallel_map(os._exit, [1], 2))


def test_workers_and_a_scheduler_together_are_refused():
    with pytest.raises(InputError, match="leave it out"):
        list(parallel_map(abs, [1], 2, "tcp://127.0.0.1:1"))


def test_a_scheduler_that_is_not_there_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "CONNECT_TIMEOUT_S", 0.5)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unheard.getsockname()[1]}"
        with pytest.raises(OSError, match=f"no Dask scheduler answers at {address}"):
            list(parallel_map(abs, [1], scheduler=address))
