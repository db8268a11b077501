"""Telling the user how far a long task has got."""

import math
import sys
import time
from collections.abc import Callable
from typing import Self

IN_PLACE_S, NOTIFY_S, LOG_S = 0.2, 2.0, 10.0  # between updates: of one line on a terminal, of new lines, and of a log
FIRST_S = 0.5  # before this, too little is done to estimate the time left
FIRST_STEPS = 4  # with `notify`, each task's first run is told in so many steps, however quick it is

Notify = Callable[[str], None]
"""Takes a line for the user."""


def to_terminal(message: str) -> None:
    if sys.stderr and sys.stderr.isatty():
        print(message, file=sys.stderr, flush=True)


class Progress:
    """Writes to standard error: one line on a terminal, which `with` clears, and few in a log. Or it calls `notify`.

    It draws only when called, because a bar's own thread would take the interpreter from a cycle with a deadline.
    """

    def __init__(self, noun: str, notify: Notify | None = None, in_place: bool = True) -> None:
        self._noun = noun
        self._notify = notify
        self._in_place = in_place and not notify and sys.stderr.isatty()
        self._pause_s = NOTIFY_S if notify else IN_PLACE_S if self._in_place else LOG_S
        self._task: tuple[str, int] | None = None
        self._first = self._done = 0
        self._started_s = self._told_s = -math.inf
        self._steps: dict[str, int] = {}
        self._width = 0

    def __call__(self, done: int, total: int, task: str = "", detail: str = "") -> None:
        now_s = time.monotonic()
        if (task, total) != self._task or done < self._done:
            self._task = task, total
            self._first = done
            self._started_s = now_s
        self._done = done
        text = f"{task}{': ' * bool(task)}{done:,} of {total:,} {self._noun}{detail}"
        is_timed = done > self._first and now_s > self._started_s + FIRST_S
        if is_timed:
            left_s = round((total - done) * (now_s - self._started_s) / (done - self._first))
            text += f", {left_s // 3600}:{left_s // 60 % 60:02}:{left_s % 60:02} left"
        step = FIRST_STEPS * done // max(total, 1)
        is_new_step = self._notify and step > self._steps.get(task, -1)
        if is_new_step or ((is_timed or self._notify) and now_s > self._told_s + self._pause_s):
            self._steps[task] = max(step, self._steps.get(task, 0))
            self._told_s = now_s
            (self._notify or self._write)(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self._in_place and self._width:
            self._write("")

    def _write(self, text: str) -> None:
        self._width = max(self._width, len(text)) if self._in_place else 0
        print(text.ljust(self._width), end="\r" if self._in_place else "\n", file=sys.stderr, flush=True)
