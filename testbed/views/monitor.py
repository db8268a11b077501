"""Serving the live page from a run's telemetry."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import zmq

from testbed.records.telemetry import decode
from testbed.views.history import History
from testbed.views.page import encode, page_data, render_page

HOST = "127.0.0.1"


class Feed:
    """What has been heard of the latest run. One thread listens while others ask."""

    def __init__(self, address: str) -> None:
        self._address = address
        self._lock = threading.Lock()
        self._history: History | None = None
        self._heard_s = 0.0
        self._missed = 0
        self._fault = ""

    def listen(self, socket: zmq.Socket) -> None:
        """Until interrupted."""
        while True:
            if socket.poll(250):  # Windows sees Ctrl-C only between calls
                self.receive(socket.recv_multipart())

    def receive(self, frames: list[bytes]) -> None:
        try:
            message = decode(frames)
        except ValueError as error:
            self._fault = str(error)
            return
        with self._lock:
            if self._history is None or self._history.run != message.run:
                self._history = History(message.run)
            self._history.add(message.line)
            self._missed = message.sequence + 1 - self._history.cycles
            self._heard_s, self._fault = time.monotonic(), ""

    def data(self) -> dict[str, Any]:
        with self._lock:
            feed = {"address": self._address, "fault": self._fault, "missed": self._missed}
            if self._history is None:
                return {"feed": feed}
            feed["quiet_s"] = time.monotonic() - self._heard_s
            return {"feed": feed, **page_data(self._history, self._history.latest())}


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
