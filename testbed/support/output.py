"""Standard output, which with --json must hold nothing but JSON, whatever a user's own code prints."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TextIO

_reserved: list[TextIO] = []


@contextmanager
def reserved_for_json() -> Iterator[None]:
    """Within it, only `print_json` reaches standard output. All else that is printed goes to standard error."""
    _reserved.append(sys.stdout)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        _reserved.pop()


def standard_output() -> TextIO:
    return _reserved[0] if _reserved else sys.stdout


def print_json(row: object) -> None:
    print(json.dumps(row), file=standard_output(), flush=True)


def print_result(row: object, text: str, as_json: bool) -> None:
    """One result, as a line of JSON or in words."""
    if as_json:
        print_json(row)
    else:
        print(text, flush=True)
