"""Rules by which two hosts' unicast ARP or neighbour discovery passes without the controller.

A host checks that each neighbour is still there, as Linux does about every 40 s. Through the
controller, one check takes four messages: more bytes than reading a slow flow does. So the first
check between two hosts gets rules both ways, along one path. They name the port of entry and both
MACs, so a host that has moved still comes to the controller, as does every broadcast.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import NamedTuple

from ryu_flowsampler.model.network import Network
from ryu_flowsampler.model.switches import Link, Port, Switch
from ryu_flowsampler.openflow import match, wire
from ryu_flowsampler.openflow.packets import Packet
from ryu_flowsampler.sources.base import FlowSource
from ryu_flowsampler.sources.forward.standing import (
    RESOLUTION_COOKIE,
    RESOLUTION_PRIORITY,
    resolution_fields,
)

IDLE_SECONDS = 3600
# A check that comes to us so soon after its rules were sent was only ahead of them.
INSTALL_SECONDS = 5.0

# The two stations, in sorted order, and the EtherType.
Key = tuple[bytes, bytes, int]


class _Path(NamedTuple):
    """The way from the first station of a key to the second."""

    first: Port
    links: tuple[Link, ...]
    last: Port
    vlan: int | None
    installed_at: float

    def crossings(self) -> Iterator[tuple[Port, Port]]:
        """Yield its two ports on each switch."""
        entering = (self.first, *(link.dst for link in self.links))
        return zip(entering, (*(link.src for link in self.links), self.last))


class Resolutions(FlowSource):
    """The latest `limit` pairs of hosts that have such rules. None of those rules is ever read."""

    def __init__(self, network: Network, limit: int) -> None:
        self._network, self._limit = network, limit
        self._paths: OrderedDict[Key, _Path] = OrderedDict()
        self._at_switch: dict[Switch, set[Key]] = {}
        network.subscribe(self)

    def packet_in(self, port: Port, packet: Packet, frame: bytes, now: float) -> None:
        # A rule can tell a frame with no tag, or with one that names a VLAN.
        plain = not packet.tags or (packet.vlan and not packet.stacked)
        if not (packet.resolves and plain) or packet.multicast:
            return
        hosts = self._network.hosts
        if port is not hosts.port_of(packet.source):
            return
        one, other = sorted((packet.source, packet.destination))
        key = one, other, packet.kind
        first, last = hosts.port_of(one), hosts.port_of(other)
        if known := self._paths.get(key):
            unmoved = (known.first, known.last) == (first, last)
            if unmoved and now - known.installed_at < INSTALL_SECONDS:
                return
            self._remove(key)
        if packet.sought and first and last and first is not last:
            self._add(key, first, last, packet.vlan, now)

    def link_lost(self, link: Link, now: float) -> None:
        self._remove_at(link.src.switch, lambda key, path: link in path.links)

    def port_role_changed(self, port: Port, now: float) -> None:
        self._remove_at(port.switch, lambda key, path: any(port in e for e in path.crossings()))

    def hosts_left(self, port: Port, station: bytes | None, now: float) -> None:
        def is_gone(key: Key, path: _Path) -> bool:
            return port in (path.first, path.last) and station in (None, *key[:2])

        self._remove_at(port.switch, is_gone)

    def switch_disconnected(self, switch: Switch, alive_at: float, now: float) -> None:
        # Its own rules are deleted when it connects again.
        self._remove_at(switch, lambda key, path: True)
        self._at_switch.pop(switch, None)

    def _add(self, key: Key, first: Port, last: Port, vlan: int | None, now: float) -> None:
        ready = first.switch.ready and last.switch.ready
        links = self._network.paths.path(first.switch, last.switch) if ready else None
        ports = (first, last, *(link.src for link in links or ()))
        # On a segment or at a border, frames also arrive by ways that these rules know nothing of.
        if links is None or any(each.shared or each.border or each.overhears for each in ports):
            return
        path = self._paths[key] = _Path(first, tuple(links), last, vlan, now)
        for entering, leaving, fields in _rules(key, path):
            rule = RESOLUTION_COOKIE, RESOLUTION_PRIORITY, fields, leaving.number, IDLE_SECONDS
            entering.switch.installs.issue(wire.add_rule(*rule))
            self._at_switch.setdefault(entering.switch, set()).add(key)
        if len(self._paths) > self._limit:
            self._remove(next(iter(self._paths)))

    def _remove_at(self, switch: Switch, chosen: Callable[[Key, _Path], bool]) -> None:
        for key in sorted(self._at_switch.get(switch, ())):
            if chosen(key, self._paths[key]):
                self._remove(key)

    def _remove(self, key: Key) -> None:
        for entering, _, fields in _rules(key, self._paths.pop(key)):
            self._at_switch[entering.switch].discard(key)
            rule = RESOLUTION_PRIORITY, fields, RESOLUTION_COOKIE, wire.ALL_ONES
            entering.switch.installs.issue(wire.delete_rule(*rule))


def _rules(key: Key, path: _Path) -> Iterator[tuple[Port, Port, bytes]]:
    """Yield each rule's port of entry, its output and its match."""
    one, other, kind = key
    tag = match.field(match.VLAN_VID, (0x1000 | path.vlan if path.vlan else 0).to_bytes(2, "big"))
    for near, far in path.crossings():
        for entering, leaving, src, dst in ((near, far, one, other), (far, near, other, one)):
            fields = match.field(match.IN_PORT, entering.number.to_bytes(4, "big"))
            fields += match.field(match.ETH_DST, dst[:6]) + match.field(match.ETH_SRC, src[:6])
            for protocol in resolution_fields(kind):
                yield entering, leaving, match.encode(fields + tag + protocol)
