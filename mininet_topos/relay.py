"""Relays a TCP port inside a lab: to the machine's own loopback, or with a delay."""

from __future__ import annotations

import contextlib
import queue
import socket
import threading
import time
from collections.abc import Callable

LOOPBACK = "127.0.0.1"


class Relay:
    """Listens on the port `preferred`, or on a free one if that is taken or 0.

    It listens on the machine, unless it is given a socket of the lab as its `listener`.
    """

    def __init__(
        self,
        inner_socket: Callable[[], socket.socket],
        inner_port: int,
        preferred: int = 0,
        listener: socket.socket | None = None,
        delay: float = 0,
    ) -> None:
        self._inner_socket = inner_socket
        self._inner_port = inner_port
        self._delay, self._listener = delay, listener or socket.socket()
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            self._listener.bind((LOOPBACK, preferred))
        except OSError:
            self._listener.bind((LOOPBACK, 0))
        self._listener.listen(256)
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
            inward = threading.Thread(target=_copy, args=(outer, inner, self._delay), daemon=True)
            inward.start()
            _copy(inner, outer, self._delay)
            inward.join()


def _copy(source: socket.socket, sink: socket.socket, delay: float) -> None:
    waiting: queue.Queue[tuple[float, bytes]] = queue.Queue(1000)

    def send() -> None:
        while (piece := waiting.get())[1]:
            time.sleep(max(piece[0] - time.monotonic(), 0))
            try:
                sink.sendall(piece[1])
            except OSError:
                with contextlib.suppress(OSError):
                    source.shutdown(socket.SHUT_RD)

    sender = threading.Thread(target=send, daemon=True)
    sender.start()
    with contextlib.suppress(OSError):
        while data := source.recv(65536):
            waiting.put((time.monotonic() + delay, data))
    waiting.put((0, b""))
    sender.join()
    with contextlib.suppress(OSError):
        sink.shutdown(socket.SHUT_WR)
