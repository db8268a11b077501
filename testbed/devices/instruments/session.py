"""Commands, queries, blocks and the error queue of one SCPI instrument."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

import numpy as np

from testbed.devices.instruments.instrument import InstrumentError
from testbed.devices.instruments.port import Port

MOST_ERRORS = 100  # an error queue's length
EXPLAIN_S = 1.0  # allowed for reading the error queue after a timeout
OVERRIDE = "see its manual, instrument.kind, instrument.dialect and [instrument.commands]"


class Session:
    """An exchange that does not end properly drops the connection, or its late answer would be taken for the next."""

    def __init__(self, name: str, connect: Callable[[], Port], timeout_s: float) -> None:
        self.name, self._connect, self._timeout_s = name, connect, timeout_s
        self.error_query = "SYST:ERR?"
        self._port: Port | None = None

    def command(self, line: str, waits: bool = False) -> None:
        """With `waits`, it returns only when the command has taken effect."""
        if line and waits:
            self.query(f"{line};*OPC?")
        elif line:
            with self._exchange(line, self._timeout_s):
                pass
        self.check(line)

    def query(self, line: str, extra_s: float = 0.0) -> str:
        with self._exchange(line, self._timeout_s + extra_s) as port:
            return port.read_line(self._timeout_s + extra_s).decode("latin-1").strip()

    def numbers(self, line: str, count: int, extra_s: float = 0.0) -> np.ndarray:
        """An answer of `count` numbers: as text, or as a block of little-endian doubles."""
        timeout_s = self._timeout_s + extra_s
        with self._exchange(line, timeout_s) as port:
            if (first := port.read_bytes(1, timeout_s)) == b"#":
                return self._block(port, line, count)
            text = (first if first == b"\n" else first + port.read_line(timeout_s)).decode("latin-1").strip()
        with suppress(ValueError):
            if len(values := np.array([float(part) for part in text.split(",")])) == count:
                return values
        self.check(line)
        raise InstrumentError(f"{self.name} answered `{line}` with {text!r:.60}, not {count} number(s); {OVERRIDE}")

    def errors(self, timeout_s: float | None = None) -> list[str]:
        """Empties the error queue."""
        found: list[str] = []
        timeout_s = timeout_s or self._timeout_s
        while self.error_query and len(found) < MOST_ERRORS:
            with self._exchange(self.error_query, timeout_s) as port:
                entry = port.read_line(timeout_s).decode("latin-1").strip()
            if re.match(r"[+-]?0+\s*(,|$)", entry):
                break
            found.append(entry)
        return found

    def check(self, after: str) -> None:
        if errors := self.errors():
            raise InstrumentError(f"{self.name} reports {_listed(errors)} after `{after}`; {OVERRIDE}")

    def close(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()

    def _block(self, port: Port, line: str, count: int) -> np.ndarray:
        cure = "check its cable, and that nobody else changes its number of points or its data format"
        try:
            size = int(port.read_bytes(int(port.read_bytes(1, self._timeout_s)), self._timeout_s))
            if size == 8 * count:
                block = port.read_bytes(size, self._timeout_s)
                if not port.read_line(self._timeout_s).strip():
                    return np.frombuffer(block, "<f8")
                problem = "a binary block that is longer than its header says"
            else:
                problem = f"a {'short' if size < 8 * count else 'long'} binary block, {size} bytes of {8 * count}"
        except TimeoutError:
            problem = f"a short binary block, which broke off before its {8 * count} bytes had come"
        except ValueError:
            problem = "a binary block that does not state its length"
        raise InstrumentError(f"{self.name} answered `{line}` with {problem}; {cure}")

    @contextmanager
    def _exchange(self, line: str, timeout_s: float) -> Iterator[Port]:
        """Sends the line, and lends the port for the answer."""
        try:
            self._port = self._port or self._connect()
            self._port.write(line)
            yield self._port
        except BaseException as error:
            self.close()
            if isinstance(error, TimeoutError):
                raise InstrumentError(self._explain_timeout(line, timeout_s)) from None
            if isinstance(error, OSError) and not isinstance(error, InstrumentError):
                cause = error.strerror or error
                raise InstrumentError(f"{self.name} is unreachable ({cause}); check its power, cable and uri") from None
            raise

    def _explain_timeout(self, line: str, timeout_s: float) -> str:
        """An instrument does not answer a query that it does not understand, but says so in its error queue."""
        late = f"{self.name} timed out: no answer to `{line}` within {timeout_s:.2g} s"
        with suppress(InstrumentError):
            if line not in (self.error_query, "*IDN?") and (errors := self.errors(min(EXPLAIN_S, timeout_s))):
                return f"{late}, and it reports {_listed(errors)}; {OVERRIDE}"
        return f"{late}; check its cable and that it waits for no trigger, or raise instrument.timeout_ms"


def _listed(errors: list[str]) -> str:
    more = f" and {len(errors) - 1} more" if len(errors) > 1 else ""
    return f"the error {errors[0]:.120}{more}"
