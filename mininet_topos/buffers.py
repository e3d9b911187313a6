"""Receive buffers that hold what arrives while their reader waits for a processor."""

from __future__ import annotations

import socket

_SO_RCVBUFFORCE = 33


def force_receive_buffer(receiver: socket.socket, size: int) -> None:
    """Give a socket so many bytes, past the machine's limit and without changing that limit."""
    receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, size)
