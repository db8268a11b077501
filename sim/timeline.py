"""A value that changes at known times, so that a capture can be rendered after the fact."""

from bisect import bisect_right
from typing import Generic, TypeVar

Value = TypeVar("Value")
KEPT = 256


class Timeline(Generic[Value]):
    """Remembers the last few hundred changes. One thread may set while others read."""

    def __init__(self, initial: Value) -> None:
        self._changes: list[tuple[float, Value]] = [(-1e9, initial)]

    def set(self, time_s: float, value: Value) -> None:
        self._changes = [*self._changes[-KEPT:], (max(time_s, self._changes[-1][0]), value)]

    @property
    def latest(self) -> Value:
        return self._changes[-1][1]

    def spans(self, start_s: float, end_s: float) -> list[tuple[float, float, Value]]:
        """(set at, replaced at or end_s, value) of each value that holds between the two times."""
        changes = self._changes
        first, last = (max(bisect_right(changes, t, key=lambda change: change[0]) - 1, 0) for t in (start_s, end_s))
        ends = [time_s for time_s, _ in changes[first + 1 : last + 1]] + [end_s]
        return [(since, until, value) for (since, value), until in zip(changes[first : last + 1], ends, strict=True)]
