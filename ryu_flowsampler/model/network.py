"""The network as it stands, and the news of each change to it."""

from __future__ import annotations

import math

from ryu_flowsampler.base.faults import LOG
from ryu_flowsampler.base.table import Table
from ryu_flowsampler.model.hosts import Hosts
from ryu_flowsampler.model.routes import ShortestPaths
from ryu_flowsampler.model.switches import Link, Port, Switch
from ryu_flowsampler.openflow.packets import IPV6, Packet


class NetworkListener:
    """Something that subscribes to a Network. It overrides the events that concern it."""

    def switch_connected(self, switch: Switch, now: float) -> None:
        """What is sent to the switch here reaches it before any probe does."""

    def switch_ready(self, switch: Switch, now: float) -> None:
        """The switch has listed its ports."""

    def switch_disconnected(self, switch: Switch, alive_at: float, now: float) -> None:
        """`alive_at` is the latest time at which the switch is known to have been working."""

    def switch_forgotten(self, switch: Switch, now: float) -> None:
        """Every flow that crosses the switch must be settled now, as its row will be reused."""

    def port_changed(self, port: Port, up: bool, now: float) -> None:
        """A port has come up and leads to no known link, or it has gone down."""

    def link_found(self, link: Link, now: float) -> None:
        """This is called for one direction, when both have been added."""

    def link_lost(self, link: Link, now: float) -> None:
        """This is called for each direction, when both have been removed."""

    def hosts_left(self, port: Port, mac: bytes | None, now: float) -> None:
        """The host with this MAC, or with None every host, is no longer at the port."""


class Network:
    """The switches, links and hosts. Each switch and each link has a row in the table given."""

    def __init__(self, hosts: Hosts, switch_rows: Table, link_rows: Table) -> None:
        self.hosts, self._switch_rows, self._link_rows = hosts, switch_rows, link_rows
        self.switches: dict[int, Switch] = {}
        self.by_index: dict[int, Switch] = {}
        self.links: dict[int, Link] = {}
        self.link_failures = 0
        self.paths = ShortestPaths()
        self.listeners: list[NetworkListener] = []

    def subscribe(self, listener: NetworkListener) -> None:
        """Listeners hear of a change in the order in which they subscribed."""
        self.listeners.append(listener)

    def switch(self, dpid: int) -> Switch:
        """Return the switch with this dpid, which is added if it is new."""
        if dpid not in self.switches:
            switch = Switch(dpid, self._switch_rows.take())
            self.switches[dpid] = self.by_index[switch.index] = switch
            self.paths.reset(self._switch_rows.size)
        return self.switches[dpid]

    def forget(self, switch: Switch, now: float) -> None:
        for number in list(switch.ports):
            self.set_port(switch, number, False, now)
        # The upper layers go first, because they need the lower ones to settle their flows.
        for listener in reversed(self.listeners):
            listener.switch_forgotten(switch, now)
        del self.switches[switch.dpid], self.by_index[switch.index]
        self._switch_rows.release(switch.index)
        self.paths.reset()

    def set_port(self, switch: Switch, number: int, up: bool, now: float) -> None:
        if up == (number in switch.ports):
            return
        if up:
            switch.ports[number] = Port(switch, number, now)
        port = switch.ports[number] if up else switch.ports.pop(number)
        for listener in self.listeners:
            listener.port_changed(port, up, now)
        if port.link:
            self.remove_link(port.link, now)
        elif not up:
            self._clear_hosts(port, now)

    def add_link(self, one: Port, other: Port, now: float) -> None:
        links = [Link(a, b, self._link_rows.take()) for a, b in ((one, other), (other, one))]
        for link in links:
            self._clear_hosts(link.src, now)
            link.src.link, link.src.border, link.src.host_heard_at = link, None, -math.inf
            self.links[link.index] = link
            self.paths.add(link)
        LOG.info("link found between %s and %s", one, other)
        for listener in self.listeners:
            listener.link_found(links[0], now)

    def remove_link(self, link: Link, now: float) -> None:
        assert link.dst.link is not None
        links = link, link.dst.link
        self.link_failures += 1
        LOG.warning("link lost between %s and %s", link.src, link.dst)
        for each in links:
            each.src.link = None
            del self.links[each.index]
            self.paths.remove(each)
        for each in links:
            # The upper layers go first here too, to move their flows while the row still stands.
            for listener in reversed(self.listeners):
                listener.link_lost(each, now)
            self._link_rows.release(each.index)

    def set_border(self, port: Port, domain: str, now: float) -> None:
        self._clear_hosts(port, now)
        port.border = domain
        LOG.info("%s leads to the domain %s", port, domain)

    def hear_host(self, port: Port, packet: Packet, now: float) -> bool:
        """Learn from a frame at an edge port. Return False if it cannot have started there."""
        known = self.hosts.port_of(packet.src_mac)
        if port.border and known and not known.border and not packet.resolves:
            return False  # Another domain has flooded our own host's packet back to us.
        # A Linux switch's own interfaces send IPv6 multicast, so that alone proves no host.
        if not (packet.kind == IPV6 and packet.multicast):
            port.host_heard_at = now
        if left := self.hosts.learn(packet.src_mac, port, now):
            for listener in self.listeners:
                listener.hosts_left(left, packet.src_mac, now)
        if packet.claimed:
            self.hosts.claim(packet.src_mac, packet.claimed)
        return True

    def _clear_hosts(self, port: Port, now: float) -> None:
        if self.hosts.clear_port(port) or port.host_heard_at >= port.up_since:
            for listener in self.listeners:
                listener.hosts_left(port, None, now)
