"""Serving the live page from a run's telemetry."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import zmq

from testbed.records.schema import Line, Run
from testbed.records.summary import FAILING_CYCLES, Summary
from testbed.records.telemetry import End, Message, decode
from testbed.views.history import History, Totals
from testbed.views.page import encode, page_data, render_page
from testbed.views.summary import cycles

HOST = "127.0.0.1"
STALL_PERIODS = 2.5  # a cycle that is verified by pilots, or sounded again, may take two
LEAST_STALL_S = 3.0  # a busy computer can pause a process for a second or two
GAPS = 30  # between the latest messages, which show the run's pace by this computer's clock


class Feed:
    """What has been heard of the latest run. One thread listens while others ask."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._lock = threading.Lock()
        self._run: _HeardRun | None = None
        self._fault = ""

    def listen(self, socket: zmq.Socket) -> None:
        """Until interrupted."""
        with socket.get_monitor_socket(zmq.EVENT_DISCONNECTED) as disconnections:
            while True:
                if socket.poll(250):  # Windows sees Ctrl-C only between calls
                    self.receive(socket.recv_multipart())
                elif disconnections.poll(0):  # asked only now, when all that the run sent has been read
                    disconnections.recv_multipart()
                    if self._run:
                        self._run.has_gone = True

    def receive(self, frames: list[bytes]) -> None:
        try:
            message = decode(frames)
        except ValueError as error:
            self._fault = str(error)
            return
        with self._lock:
            if self._run is None or self._run.history.run != message.run:
                self._run = _HeardRun(message.run)
            if isinstance(message, End):
                self._run.end = message
            else:
                self._run.add(message)
            self._fault = ""

    def data(self) -> dict[str, Any]:
        with self._lock:
            command = f"ris-testbed run --telemetry {self._address}"
            waiting = f"Waiting for: {command}. If that has a key file, so must the monitor."
            state, words = self._run.state() if self._run else ("waiting", waiting)
            if self._fault:
                state, words = "failing", f"Cannot show this: {self._fault}"
            feed = {"address": self._address, "fault": self._fault, "state": state, "text": words, "missed": 0}
            if (run := self._run) is None:
                return {"feed": feed}
            feed |= {"missed": run.missed, "quiet_s": run.quiet_s, "has_ended": bool(run.end)}
            summary = run.end.summary if run.end else run.history.tally.summary()
            return {"feed": feed, **run.overview(summary), **page_data(run.history, summary, run.shown.values())}


class _HeardRun:
    def __init__(self, run: Run) -> None:
        self.history = History(run)
        self.shown: dict[str, Line] = {}
        """The last cycle with an answer, and the last with a constellation."""
        self.missed = 0
        self.end: End | None = None
        self.has_gone = False
        self._totals = Totals()
        self._heard_s = time.monotonic()
        self._gaps_s = deque([0.0, 0.0], maxlen=GAPS)
        self._unsound_in_a_row = 0

    @property
    def quiet_s(self) -> float:
        return time.monotonic() - self._heard_s

    def add(self, message: Message) -> None:
        line = message.line
        self._totals.add(self.history.add(line))
        if line.has_answer(self.history.run):
            self.shown["answer"] = line
        if line.data and line.data.constellation:
            self.shown["constellation"] = line
        self.missed = message.sequence + 1 - self.history.cycles
        self.has_gone = False
        self._gaps_s.append(self.quiet_s)
        self._heard_s = time.monotonic()
        self._unsound_in_a_row = 0 if line.outcome in ("counted", "stand-in") else self._unsound_in_a_row + 1

    def overview(self, summary: Summary) -> dict[str, Any]:
        """What other programs read, and the page does not."""
        run = self.history.run
        notes = [{"text": each.note, "first_cycle": each.first_cycle, "count": each.cycles} for each in summary.reasons]
        return {
            "cycles": self.history.cycles,
            "statuses": summary.statuses,
            "totals": self._totals.statistics(),
            "notes": notes,
            "bps_per_bit": run.subcarrier_spacing_hz / run.slots,
        }

    def state(self) -> tuple[str, str]:
        """`ended`, `stalled`, `failing` or `live`, and the words for it."""
        last = self.history.tally.last
        missed = f"; {cycles(self.missed)} not received" if self.missed > 0 else ""
        if self.end or last is None:
            how = ": ".join(filter(None, (self.end.ended, self.end.error))) if self.end else ""
            return "ended", f"Ended: {how}{missed}{', but counted in the totals' * bool(missed)}"
        if self.has_gone:
            return "ended", f"Ended with no last word: the run was killed, or its connection was lost{missed}"
        # The second longest gap allows for cycles that come in batches, and is not raised by one suspension.
        period_s = max(last.planned_period_s or 0, sum(last.stage_s.values()), sorted(self._gaps_s)[-2])
        if self.quiet_s > max(LEAST_STALL_S, STALL_PERIODS * period_s):
            return "stalled", f"Stalled: no cycle for {self.quiet_s:,.0f} s; its period is {period_s:,.2f} s{missed}"
        if self._unsound_in_a_row >= FAILING_CYCLES:
            return "failing", f"Failing: none of the last {cycles(self._unsound_in_a_row)} counts: {last.note}{missed}"
        return "live", f"Live{missed}"


@contextmanager
def serve_page(feed: Feed, port: int) -> Iterator[str]:
    """Serves on loopback, in the background, and gives the page's URL. Port 0 takes a free one."""
    page = render_page(None).encode()

    class Handler(BaseHTTPRequestHandler):
        timeout = 30

        def handle(self) -> None:
            with suppress(ConnectionError):  # a tab was closed
                super().handle()

        def do_GET(self) -> None:
            route = self.path.partition("?")[0]
            # A web site can point its own name at 127.0.0.1, and would then be allowed to read the answer.
            if self.headers.get("Host", "").lower().partition(":")[0] not in (HOST, "localhost"):
                self.send_error(403, f"Open this page as {HOST} or localhost")
            elif route == "/":
                self._send("text/html", page)
            elif route == "/data.json":
                self._send("application/json", encode(feed.data()).encode())
            else:
                self.send_error(404)

        def _send(self, kind: str, body: bytes) -> None:
            self.send_response(200)
            self.send_header("Content-Type", f"{kind}; charset=utf-8")
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: Any) -> None:
            """Two requests a second would bury the terminal."""

    try:
        server = ThreadingHTTPServer((HOST, port), Handler)
    except OSError as error:
        raise OSError(f"cannot serve on {HOST}:{port}: {error.strerror}; give another --port") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield f"http://{HOST}:{server.server_port}/"
        finally:
            server.shutdown()
