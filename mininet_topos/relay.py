"""Makes a TCP port inside a lab reachable on the machine's own loopback."""

from __future__ import annotations

import contextlib
import socket
import threading
from collections.abc import Callable

LOOPBACK = "127.0.0.1"


class Relay:
    """Listens on the port `preferred`, or on a free one if that is taken or 0."""

    def __init__(
        self, inner_socket: Callable[[], socket.socket], inner_port: int, preferred: int = 0
    ) -> None:
        self._inner_socket = inner_socket
        self._inner_port = inner_port
        try:
            self._listener = socket.create_server((LOOPBACK, preferred))
        except OSError:
            self._listener = socket.create_server((LOOPBACK, 0))
        self.port: int = self._listener.getsockname()[1]
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)  # wakes the thread in accept()
        self._acceptor.join()
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                outer, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=(outer,), daemon=True).start()

    def _serve(self, outer: socket.socket) -> None:
        # If nothing listens inside, the client sees its connection closed.
        with contextlib.suppress(OSError), outer, self._inner_socket() as inner:
            inner.connect((LOOPBACK, self._inner_port))
            for end in (inner, outer):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            inward = threading.Thread(target=_copy, args=(outer, inner), daemon=True)
            inward.start()
            _copy(inner, outer)
            inward.join()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
