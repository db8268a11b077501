"""Trying again after an error that may pass."""

import math
import time
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def retried(
    call: Callable[[], Result],
    errors: type[Exception] | tuple[type[Exception], ...],
    attempts: float = math.inf,
    patience_s: float = math.inf,
    pause_s: float = 0.0,
) -> Result:
    """The call's result. One of `errors` is raised only after so many attempts, or so long by the wall clock."""
    give_up_s = time.monotonic() + patience_s
    while True:
        attempts -= 1
        try:
            return call()
        except errors:
            if attempts <= 0 or time.monotonic() >= give_up_s:
                raise
        if pause_s:
            time.sleep(pause_s)
