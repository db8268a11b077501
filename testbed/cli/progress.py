"""Progress and the time left, for the commands that measure for long."""

import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

TERMINAL_S, LOG_S = 0.2, 10.0  # between updates
FIRST_S = 0.5  # before this, too little is done to estimate the time left


@contextmanager
def time_left(noun: str, total: int, in_place: bool = True) -> Iterator[Callable[[int], None]]:
    """Call the result with the number done. It writes to standard error: one line on a terminal, and few in a log.

    It draws only when called, because a bar's own thread would take the interpreter from a cycle with a deadline.
    """
    in_place &= sys.stderr.isatty()
    start: tuple[float, int] | None = None
    shown_s, width = time.monotonic() if in_place else -math.inf, 0

    def show(done: int) -> None:
        nonlocal start, shown_s, width
        now_s = time.monotonic()
        start = start or (now_s, done)
        due_s = max(shown_s + (TERMINAL_S if in_place else LOG_S), start[0] + FIRST_S)
        if done > start[1] and now_s > due_s:
            left_s = round((total - done) * (now_s - start[0]) / (done - start[1]))
            text = f"{done:,} of {total:,} {noun}, {left_s // 3600}:{left_s // 60 % 60:02}:{left_s % 60:02} left"
            shown_s, width = now_s, max(width, len(text))
            print(text.ljust(width), end="\r" if in_place else "\n", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if in_place and width:
            print(" " * width, end="\r", file=sys.stderr, flush=True)
