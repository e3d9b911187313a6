"""Switches, their ports and links, and the connections that reach them."""

from __future__ import annotations

import math

from ryu_flowsampler.base.text import dpid_text
from ryu_flowsampler.config.devices import Device
from ryu_flowsampler.model.account import Account

DOMAIN = "domain:"


class Channel:
    """One OpenFlow connection, without its socket.

    What is sent waits in `output`. The channel adds itself to `outbox`, from which the ledger
    hands it to whoever owns the sockets. They close the connection if `closed` is set.
    """

    def __init__(self, peer: str, outbox: list[Channel], now: float) -> None:
        self.peer = peer
        self.dpid: int | None = None
        self.switch: Switch | None = None
        self.partial = b""
        self.output: list[bytes | memoryview] = []
        self.heard_at = now
        # When it was sent the first echo request since we last heard from it.
        self.challenged_at = -math.inf
        self.closed = False
        # This becomes its switch's account, once the handshake has named the switch.
        self.account = Account()
        self._outbox = outbox

    def send(self, data: bytes | memoryview) -> None:
        if not self.output:
            self._outbox.append(self)
        self.output.append(data)

    def close(self) -> None:
        self.closed = True
        self.send(b"")


class Port:
    """A port that is up. One that goes down and comes back is a new Port."""

    def __init__(self, switch: Switch, number: int, now: float) -> None:
        self.switch, self.number = switch, number
        self.up_since = now
        self.link: Link | None = None
        # The name of the other controller's domain that it leads to.
        self.border: str | None = None
        self.host_heard_at = -math.inf
        self.packet_ins = 0
        self.packet_ins_since = now

    @property
    def edge(self) -> str:
        """What the matrix by switch calls the place where traffic enters or leaves by this port."""
        return DOMAIN + self.border if self.border else self.switch.label

    def __str__(self) -> str:
        return f"port {self.number} of switch {self.switch.label}"


class Link:
    """One direction of a link. `index` is its row in the loss table."""

    __slots__ = ("dst", "index", "src")

    def __init__(self, src: Port, dst: Port, index: int) -> None:
        self.src, self.dst, self.index = src, dst, index


class Switch:
    """A switch, kept across its connections. `index` is its row in the numpy columns."""

    def __init__(self, dpid: int, index: int) -> None:
        self.dpid, self.label, self.index = dpid, dpid_text(dpid), index
        self.channel: Channel | None = None
        # When it last connected or disconnected.
        self.changed_at = -math.inf
        # It is ready once its ports are known, and responsive while it answers reads.
        self.ready, self.responsive = False, True
        self.ports: dict[int, Port] = {}
        self.own_name = ""
        self.device = Device()
        self.round_trip = math.nan
        # When we last sent it an echo request, and when we sent the last one that it answered.
        self.echo_sent_at = self.echoed_at = -math.inf
        self.account = Account()

    @property
    def name(self) -> str:
        return self.device.name or self.own_name or self.label

    def send(self, data: bytes | memoryview) -> None:
        if self.channel is not None:
            self.channel.send(data)
