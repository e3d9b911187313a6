"""Sets flows up on shortest paths, and keeps their rules true to the network as it changes."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable
from functools import partial
from typing import cast

import numpy as np

from ryu_flowsampler.base.faults import FaultCounters
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.estimate.overcounts import Burst, Overcounts
from ryu_flowsampler.model.flows import Flow
from ryu_flowsampler.model.network import Network
from ryu_flowsampler.model.switches import Link, Port, Switch
from ryu_flowsampler.openflow import packets, wire
from ryu_flowsampler.openflow.messages import Entry, Refusal
from ryu_flowsampler.openflow.packets import Packet
from ryu_flowsampler.polling.poller import Poller
from ryu_flowsampler.polling.reads import OnEntries
from ryu_flowsampler.sources.base import FlowSource
from ryu_flowsampler.sources.forward.adoption import Adoption
from ryu_flowsampler.sources.forward.flooding import Flooding
from ryu_flowsampler.sources.forward.retiring import Retiring
from ryu_flowsampler.sources.forward.route import GENERATIONS, STANDING_RULES, Route, ends_of
from ryu_flowsampler.sources.tracker import Tracker

# For this long after a change, a rule that seems to be missing may just not be in place yet.
INSTALL_SECONDS = 2.0
# A flow that a switch has refused is forwarded by the controller for this long before another try.
REFUSED_SECONDS = 5.0
SHORTENED_A_TICK = 200


class Forwarder(FlowSource):
    """The source of flows in forward mode."""

    def __init__(
        self,
        settings: Settings,
        secret: bytes,
        network: Network,
        tracker: Tracker,
        poller: Poller,
        overcounts: Overcounts,
        faults: FaultCounters,
    ) -> None:
        self._settings, self._network, self._faults = settings, network, faults
        self._tracker, self._flows, self._overcounts = tracker, tracker.flows, overcounts
        self._sampler, self._reads = poller.sampler, poller.reads
        self._five_tuple = settings.flow_key == "5-tuple"
        self._flooding = Flooding(network, tracker.matrix, faults, secret)
        self._retiring = Retiring(tracker, faults)
        self._adoption = Adoption(settings.max_flows)
        self._by_key: dict[bytes, Route] = {}
        self._by_cookie: dict[int, Route] = {}
        self._refused: OrderedDict[bytes, float] = OrderedDict()
        self._shortcuts: list[tuple[Switch, Switch]] = []
        self._too_long: set[Route] = set()
        self._seen_before: set[Switch] = set()
        # A random start keeps this run's cookies apart from those that it may adopt.
        self._cookie = wire.FLOW_COOKIE | int.from_bytes(secret[3:8], "big") << 6
        network.subscribe(self)

    def packet_in(self, port: Port, packet: Packet, frame: bytes, now: float) -> None:
        flooding, at_edge = self._flooding, port.link is None
        if at_edge and (
            flooding.is_echo(port, frame)
            or not self._network.hear_host(port, packet, now)
            or flooding.take_answer(port, packet, now)
        ):
            return
        hosts = self._network.hosts
        ingress = port if at_edge else hosts.port_of(packet.src_mac) or port
        egress = hosts.port_of(packet.dst_mac)
        if egress is None:
            if not packet.multicast:
                flooding.seek(ingress, packet, frame, now)
            elif at_edge:
                flooding.broadcast(port, packet, frame, now)
            return
        if egress is port or not egress.switch.ready:
            return
        if packet.is_traffic:
            if not self._route(port, packet, egress, len(frame), now):
                return
            self._tracker.matrix.add_packet(ends_of(packet, ingress, egress), len(frame), now)
        # It goes straight out of the last port, past every rule, so it is counted here alone.
        egress.switch.send(wire.packet_out((egress.number,), frame))

    def _route(self, port: Port, packet: Packet, egress: Port, size: int, now: float) -> bool:
        """See to the rules of a packet that matched none. Return whether it may be delivered."""
        key = packets.flow_fields(packet, self._five_tuple)
        route = self._by_key.get(key)
        if route is not None:
            on_path = port is route.ingress or (port.link and port.switch in route.path)
            if on_path:
                self._tracker.bypassed(route, route.path.index(port.switch), size)
                if now - route.installed_at < INSTALL_SECONDS:
                    self._missed(route, port.switch, size, now)
                    return True
            elif port.link:
                return True
            self._retire(route, now)
        if port.link is not None:
            self._adoption.broken(key)
            return True
        links = self._network.paths.path(port.switch, egress.switch)
        if links is None:
            return False
        if self._tracker.active >= self._settings.max_flows:
            self._faults.cap("max_flows", now)
        elif key not in self._refused:
            route = Route(packet, self._five_tuple, port, egress, links)
            self._cookie += 1
            latest = max(self._retiring.generation(key), self._adoption.generation(key))
            route.cookie, route.generation = self._cookie, (latest + 1) % GENERATIONS
            route.installed_at = now
            route.install(route.outputs(), self._settings.idle_timeout, keep_counts=False)
            self._by_key[route.key] = self._by_cookie[route.cookie] = route
            self._tracker.start(route, route.hops(), now)
            self._missed(route, port.switch, size, now)
        return True

    def _missed(self, route: Route, switch: Switch, size: int, now: float) -> None:
        burst = self._overcounts.add(switch, route, size, 1, now)
        burst.has_rule = True
        # A lone packet is worth a read only at the last hop, whose count is the total.
        if burst.packets > 1 or switch is route.egress.switch:
            self._overcounts.want_read(switch, now)

    def _read_table_miss(self, switch: Switch, now: float) -> None:
        def bound(burst: Burst, entries: list[Entry] | None, now: float) -> None:
            burst.counted = entries[0].counts if entries else None

        def correct(entries: list[Entry] | None, now: float) -> None:
            if entries and (counter := entries[0].counts):
                for route, counts in self._overcounts.balance(switch, counter, now):
                    self._tracker.discount(route, switch, counts)

        # Between several flows, what each rule has counted helps to say which was credited.
        bursts = self._overcounts.bursts(switch)
        reads: dict[int, OnEntries] = {
            route.cookie: partial(bound, burst)
            for route, burst in bursts.items()
            if len(bursts) > 1 and (burst.packets > 1 or switch is route.egress.switch)
        }
        reads[wire.MISS_COOKIE] = correct
        if switch.ready and self._sampler.scheduler.afford(switch.index, len(reads)):
            for cookie, then in reads.items():
                query = wire.flow_stats_query(cookie, wire.ALL_ONES)
                self._reads.query(switch, query, then, now, extra=True)

    def flow_removed(self, switch: Switch, entry: Entry, reason: int, now: float) -> None:
        route = self._by_cookie.get(entry.cookie)
        if route is not None and switch in route.path:
            # A rule that we deleted for one change of path may be back after the next.
            idle, fresh = reason == wire.IDLE_TIMEOUT, now - route.installed_at < INSTALL_SECONDS
            if fresh and not idle and switch is not route.egress.switch:
                return
            self._retire(route, now, idle=idle)
        self._retiring.removed(switch, entry, now)
        self._adoption.removed(switch, entry.cookie)

    def rule_missing(self, flow: Flow, switch: Switch, now: float) -> None:
        route = cast(Route, flow)
        if route.cookie in self._by_cookie and now - route.installed_at >= INSTALL_SECONDS:
            self._retire(route, now, idle=True)

    def rule_refused(self, switch: Switch, refusal: Refusal, now: float) -> None:
        route = self._by_cookie.get(refusal.cookie or 0)
        if route is not None:
            self._refused[route.key] = now
            self._retire(route, now)

    def switch_connected(self, switch: Switch, now: float) -> None:
        if self._sampler.may_read(switch):
            query = wire.flow_stats_query(wire.OUR_COOKIE, wire.OUR_COOKIE_MASK)
            self._reads.query(
                switch,
                query,
                lambda entries, at: self._reconcile(switch, entries, now, at),
                now,
                extra=True,
            )
        elif switch in self._seen_before:
            self._reconcile(switch, None, now, now)
        else:
            # Rules that may never be read cannot be adopted. Their flows will be set up afresh.
            switch.send(wire.delete_rules(wire.FLOW_COOKIE, wire.FLOW_COOKIE_MASK))
        self._seen_before.add(switch)
        switch.send(STANDING_RULES)

    def _reconcile(
        self, switch: Switch, entries: list[Entry] | None, asked: float, now: float
    ) -> None:
        """Compare a switch's table, as it was on connecting, with the flows that cross it."""
        ours = (entry for entry in entries or () if wire.is_ours(entry.cookie))
        held = {entry.cookie: entry for entry in ours if entry.cookie != wire.OUR_COOKIE}
        self._sampler.scheduler.charge(switch.index, len(entries or ()))
        rebooted = entries is not None and held.pop(wire.MISS_COOKIE, None) is None
        for route in self._routes(self._flows.at_switch(switch)):
            entry, is_last = held.pop(route.cookie, None), switch is route.egress.switch
            if route.cookie not in self._by_cookie:
                if is_last:
                    self._retiring.last_switch_back(route, entry, rebooted, now)
                elif entry is not None:
                    switch.send(wire.delete_rules(route.cookie))
                continue
            lost = entries is not None and entry is None and route.installed_at < asked
            if is_last and not (lost and rebooted):
                route.frozen = None
            if lost:
                self._retire(route, now)
        for cookie, entry in held.items():
            if cookie in self._by_cookie or cookie in self._retiring.by_cookie:
                switch.send(wire.delete_rules(cookie))
            else:
                self._adoption.add(switch, entry, now)

    def switch_disconnected(self, switch: Switch, alive_at: float, now: float) -> None:
        for route in self._routes(self._flows.at_switch(switch)):
            if route.cookie not in self._by_cookie:
                continue
            if switch is route.egress.switch:
                route.frozen = route.frozen or self._tracker.estimate(route, alive_at)
            elif switch is not route.ingress.switch:
                # With no way round it, the flow is left alone: the switch may still be forwarding.
                self._reroute(route, now)

    def switch_forgotten(self, switch: Switch, now: float) -> None:
        self._seen_before.discard(switch)
        for route in self._routes(self._flows.at_switch(switch)):
            self._retire(route, now)
            self._retiring.abandon(route, now)

    def link_lost(self, link: Link, now: float) -> None:
        for route in self._routes(self._flows.on_link(link.index)):
            if route.cookie in self._by_cookie and not self._reroute(route, now):
                self._retire(route, now)

    def link_found(self, link: Link, now: float) -> None:
        if self._by_key:
            self._shortcuts.append((link.src.switch, link.dst.switch))

    def switch_ready(self, switch: Switch, now: float) -> None:
        if self._by_key:
            self._shortcuts.append((switch, switch))

    def _find_detours(self, one: Switch, other: Switch) -> None:
        """Find the flows that a way through these two switches, or this one, would shorten."""
        flows, rows = self._flows, self._flows.active_rows()
        if not (one.ready and other.ready):
            return
        near, far = (np.array(self._network.paths.distances(each), int) for each in (one, other))
        source, target = (
            flows.hops.switch[hop] for hop in (flows.first[rows], flows.last_hop(rows))
        )
        through = np.minimum(near[source] + far[target], far[source] + near[target])
        shorter = rows[through + len({one, other}) < flows.length[rows]].tolist()
        self._too_long.update(self._routes(flows.objects[row] for row in shorter))

    def hosts_left(self, port: Port, mac: bytes | None, now: float) -> None:
        for route in self._routes(self._flows.at_switch(port.switch)):
            for end, end_mac in zip((route.egress, route.ingress), route.macs):
                if end is port and mac in (None, end_mac):
                    self._retire(route, now)

    def busy_macs(self) -> set[bytes]:
        return {mac for route in self._by_key.values() for mac in route.macs}

    def tick(self, now: float) -> None:
        self._flooding.tick(now)
        for switch in self._overcounts.take_due(now):
            self._read_table_miss(switch, now)
        self._retiring.tick(now)
        while self._refused and now - next(iter(self._refused.values())) > REFUSED_SECONDS:
            self._refused.popitem(last=False)
        if self._shortcuts:
            self._find_detours(*self._shortcuts.pop())
        for _ in range(min(SHORTENED_A_TICK, len(self._too_long))):
            self._reroute(self._too_long.pop(), now)
        for route, seen in self._adoption.whole_flows(now):
            self._adopt(route, seen, now)

    def _adopt(self, route: Route, seen: list[tuple[Entry, float]], now: float) -> None:
        hosts, places = self._network.hosts, list(zip(route.macs, (route.egress, route.ingress)))
        self._tracker.start(route, route.hops(), now)
        known = [(at, *each, counts) for at, each in enumerate(seen) if (counts := each[0].counts)]
        if known:
            _, last, last_time, counts = known[-1]
            total = np.array(counts, float)
            for position, entry, time, counts in known:
                # A hop may have counted far more than was delivered, or have joined the path late.
                delivered = total * max(1 + (time - last_time) / max(last.duration, 1), 0)
                self._tracker.place(route, position, counts, time, time - entry.duration, delivered)
            self._tracker.inherit(route, total, total, last_time, now)
        moved = any(
            known is not None and known is not port and not (known.border and port.border)
            for known, port in ((hosts.port_of(mac), port) for mac, port in places)
        )
        if moved or route.key in self._by_key or self._tracker.active > self._settings.max_flows:
            self._retiring.add(route, now, idle=False)
            return
        self._by_key[route.key] = self._by_cookie[route.cookie] = route
        for mac, port in places:
            hosts.learn(mac, port, now)

    def _reroute(self, route: Route, now: float) -> bool:
        """Move a flow to the shortest path that there now is. Return whether it has one."""
        links = self._network.paths.path(route.ingress.switch, route.egress.switch)
        if links is None:
            return False
        old = route.outputs()
        changed = [link.src for link in links if link.src not in old]
        if not all(port.switch.ready for port in changed):
            return False
        old_path, route.links, route.installed_at = route.path, tuple(links), now
        # Switches that are new to the flow go first, so that their rules await the traffic.
        for kept in (False, True):
            ports = [port for port in changed if (port.switch in old_path) == kept]
            route.install(ports, self._settings.idle_timeout, keep_counts=kept)
        hops = route.hops()
        positions = [old_path.index(hop.switch) if hop.switch in old_path else None for hop in hops]
        self._tracker.move(route, hops, positions, now)
        for switch in set(old_path) - set(route.path):
            switch.send(wire.delete_rules(route.cookie))
        return True

    def _retire(self, route: Route, now: float, *, idle: bool = False) -> None:
        if self._by_cookie.pop(route.cookie, None) is not None:
            del self._by_key[route.key]
            self._too_long.discard(route)
            self._retiring.add(route, now, idle=idle)

    @staticmethod
    def _routes(flows: Iterable[Flow]) -> Iterable[Route]:
        return cast("Iterable[Route]", flows)
