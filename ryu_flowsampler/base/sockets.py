"""Listening sockets, for switches and for HTTP."""

from __future__ import annotations

import socket


def listen(host: str, port: int) -> socket.socket:
    """Listen on a port that nobody else has. eventlet's own `listen` would share one that is."""
    server = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    try:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.bind((host, port))
        server.listen(4096)
    except BaseException:
        server.close()
        raise
    return server


def reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
