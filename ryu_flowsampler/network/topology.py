"""The network as it stands: switches, ports, links and hosts, and who is told when they change."""

from __future__ import annotations

import math
import struct
from typing import Protocol

from ryu_flowsampler.network.discovery import Discovery
from ryu_flowsampler.network.hosts import Hosts
from ryu_flowsampler.network.links import Link, Routes
from ryu_flowsampler.network.packets import IPV6, Packet
from ryu_flowsampler.network.switches import Channel, Port, Switch
from ryu_flowsampler.openflow import messages, wire
from ryu_flowsampler.openflow.questions import Questions
from ryu_flowsampler.settings import Settings
from ryu_flowsampler.table import Table
from ryu_flowsampler.tally import LOG, Tally
from ryu_flowsampler.text import printable

# How long a connection has to prove that it is alive, when another claims its dpid.
CONTEST_SECONDS = 1.0
DEAD_SECONDS = 60.0
_STAMP = struct.Struct("!8xd")


class Listener(Protocol):
    def switch_connected(self, switch: Switch, now: float) -> None: ...
    def switch_ready(self, switch: Switch, now: float) -> None: ...
    def switch_disconnected(self, switch: Switch, alive_at: float, now: float) -> None: ...
    def switch_forgotten(self, switch: Switch, now: float) -> None: ...
    def link_found(self, link: Link, now: float) -> None: ...
    def link_lost(self, link: Link, now: float) -> None: ...
    def hosts_left(self, port: Port, mac: bytes | None, now: float) -> None:
        """The host with this MAC, or with None every host, is no longer at the port."""


class Topology:
    listener: Listener

    def __init__(
        self, settings: Settings, secret: bytes, tally: Tally, switch_rows: Table, link_rows: Table
    ) -> None:
        self._settings, self._tally = settings, tally
        self._switch_rows, self._link_rows = switch_rows, link_rows
        self.switches: dict[int, Switch] = {}
        self.by_index: dict[int, Switch] = {}
        self.links: dict[int, Link] = {}
        self.link_failures = 0
        self.routes = Routes()
        self.hosts = Hosts(settings.max_hosts, tally)
        self.questions = Questions()
        self.discovery = Discovery(
            settings,
            secret,
            self.switches,
            tally,
            link_found=self._join,
            link_lost=self._cut,
            border_found=self._border,
            echo=self.echo,
        )
        # Connections that claim a dpid in use: when, and whether the clash has been logged.
        self._contenders: dict[Channel, tuple[float, bool]] = {}

    def connect(self, channel: Channel, dpid: int, now: float) -> None:
        channel.dpid = dpid
        switch = self.switches.get(dpid)
        if switch is None:
            switch = Switch(dpid, self._switch_rows.take())
            self.switches[dpid] = self.by_index[switch.index] = switch
            self.routes.reset(self._switch_rows.size)
        if switch.channel is not None:
            # A reconnection or a second switch: only the second leaves the first one answering.
            self._contenders[channel] = now, False
            self.echo(switch, now)
            return
        switch.channel, channel.switch = channel, switch
        switch.changed_at, switch.responsive, switch.missed = now, True, 0
        LOG.info("switch %s connected from %s", switch.label, channel.peer)
        self.listener.switch_connected(switch, now)
        self._ask_ports(switch, now)
        self.echo(switch, now)

    def disconnect(self, channel: Channel, now: float) -> None:
        self._contenders.pop(channel, None)
        switch, channel.switch = channel.switch, None
        if switch is None:
            return
        alive_at = now if switch.responsive and not channel.closed else channel.heard_at
        switch.channel, switch.ready, switch.changed_at = None, False, now
        self.questions.drop(switch)
        LOG.warning("switch %s disconnected", switch.label)
        self.listener.switch_disconnected(switch, alive_at, now)
        heirs = [each for each in self._contenders if each.dpid == switch.dpid]
        if heirs:
            del self._contenders[heirs[-1]]
            self.connect(heirs[-1], switch.dpid, now)

    def hang_up(self, channel: Channel, reason: str, now: float) -> None:
        who = f"switch {channel.switch.label}" if channel.switch else channel.peer
        # A refused switch calls again every few seconds, each time from another port.
        if channel.switch or self._tally.may_log(channel.peer.rpartition(":")[0] + reason, now):
            LOG.warning("closing the connection of %s: %s", who, reason)
        channel.close()
        self.disconnect(channel, now)

    def echo(self, switch: Switch, now: float) -> None:
        switch.echo_sent_at = now
        switch.send(wire.message(wire.ECHO_REQUEST, wire.COMMAND_XID, struct.pack("!d", now)))

    def echoed(self, switch: Switch, reply: bytes, now: float) -> None:
        # Not every switch returns the payload.
        sent = _STAMP.unpack(reply)[0] if len(reply) == _STAMP.size else switch.echo_sent_at
        if switch.echoed_at <= sent <= now:
            switch.echoed_at = sent
            # Queues only ever add delay, so a short time is believed sooner than a long one.
            taken, known = now - sent, switch.round_trip
            weight = 0.5 if taken < known else 0.1
            switch.round_trip = taken if math.isnan(known) else known + weight * (taken - known)

    def set_port(self, switch: Switch, state: messages.PortState, now: float) -> None:
        if state.number == wire.PORT_LOCAL:
            switch.own_name = printable(state.name)
        elif state.number > wire.PORT_MAX:
            return
        port = switch.ports.get(state.number)
        if state.up and port is None:
            port = switch.ports[state.number] = Port(switch, state.number, now)
            self.discovery.watch(port, now)
        elif port is not None and not state.up:
            self._remove_port(port, now)

    def hear_host(self, port: Port, packet: Packet, now: float) -> bool:
        """Learn from a frame at an edge port. Return False if it cannot have started there."""
        known = self.hosts.port_of(packet.src_mac)
        if port.border and known and not known.border and not packet.resolves:
            return False  # Our own host's packet, flooded back by another domain.
        # A Linux switch's own interfaces send IPv6 multicast, so that alone proves no host.
        if not (packet.kind == IPV6 and packet.multicast):
            port.host_heard_at = now
        if left := self.hosts.learn(packet.src_mac, port, now):
            self.listener.hosts_left(left, packet.src_mac, now)
        if packet.claimed:
            self.hosts.claim(packet.src_mac, packet.claimed)
        return True

    def tick(self, now: float, epoch_begins: bool) -> None:
        self.discovery.tick(now, epoch_begins)
        for channel in list(self._contenders):
            if channel in self._contenders:
                self._judge(channel, now)

    def sweep(self, now: float) -> None:
        """Let go of what has been silent for too long. About once a second is enough."""
        self.questions.expire(now)
        patience = max(DEAD_SECONDS, 3 * self._settings.probe_interval)
        for switch in list(self.switches.values()):
            if switch.channel is None:
                if now - switch.changed_at > self._settings.retention:
                    self._forget(switch, now)
            elif now - switch.channel.heard_at > patience:
                self.hang_up(switch.channel, f"it has been silent for {patience:g} s", now)

    def _judge(self, channel: Channel, now: float) -> None:
        since, logged = self._contenders[channel]
        switch = self.switches[channel.dpid or 0]
        holder = switch.channel
        assert holder is not None, "a contender takes over as soon as the holder goes"
        if switch.echoed_at >= since:
            if not logged:
                self._contenders[channel] = since, True
                self._tally.fault("duplicate_dpid", now)
                LOG.error(
                    "duplicate dpid: two switches have the dpid %s. Keeping the one at %s and "
                    "ignoring the one at %s; give each its own",
                    switch.label, holder.peer, channel.peer,
                )  # fmt: skip
            if switch.echoed_at >= switch.echo_sent_at or switch.responsive:
                return
        if now - max(since, holder.heard_at) > CONTEST_SECONDS:
            reason = f"it is silent, and {channel.peer} has connected with the same dpid"
            self.hang_up(holder, reason, now)

    def _ask_ports(self, switch: Switch, now: float) -> None:
        def answer(body: bytes | None, now: float) -> None:
            try:
                states = messages.ports(body) if body is not None else None
            except wire.Malformed:
                states = None
            if states is None:
                assert switch.channel is not None
                self.hang_up(switch.channel, "it did not list its ports", now)
                return
            switch.ready = True
            self.routes.reset()
            listed = {state.number for state in states}
            for port in list(switch.ports.values()):
                if port.number not in listed:
                    self._remove_port(port, now)
                elif port.link is None:
                    self.discovery.watch(port, now)
            for state in states:
                self.set_port(switch, state, now)
            self.listener.switch_ready(switch, now)

        self.questions.ask(switch, wire.PORTS_QUERY, answer, now)

    def _remove_port(self, port: Port, now: float) -> None:
        del port.switch.ports[port.number]
        self.discovery.forget(port)
        if port.link:
            self._cut(port, now)
        else:
            self._clear_hosts(port, now)

    def _clear_hosts(self, port: Port, now: float) -> None:
        if self.hosts.clear_port(port) or port.host_heard_at >= port.up_since:
            self.listener.hosts_left(port, None, now)

    def _join(self, one: Port, other: Port, now: float) -> None:
        links = [Link(a, b, self._link_rows.take()) for a, b in ((one, other), (other, one))]
        for link in links:
            self._clear_hosts(link.src, now)
            link.src.link, link.src.border, link.src.host_heard_at = link, None, -math.inf
            self.links[link.index] = link
            self.routes.add(link)
        LOG.info("link found between %s and %s", one, other)
        self.listener.link_found(links[0], now)

    def _cut(self, port: Port, now: float) -> None:
        assert port.link is not None and port.link.dst.link is not None
        links = port.link, port.link.dst.link
        self.link_failures += 1
        LOG.warning("link lost between %s and %s", port, port.link.dst)
        for link in links:
            link.src.link = None
            del self.links[link.index]
            self.routes.remove(link)
        for link in links:
            self.listener.link_lost(link, now)
            self._link_rows.release(link.index)

    def _border(self, port: Port, domain: str, now: float) -> None:
        self._clear_hosts(port, now)
        port.border = domain
        LOG.info("%s leads to the domain %s", port, domain)

    def _forget(self, switch: Switch, now: float) -> None:
        for port in list(switch.ports.values()):
            self._remove_port(port, now)
        self.listener.switch_forgotten(switch, now)
        del self.switches[switch.dpid], self.by_index[switch.index]
        self._switch_rows.release(switch.index)
        self.routes.reset()
