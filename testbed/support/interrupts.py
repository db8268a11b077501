"""Holding Ctrl-C back for a moment, so that steps which belong together are all done."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal that would raise KeyboardInterrupt in the block raises it at its end. For the main thread only."""
    stops = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    stops = [stop for stop in stops if signal.getsignal(stop) is signal.default_int_handler]
    arrived: list[int] = []
    try:
        for stop in stops:
            signal.signal(stop, lambda number, frame: arrived.append(number))
        yield
    finally:
        for stop in stops:
            signal.signal(stop, signal.default_int_handler)
    if arrived:
        raise KeyboardInterrupt
