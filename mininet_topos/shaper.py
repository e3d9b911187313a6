"""Delays frames and limits their rate, in user space, since a kernel may have no netem."""

from __future__ import annotations

import contextlib
import queue
import socket
import threading
import time

# The mark of a frame that has been through a shaper, and must not be diverted to it again.
MARK = 0xF5
# A frame that would wait this long for the link's bandwidth is dropped, as by a full queue.
QUEUE_SECONDS = 0.25
_ALL_TYPES = 3


class Shaper:
    """Takes the frames that are diverted to one interface, and sends them from another later."""

    def __init__(
        self, taking: socket.socket, sending: socket.socket, names: tuple[str, str]
    ) -> None:
        self.delay = 0.0
        self.bandwidth: float | None = None
        self._taking, self._sending, self._open = taking, sending, True
        taking.bind((names[0], _ALL_TYPES))
        taking.settimeout(0.1)
        sending.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, MARK)
        sending.bind((names[1], 0))
        self._waiting: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()
        self._threads = [
            threading.Thread(target=run, daemon=True) for run in (self._take, self._send)
        ]
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._open = False
        self._waiting.put((0, b""))
        for thread in self._threads:
            thread.join()
        self._taking.close()
        self._sending.close()

    def _take(self) -> None:
        free_at = 0.0
        while self._open:
            with contextlib.suppress(socket.timeout):
                frame, now = self._taking.recv(1 << 16), time.monotonic()
                if free_at - now < QUEUE_SECONDS:
                    free_at = max(free_at, now) + 8 * len(frame) / (self.bandwidth or float("inf"))
                    self._waiting.put((free_at + self.delay, frame))

    def _send(self) -> None:
        while self._open:
            due, frame = self._waiting.get()
            time.sleep(max(due - time.monotonic(), 0))
            with contextlib.suppress(OSError):  # The link may be down.
                self._sending.send(frame)
