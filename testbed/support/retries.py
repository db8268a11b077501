"""Trying again after a failure that may pass."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

import tenacity


def attempts(
    count: int,
    errors: type[Exception] | tuple[type[Exception], ...] = OSError,
    recover: Callable[[BaseException], object] = lambda error: None,
) -> Iterator[AbstractContextManager[None]]:
    """Up to `count` tries of a block, which end with the first that raises none of `errors`:

        for attempt in attempts(3):
            with attempt:
                ...

    `recover` is called between two tries, and does any waiting, on the bench's own clock. The last error is raised.
    """

    def between(state: tenacity.RetryCallState) -> None:
        if state.outcome and (error := state.outcome.exception()):
            recover(error)

    return iter(
        tenacity.Retrying(
            stop=tenacity.stop_after_attempt(count),
            retry=tenacity.retry_if_exception_type(errors),
            before_sleep=between,
            reraise=True,
        )
    )
