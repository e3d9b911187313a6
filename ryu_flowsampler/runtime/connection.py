"""One switch's socket, which never blocks, with TLS if it is asked for."""

from __future__ import annotations

import _socket
import contextlib
import socket
import ssl
import struct

# A switch that leaves this much unread is not coming back.
MAX_BACKLOG = 64 << 20
_CHUNK = 1 << 18
# The segments sent and received, in Linux's struct tcp_info.
_SEGMENTS = struct.Struct("136x2I")
# IP and TCP headers, with timestamps.
_IPV4_HEADERS, _IPV6_HEADERS = 52, 72


class Connection:
    """A socket. Each method raises OSError, with the reason, when the connection is of no use."""

    def __init__(self, accepted: socket.socket, tls: ssl.SSLContext | None) -> None:
        # The C socket, because eventlet's would wait instead of saying that it is not ready.
        self._socket = _socket.socket(fileno=accepted.detach())
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.fileno = self._socket.fileno()
        self.backlog = bytearray()
        self._segments = 0
        self._tls = None
        if tls is not None:
            self._cipher_in, self._cipher_out = ssl.MemoryBIO(), ssl.MemoryBIO()
            self._tls = tls.wrap_bio(self._cipher_in, self._cipher_out, server_side=True)
            self._plain_out = b""

    def read(self) -> bytes:
        try:
            data = self._socket.recv(_CHUNK)
        except BlockingIOError:
            return b""
        if not data:
            raise ConnectionResetError("the switch closed it")
        if self._tls is None:
            return data
        self._cipher_in.write(data)
        plain = []
        with contextlib.suppress(ssl.SSLWantReadError):
            while part := self._tls.read(_CHUNK):
                plain.append(part)
        self.write(b"")
        return b"".join(plain)

    def write(self, data: bytes) -> None:
        """Send what the socket will take, and keep the rest in `backlog`."""
        if self._tls is not None:
            self._plain_out += data
            with contextlib.suppress(ssl.SSLWantReadError):
                while self._plain_out:
                    self._plain_out = self._plain_out[self._tls.write(self._plain_out) :]
            data = self._cipher_out.read()
        self.backlog += data
        if self.backlog:
            try:  # noqa: SIM105 - this runs for each switch in each epoch, and suppress is slow.
                del self.backlog[: self._socket.send(self.backlog)]
            except BlockingIOError:
                pass
        if len(self.backlog) > MAX_BACKLOG:
            raise ConnectionAbortedError("the switch has stopped reading")

    def take_header_bytes(self) -> int:
        """Return the TCP and IP headers since the last call, acknowledgements included."""
        info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _SEGMENTS.size)
        before, self._segments = self._segments, sum(_SEGMENTS.unpack(info))
        # An IPv6 socket shows an IPv4 address with dots in it.
        size = _IPV4_HEADERS if "." in self._socket.getsockname()[0] else _IPV6_HEADERS
        return (self._segments - before) % 2**32 * size

    def close(self) -> None:
        self._socket.close()
