"""Receive buffers that hold what arrives while their reader waits for a processor."""

from __future__ import annotations

import socket
import struct

_SO_RCVBUFFORCE = 33
_SOL_PACKET, _PACKET_STATISTICS = 263, 6


def force_receive_buffer(receiver: socket.socket, size: int) -> None:
    """Give a socket so many bytes, past the machine's limit and without changing that limit."""
    receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, size)


def dropped_frames(capture: socket.socket) -> int:
    """Return how many frames a packet socket has had no room for, since this was last asked."""
    return struct.unpack("II", capture.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1]
