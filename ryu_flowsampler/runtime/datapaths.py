"""Puts our event loop between Ryu and its switches' sockets.

Ryu still does the handshake, and other apps still see ordinary datapaths and events. Two names in
its controller module are rebound at start-up; none of its files is changed.
"""

from __future__ import annotations

import resource
import socket
import ssl
from collections.abc import Callable
from contextlib import closing
from typing import Any, NamedTuple

from ryu_flowsampler.base.faults import LOG
from ryu_flowsampler.base.sockets import listen, reason
from ryu_flowsampler.runtime import framework
from ryu_flowsampler.runtime.loop import Loop

# So many pieces of input may wait for another app that is not keeping up. The rest are dropped.
MAX_WAITING = 10_000


class _Accepted(NamedTuple):
    """A new connection, and the TLS that it is to have."""

    socket: socket.socket
    tls: ssl.SSLContext | None
    dialled: bool = False


class _Socket:
    """What Ryu takes for a switch's socket."""

    def __init__(self, loop: Loop, accepted: _Accepted, address: tuple[Any, ...]) -> None:
        self._loop, self._address = loop, address
        self._waiting = framework.hub.Queue()
        self._unread = bytearray()
        self._behind = self._dismissed = False
        peer = f"{address[0]}:{address[1]}"
        self._name, self._fileno = accepted.socket.getsockname(), accepted.socket.fileno()
        self.ended = framework.hub.Event()
        self.channel = loop.open(accepted.socket, peer, accepted.tls, self._take, accepted.dialled)

    def _take(self, data: bytes) -> None:
        if not data:
            self.ended.set()
        self._deliver(data)

    def _deliver(self, data: bytes) -> None:
        if not data or self._waiting.qsize() < MAX_WAITING:
            self._waiting.put(data)
        elif not self._behind:
            self._behind = True
            LOG.warning("another app is too slow for %s: dropping its messages", self.channel.peer)

    def recv(self, size: int) -> bytes:
        if not self._unread:
            self._unread += self._waiting.get()
        data = bytes(self._unread[:size])
        del self._unread[:size]
        return data

    def sendall(self, data: bytes) -> None:
        self._loop.send_for_ryu(self.channel, bytes(data))

    def getpeername(self) -> tuple[Any, ...]:
        return self._address

    def getsockname(self) -> tuple[Any, ...]:
        return self._name

    def fileno(self) -> int:
        return -1 if self.ended.is_set() else self._fileno

    def shutdown(self, how: int) -> None:
        self.close()

    def close(self) -> None:
        if not self._dismissed:
            self._loop.close(self.channel)

    def dismiss(self) -> None:
        """End Ryu's threads for this switch, which no other app needs. The connection goes on."""
        self._dismissed = True
        self._deliver(b"")

    def setsockopt(self, *option: int) -> None:
        """The real socket has its options already."""

    def settimeout(self, seconds: float) -> None:
        """Nothing here waits on the switch."""


class _Listener:
    """Takes the place of Ryu's StreamServer.

    That one shares a port that is in use without a word, has a backlog too short for a large
    network, and in Ryu 4.34 loses its certificate after the first TLS connection.
    """

    def __init__(self, address: tuple[str, int], handle: Callable[..., None], **tls: Any) -> None:
        self._handle = handle
        self._tls = _tls_context(tls) if tls else None
        host, port = address
        try:
            self._socket = listen(host, port)
        except (OSError, OverflowError) as error:
            flag = "--ofp-ssl-listen-port" if tls else "--ofp-tcp-listen-port"
            framework.fail(
                f"cannot listen for switches on {host}:{port} ({reason(error)}): "
                f"free that port, or choose another with {flag}"
            )
        LOG.info("listening for switches on %s:%s%s", host, port, " with TLS" if tls else "")

    def serve_forever(self) -> None:
        while True:
            try:
                accepted, address = self._socket.accept()
            except OSError as error:
                LOG.error("cannot accept a switch: %s", error)
                framework.hub.sleep(1)
            else:
                framework.hub.spawn(self._handle, _Accepted(accepted, self._tls), address)


def _tls_context(options: dict[str, Any]) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        flags = "--ctl-cert and --ctl-privkey"
        context.load_cert_chain(options["certfile"], options["keyfile"])
        if "ca_certs" in options:
            flags = "--ca-certs"
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(options["ca_certs"])
        if "ciphers" in options:
            flags = "--ciphers"
            context.set_ciphers(options["ciphers"])
    except OSError as error:
        framework.fail(f"cannot set up TLS from {flags} ({reason(error)}): files must be PEM")
    return context


def install(loop: Loop) -> None:
    """Route every switch that connects from now on through `loop`."""
    controller = framework.load("controller.controller")
    if bool(controller.CONF.ctl_cert) != bool(controller.CONF.ctl_privkey):
        # Ryu would listen without TLS, and say nothing.
        framework.fail("TLS needs both --ctl-cert and --ctl-privkey")

    def serve(source: _Accepted | socket.socket, address: tuple[Any, ...]) -> None:
        # Ryu passes a bare socket when it is the one that has called the switch.
        accepted = source if isinstance(source, _Accepted) else _Accepted(source, None, True)
        ours = _Socket(loop, accepted, address)
        with closing(controller.Datapath(ours, address)) as datapath:
            datapath.xid = 0  # From its random start, it could run into our xids.
            datapath.serve()
        if accepted.dialled:
            ours.ended.wait()  # Ryu calls again as soon as this returns.

    controller.datapath_connection_factory, controller.StreamServer = serve, _Listener
    # Each switch is an open file, and the usual soft limit is 1,024.
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
