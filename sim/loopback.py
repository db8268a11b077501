"""A TCP server on loopback with a thread for each client, for virtual devices with simple protocols."""

import socket
import socketserver
import threading
from collections.abc import Callable
from contextlib import suppress
from io import BufferedIOBase

Talk = Callable[[BufferedIOBase, Callable[[bytes], None]], None]
"""Serves one client until it leaves, given what it sends and a function that answers it."""


class LoopbackServer:
    def __init__(self, talk: Talk) -> None:
        clients = self._clients = set[socket.socket]()

        class Handler(socketserver.StreamRequestHandler):
            disable_nagle_algorithm = True

            def handle(self) -> None:
                clients.add(self.request)
                with suppress(OSError):
                    talk(self.rfile, self.request.sendall)
                clients.discard(self.request)

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self.port = self._server.server_address[1]
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()

    def unplug(self) -> None:
        """Drops every client. They may come back."""
        for client in list(self._clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        self.unplug()
