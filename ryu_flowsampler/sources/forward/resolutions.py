"""Rules by which two hosts' unicast ARP or neighbour discovery passes without the controller.

A host checks that each neighbour is still there, as Linux does about every 40 s, and stops sending
if it gets no answer. So a flow outlives the controller only if those checks do. They are also dear:
through the controller one takes four messages, which is more than reading a slow flow does.

So two hosts that have a flow get rules both ways, along one path. Each rule names the port of entry
and both MACs, so a host that has moved still comes to the controller, as does every broadcast.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.model.network import Network, NetworkListener
from ryu_flowsampler.model.switches import Link, Port, Switch
from ryu_flowsampler.openflow import match, packets, wire
from ryu_flowsampler.openflow.packets import Packet
from ryu_flowsampler.sources.forward.route import Route, rule_match
from ryu_flowsampler.sources.forward.routes import Routes
from ryu_flowsampler.sources.forward.standing import (
    RESOLUTION_COOKIE,
    RESOLUTION_PRIORITY,
    resolution_fields,
)

# The rules outlast the hosts' last flow by `retention`, since it may well start again, or by so
# many seconds where batteries are spared.
SPARING_SECONDS = 3600.0
# In one tick, at most so many pairs get rules, and so many have theirs looked over.
ADDED_A_TICK, REVIEWED_A_TICK = 100, 2000
# A check that comes to us so soon after its rules were sent was only ahead of them.
INSTALL_SECONDS = 5.0
_PROTOCOLS = {packets.IPV4: packets.ARP, packets.IPV6: packets.IPV6}

# The two stations, in sorted order, and the EtherType of their checks.
Key = tuple[bytes, bytes, int]


class _Path(NamedTuple):
    """The way from the first station of a key to the second."""

    first: Port
    links: tuple[Link, ...]
    last: Port
    # Whether each station sends by several ports of its switch, so that no rule may name one.
    bonded: tuple[bool, bool]

    def crossings(self) -> Iterator[tuple[Port, Port]]:
        """Yield its two ports on each switch."""
        entering = (self.first, *(link.dst for link in self.links))
        return zip(entering, (*(link.src for link in self.links), self.last))


class Resolutions(NetworkListener):
    """The latest `max_flows` pairs of hosts that have such rules. None of those rules is ever read.

    Where batteries are spared, hosts that check each other get rules even if their flows have none.
    """

    def __init__(self, network: Network, routes: Routes, settings: Settings, sparing: bool) -> None:
        self._network, self._routes, self._limit = network, routes, settings.max_flows
        self._sparing, self._kept = sparing, max(settings.retention, SPARING_SECONDS * sparing)
        # Each pair's path and when its rules were sent, the least recently wanted first.
        self._paths: OrderedDict[Key, tuple[_Path, float]] = OrderedDict()
        self._wanted: OrderedDict[Key, None] = OrderedDict()
        # The pairs that have yet to be looked over since the network last changed.
        self._reviewing: list[Key] = []
        self._changed = False
        # When each switch last lost these rules.
        self._emptied_at: dict[Switch, float] = {}
        # The pairs that have been wanted since rules were last expired.
        self._used: set[Key] = set()
        self._expiry_due = -math.inf
        network.subscribe(self)

    def passes(self, packet: Packet, port: Port) -> bool:
        """Whether rules have sent this check on its way already, and the port only overhears it."""
        known = self._paths.get(_key(packet.source, packet.destination, packet.kind))
        if known is None or not port.shared:
            return False
        ports = [each for two in known[0].crossings() for each in two]
        return port not in ports and any(port in each.links for each in ports)

    def missed(self, port: Port, packet: Packet, now: float) -> None:
        """Take a unicast check that has come to the controller from its sender's own port."""
        key = _key(packet.source, packet.destination, packet.kind)
        # A rule can tell a frame with no tag, or with one that names a VLAN.
        plain = not packet.tags or (packet.vlan and not packet.stacked)
        if known := self._paths.get(key):
            if now - known[1] > INSTALL_SECONDS and port in (known[0].first, known[0].last):
                self._remove(key)
            self._wanted[key] = None
        elif self._sparing and packet.sought and plain:
            self._wanted[key] = None

    def tick(self, now: float) -> None:
        if self._changed:
            self._changed, self._reviewing = False, list(self._paths)
        for key in [self._reviewing.pop() for _ in self._reviewing[-REVIEWED_A_TICK:]]:
            if key in self._paths and not self._is_sound(key):
                self._remove(key)
                self._wanted[key] = None
        self._wanted.update(dict.fromkeys(filter(None, map(_key_of, self._routes.started))))
        self._routes.started.clear()
        for _ in range(min(len(self._wanted), ADDED_A_TICK)):
            self._provide(self._wanted.popitem(last=False)[0], now)
        if now >= self._expiry_due:
            self._expire(now)

    def link_lost(self, link: Link, now: float) -> None:
        self._changed = True

    def port_role_changed(self, port: Port, now: float) -> None:
        self._changed = True

    def hosts_left(self, port: Port, station: bytes | None, now: float) -> None:
        self._changed = True

    def switch_disconnected(self, switch: Switch, alive_at: float, now: float) -> None:
        self._changed = True

    def switch_forgotten(self, switch: Switch, now: float) -> None:
        self._changed = True
        self._emptied_at.pop(switch, None)

    def switch_ready(self, switch: Switch, now: float) -> None:
        """Those that it had when it connected have been deleted, as they may have been wrong."""
        self._emptied_at[switch], self._changed = now, True
        self._routes.started += filter(self._routes.is_active, self._routes.at_switch(switch))

    table_restored = switch_ready

    def review(self) -> None:
        self._changed = True

    def _is_sound(self, key: Key) -> bool:
        """Rules that cross a switch which is away are kept, unless there is a way round it."""
        path, since = self._paths[key]
        switches = [near.switch for near, _ in path.crossings()]
        if any(
            self._emptied_at.get(each, since) > since or _has_no_room(each) for each in switches
        ):
            return False
        if any(link.src.links.get(link.dst) is not link for link in path.links):
            return False
        if not all(each.ready for each in (path.first.switch, path.last.switch)):
            return path.first.is_up and path.last.is_up
        found = self._find(key)
        if found is None:
            return self._ends(key) == (path.first, path.last) and not all(e.ready for e in switches)
        unmoved = found._replace(links=path.links) == path
        is_plain = all(each.ready for each in switches) and not any(
            e.src.shared for e in path.links
        )
        return found == path or (unmoved and is_plain and all(e.routed for e in path.links))

    def _ends(self, key: Key) -> tuple[Port, Port] | None:
        """Return the ports between which a pair's frames need the switches, if they do."""
        one, other = map(self._network.hosts.port_of, key[:2])
        if one is None or other is None:
            return None
        if one.is_beside(other) and not (one is other and one.reflects and not one.shared):
            return None
        return self._network.paths.attach(one, other)

    def _find(self, key: Key) -> _Path | None:
        ends = self._ends(key)
        if ends is None or not (ends[0].switch.ready and ends[1].switch.ready):
            return None
        links = self._network.paths.path(ends[0].switch, ends[1].switch, needed=False)
        one, other = (self._network.hosts.by_mac[each].is_bonded for each in key[:2])
        return None if links is None else _Path(ends[0], tuple(links), ends[1], (one, other))

    def _provide(self, key: Key, now: float) -> None:
        self._used.add(key)
        if key in self._paths:
            self._paths.move_to_end(key)
            if self._is_sound(key):
                return
            self._remove(key)
        path = self._find(key)
        switches = [near.switch for near, _ in path.crossings()] if path else []
        if path is None or any(map(_has_no_room, switches)):
            return
        if any(each.installs.waiting for each in switches):
            self._wanted[key] = None  # Flows' own rules go first.
            return
        self._paths[key] = path, now
        for switch, output, fields in _rules(key, path):
            switch.installs.issue(
                wire.add_rule(RESOLUTION_COOKIE, RESOLUTION_PRIORITY, fields, output)
            )
        if len(self._paths) > self._limit:
            self._remove(next(iter(self._paths)))

    def _remove(self, key: Key) -> None:
        for switch, _, fields in _rules(key, self._paths.pop(key)[0]):
            rule = RESOLUTION_PRIORITY, fields, RESOLUTION_COOKIE, wire.ALL_ONES
            if switch.ready:
                switch.installs.issue(wire.delete_rule(*rule))

    def _expire(self, now: float) -> None:
        """Remove the rules of hosts that have had no flow since the last time."""
        active = set(map(_key_of, self._routes.by_key.values()))
        for key in [e for e in self._paths if e not in self._used and e not in active]:
            self._remove(key)
        self._used, self._expiry_due = {e for e in active if e}, now + self._kept


def _has_no_room(switch: Switch) -> bool:
    """A switch that has refused a rule needs all its room for flows."""
    return "table_full" in switch.quirks or "rule_refused" in switch.quirks


def _key(one: bytes, other: bytes, kind: int) -> Key:
    return (one, other, kind) if one < other else (other, one, kind)


def _key_of(route: Route) -> Key | None:
    if route.is_multicast or route.kind not in _PROTOCOLS:
        return None
    return _key(*route.stations, _PROTOCOLS[route.kind])


def _rules(key: Key, path: _Path) -> Iterator[tuple[Switch, int, bytes]]:
    """Yield each rule's switch, its output and its match."""
    one, other, kind = key
    vlan = int.from_bytes(one[6:], "big")
    tag = match.field(match.VLAN_VID, (vlan and 0x1000 | vlan).to_bytes(2, "big"))
    crossings = list(path.crossings())
    ways = (one, other, crossings), (other, one, [each[::-1] for each in reversed(crossings)])
    for (src, dst, way), bonded in zip(ways, path.bonded):
        macs = match.field(match.ETH_DST, dst[:6]) + match.field(match.ETH_SRC, src[:6]) + tag
        for protocol in resolution_fields(kind):
            for entering, leaving in way:
                in_port = None if bonded and entering is way[0][0] else entering.number
                output = wire.PORT_IN if leaving is entering else leaving.number
                yield entering.switch, output, rule_match(macs + protocol, in_port)
