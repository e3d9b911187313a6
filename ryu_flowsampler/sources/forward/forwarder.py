"""Sets flows up on shortest paths, and keeps their rules true to the network as it changes."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable
from functools import partial
from typing import cast

import numpy as np

from ryu_flowsampler.base.arrays import Ints
from ryu_flowsampler.base.faults import FaultCounters
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.estimate.overcounts import Burst, Overcounts
from ryu_flowsampler.model.flows import Flow
from ryu_flowsampler.model.network import Network
from ryu_flowsampler.model.switches import Link, Port, Switch
from ryu_flowsampler.openflow import cookies, match, packets, wire
from ryu_flowsampler.openflow.messages import Entry, Refusal
from ryu_flowsampler.openflow.packets import Packet
from ryu_flowsampler.polling.poller import Poller
from ryu_flowsampler.polling.reads import OnEntries
from ryu_flowsampler.sources.base import FlowSource
from ryu_flowsampler.sources.forward.adoption import Adoption
from ryu_flowsampler.sources.forward.flooding import Flooding
from ryu_flowsampler.sources.forward.installer import Installer
from ryu_flowsampler.sources.forward.regrouping import Regrouping
from ryu_flowsampler.sources.forward.retiring import Retiring
from ryu_flowsampler.sources.forward.route import (
    GENERATIONS,
    STANDING_RULES,
    Route,
    ends_of,
    identify,
    is_flow_rule,
)
from ryu_flowsampler.sources.forward.sleepers import Sleepers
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
        # A flow's rules can stay for a moment beside those of its next generation.
        installer = Installer(self._flows, settings.idle_timeout, 2 * settings.max_flows)
        self._installer, shares = installer, self._sampler.keeps_picks
        self._regrouping = Regrouping(network, self._flows, installer, shares=shares)
        self._retiring = Retiring(tracker, installer, faults)
        self._adoption = Adoption(installer, settings.max_flows)
        # Without a `max_age`, every flow has rules, and is read in every epoch.
        most_sleepers = settings.max_flows if self._sampler.is_paced else 0
        self._sleepers = Sleepers(settings.idle_timeout, most_sleepers)
        self._by_key: dict[bytes, Route] = {}
        self._refused: OrderedDict[bytes, float] = OrderedDict()
        self._shortcuts: list[tuple[Switch, Switch]] = []
        self._too_long: set[Route] = set()
        self._seen_before: set[Switch] = set()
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
        elif key not in self._refused and not self._sleepers.still_sleeps(key, now):
            route = Route(packet, self._five_tuple, port, egress, links)
            route.generation, route.installed_at = self._next_generation(key), now
            hops = self._installer.hops(route, {})
            self._installer.add(route, route.outputs(), hops, keep_counts=False)
            self._by_key[route.key] = route
            self._tracker.start(route, hops, now)
            self._missed(route, port.switch, size, now)
        return True

    def _next_generation(self, key: bytes) -> int:
        taken = {*self._retiring.generations(key), *self._adoption.generations(key)}
        generation = (max(taken, default=-1) + 1) % GENERATIONS
        while generation in taken and len(taken) < GENERATIONS:
            generation = (generation + 1) % GENERATIONS
        return generation

    def _is_active(self, route: Route) -> bool:
        return self._by_key.get(route.key) is route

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
        tracked = {each for each in bursts if self._flows.objects.get(each.row) is each}
        reads: dict[int, OnEntries] = {
            cookie: partial(bound, burst)
            for route, burst in bursts.items()
            if len(bursts) > 1
            and (burst.packets > 1 or switch is route.egress.switch)
            and route in tracked
            and (cookie := self._installer.cookies_of(route).get(switch))
            and cookie != cookies.SHARED
        }
        reads[wire.MISS_COOKIE] = correct
        if switch.ready and self._sampler.scheduler.afford(switch.index, len(reads)):
            for cookie, then in reads.items():
                query = wire.flow_stats_query(cookie, wire.ALL_ONES)
                self._reads.query(switch, query, then, now, extra=True)

    def flow_removed(self, switch: Switch, entry: Entry, reason: int, now: float) -> None:
        if not is_flow_rule(entry):
            return
        key, generation = identify(entry)
        route = self._by_key.get(key)
        if route is not None and route.generation == generation and switch in route.path:
            # A rule that we deleted for one change of path may be back after the next.
            idle, fresh = reason == wire.IDLE_TIMEOUT, now - route.installed_at < INSTALL_SECONDS
            if fresh and not idle and switch is not route.egress.switch:
                return
            if idle:
                self._sleepers.expired(key, entry.packets, now)
            self._retire(route, now, idle=idle)
        self._retiring.removed(switch, key, generation, entry, now)
        self._adoption.removed(switch, key, generation)

    def picked(self, hop: Ints, now: float) -> None:
        self._regrouping.picked(hop, now)

    def rule_missing(self, flow: Flow, switch: Switch, now: float) -> None:
        route = cast(Route, flow)
        if now - max(route.installed_at, route.changed_at) >= INSTALL_SECONDS:
            self._retire(route, now, idle=True)

    def rule_refused(self, switch: Switch, refusal: Refusal, now: float) -> None:
        route = self._installer.holder(switch, refusal.cookie or 0)
        if isinstance(route, Route) and self._is_active(route):
            self._refused[route.key] = now
            self._retire(route, now)

    def switch_connected(self, switch: Switch, now: float) -> None:
        known = switch in self._seen_before
        if self._sampler.may_read(switch):
            query = wire.flow_stats_query(wire.OUR_COOKIE, wire.OUR_COOKIE_MASK)
            self._reads.query(
                switch,
                query,
                lambda entries, at: self._reconcile(switch, entries, known, now, at),
                now,
                extra=True,
            )
        else:
            self._reconcile(switch, None, known, now, now)
        self._seen_before.add(switch)
        switch.send(STANDING_RULES)

    def _reconcile(
        self, switch: Switch, entries: list[Entry] | None, known: bool, asked: float, now: float
    ) -> None:
        """Compare a switch's table, as it was on connecting, with the flows that cross it."""
        if entries is None and not known:
            # Rules that were not read cannot be adopted, and would hold slots that we give out.
            switch.send(wire.delete_rules(wire.FLOW_COOKIE, wire.FLOW_COOKIE_MASK))
        self._sampler.scheduler.charge(switch.index, len(entries or ()))
        rebooted = entries is not None and all(each.cookie != wire.MISS_COOKIE for each in entries)
        routes = self._routes(self._flows.at_switch(switch))
        crossing, held = {(route.key, route.generation): route for route in routes}, {}
        for each in filter(is_flow_rule, entries or ()):
            key, generation = identify(each)
            route, active = crossing.get((key, generation)), self._by_key.get(key)
            if route and each.cookie == self._installer.cookies_of(route)[switch]:
                held[route] = each
            elif generation in self._retiring.generations(key) or (
                active and active.generation == generation
            ):
                switch.send(wire.delete_flow_rule(each.priority, match.encode(each.fields)))
            else:
                self._adoption.add(switch, each, now)
        for route in crossing.values():
            entry, is_last = held.get(route), switch is route.egress.switch
            if not self._is_active(route):
                if is_last:
                    self._retiring.last_switch_back(route, entry, rebooted, now)
                elif entry is not None:
                    self._installer.delete(route, switch)
                continue
            lost = entries is not None and entry is None and route.installed_at < asked
            if is_last and not (lost and rebooted):
                route.frozen = None
            if lost:
                self._retire(route, now)

    def switch_disconnected(self, switch: Switch, alive_at: float, now: float) -> None:
        for route in self._routes(self._flows.at_switch(switch)):
            if not self._is_active(route):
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
        self._installer.forget(switch)

    def link_lost(self, link: Link, now: float) -> None:
        for route in self._routes(self._flows.on_link(link.index)):
            if self._is_active(route) and not self._reroute(route, now):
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
        held = {port.switch: entry.cookie for port, (entry, _) in zip(route.outputs(), seen)}
        self._tracker.start(route, self._installer.hops(route, held), now)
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
        self._by_key[route.key] = route
        for position, (entry, _) in enumerate(seen):
            # Only a reading by a cookie of its own shows how to tell it from the others.
            if entry.cookie == cookies.SHARED:
                self._installer.change_cookie(route, position, now, shared=False)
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
        held = self._installer.cookies_of(route)
        hops = self._installer.hops(route, held)
        # Switches that are new to the flow go first, so that their rules await the traffic.
        for kept in (False, True):
            ports = [port for port in changed if (port.switch in old_path) == kept]
            self._installer.add(route, ports, hops, keep_counts=kept)
        positions = [old_path.index(hop.switch) if hop.switch in old_path else None for hop in hops]
        self._tracker.move(route, hops, positions, now)
        for switch in set(old_path) - set(route.path):
            self._installer.delete(route, switch)
            self._installer.release(switch, held[switch])
        return True

    def _retire(self, route: Route, now: float, *, idle: bool = False) -> None:
        if self._is_active(route):
            del self._by_key[route.key]
            self._too_long.discard(route)
            self._retiring.add(route, now, idle=idle)

    @staticmethod
    def _routes(flows: Iterable[Flow]) -> Iterable[Route]:
        return cast("Iterable[Route]", flows)
