"""Switches, their ports, and the channels that reach them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ryu_flowsampler.devices import Device
from ryu_flowsampler.text import dpid_text

if TYPE_CHECKING:
    from ryu_flowsampler.network.links import Link


class Channel:
    """One OpenFlow connection, without its socket.

    What is sent waits in `output`. The channel adds itself to `outbox`, for whoever owns the
    sockets to write it out, and to close the connection if `closed` is set.
    """

    def __init__(self, peer: str, outbox: list[Channel], now: float) -> None:
        self.peer = peer
        self.dpid: int | None = None
        self.switch: Switch | None = None
        self.partial = b""
        self.output: list[bytes | memoryview] = []
        self.heard_at = now
        self.closed = False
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
        self.switch = switch
        self.number = number
        self.up_since = now
        self.link: Link | None = None
        self.border: str | None = None
        self.host_heard_at = -math.inf
        self.packet_ins = 0
        self.packet_ins_since = now

    def __str__(self) -> str:
        return f"port {self.number} of switch {self.switch.label}"


class Switch:
    """A switch, kept across its connections. `index` is its row in the numpy columns."""

    def __init__(self, dpid: int, index: int) -> None:
        self.dpid = dpid
        self.label = dpid_text(dpid)
        self.index = index
        self.channel: Channel | None = None
        self.changed_at = -math.inf
        # Ready: it is connected, and its ports are known. Responsive: it answers reads.
        self.ready = False
        self.responsive = True
        self.ports: dict[int, Port] = {}
        self.own_name = ""
        self.device = Device()
        self.round_trip = math.nan
        # When the latest echo request that it has answered was sent.
        self.echoed_at = -math.inf
        self.echo_sent_at = -math.inf
        # Packets that our table-miss rule has sent us over this connection.
        self.missed = 0
        self.bytes_sent = 0
        self.bytes_received = 0

    @property
    def name(self) -> str:
        return self.device.name or self.own_name or self.label

    def send(self, data: bytes | memoryview) -> None:
        if self.channel is not None:
            self.bytes_sent += len(data)
            self.channel.send(data)
