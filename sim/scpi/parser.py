"""What every SCPI instrument does: headers in short and long form, compound lines, and the error queue."""

import re
import threading
from collections import deque
from collections.abc import Callable, Iterator

from firmware_iface.clock import Clock

QUEUE_LENGTH = 30
Handler = Callable[[str], str | bytes | None]
"""Takes a command's argument. A query's returns the answer."""


class Refusal(Exception):
    """An entry for the error queue. The command gets no answer, and the rest of its line is dropped."""


class Silence(Exception):
    """The line gets no answer, and leaves no error."""


def short_form(word: str) -> str:
    """The first four letters, or three if the fourth is a vowel."""
    word = word.upper()
    return word if len(word) <= 4 else word[: 3 if word[3] in "AEIOU" else 4]


def number(argument: str) -> float:
    match = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d{1,2})?)\s*(?:([KMG]?)HZ|DBM)?", argument.upper())
    if not match:
        raise Refusal('-104,"Data type error"')
    return float(match[1]) * {"K": 1e3, "M": 1e6, "G": 1e9}.get(match[2], 1)


class ScpiInstrument:
    """A subclass adds its commands to `handlers`, by their short forms without suffixes and optional nodes."""

    def __init__(self, identity: str, clock: Clock) -> None:
        self.clock, self.serial, self._lock = clock, identity.split(",")[2], threading.Lock()
        self.values: dict[str, float | str] = {}
        self.errors = deque(['-410,"Query INTERRUPTED"'], QUEUE_LENGTH)  # the last user's
        self.handlers: dict[str, Handler] = {
            "*IDN?": lambda _: identity,
            "*CLS": lambda _: self.errors.clear(),
            "*WAI": lambda _: self.wait(),
            "*OPC?": lambda _: self.wait() or "1",  # type: ignore[func-returns-value]
            "SYST:ERR?": lambda _: self.errors.popleft() if self.errors else '+0,"No error"',
        }

    def wait(self) -> None:
        """For the operation in progress."""

    def advance(self) -> None:
        """Catches up with the clock, before each command."""

    def answer(self, line: str) -> bytes:
        """Empty if there is none."""
        answers = []
        with self._lock:
            try:
                for header, argument in _commands(line):
                    self.advance()
                    if header not in self.handlers:
                        raise Refusal('-113,"Undefined header"')
                    if (answer := self.handlers[header](argument)) is not None:
                        answers.append(answer.encode() if isinstance(answer, str) else answer)
            except Refusal as refusal:
                self.errors.append(str(refusal))
            except Silence:
                return b""
        return b";".join(answers) + b"\n" if answers else b""

    def add_number(self, header: str, first: float, low: float, high: float, quietly: bool = False) -> None:
        """A value out of range is clipped, with an error unless `quietly`."""

        def write(argument: str) -> None:
            self.values[header] = min(max(number(argument), low), high)
            if self.values[header] != number(argument) and not quietly:
                raise Refusal('-222,"Data out of range"')

        self.values[header] = first
        self.handlers |= {header: write, f"{header}?": lambda _: f"{self.values[header]:.14g}"}

    def add_choice(self, header: str, *choices: str) -> None:
        """The first choice is the one in force at the start. "0" and "1" are also OFF and ON."""

        def write(argument: str) -> None:
            word = short_form(argument)
            if (word := {"OFF": "0", "ON": "1"}.get(word, word)) not in choices:
                raise Refusal('-224,"Illegal parameter value"')
            self.values[header] = word

        self.values[header] = choices[0]
        self.handlers |= {header: write, f"{header}?": lambda _: str(self.values[header])}

    def value(self, header: str) -> float:
        return float(self.values[header])


def _commands(line: str) -> Iterator[tuple[str, str]]:
    """After a semicolon, a header with no colon before it starts from the last one's branch."""
    branch: list[str] = []
    for command in filter(str.strip, line.split(";")):
        header, *argument = command.split(maxsplit=1)
        if header.startswith("*"):
            yield header.upper(), ""
            continue
        nodes = [short_form(node.rstrip("0123456789")) for node in header.strip(":?").split(":")]
        nodes = nodes if header.startswith(":") else branch + nodes
        branch = nodes[:-1]
        nodes = nodes[nodes[0] in ("SENS", "SOUR") :]
        nodes = nodes[:-1] if nodes[-1:] in (["STAT"], ["IMM"]) else nodes
        yield ":".join(nodes) + "?" * header.endswith("?"), "".join(argument).strip()
