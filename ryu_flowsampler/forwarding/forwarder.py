"""Sets flows up on shortest paths, and keeps their rules true to the network as it changes."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterable
from typing import cast

import numpy as np

from ryu_flowsampler.forwarding.adoption import Adoption
from ryu_flowsampler.forwarding.flooding import Flooding
from ryu_flowsampler.forwarding.overcounts import Overcounts
from ryu_flowsampler.forwarding.retiring import Retiring
from ryu_flowsampler.forwarding.rules import GENERATIONS, STANDING_RULES, Route, ends_of
from ryu_flowsampler.network import packets
from ryu_flowsampler.network.links import Link
from ryu_flowsampler.network.packets import Packet
from ryu_flowsampler.network.switches import Port, Switch
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.openflow.messages import Refusal, Rule
from ryu_flowsampler.parts import Driver, Parts
from ryu_flowsampler.sampling.flows import Flow

# For this long after a change, a rule that seems to be missing may just not be in place yet.
INSTALL_SECONDS = 2.0
# A flow that a switch has refused is carried by the controller for this long before another try.
REFUSED_SECONDS = 5.0
SHORTENED_A_TICK = 200


class Forwarder(Driver):
    mode = "forward"

    def __init__(self, parts: Parts, secret: bytes) -> None:
        self._settings, self._topology, self._tally = parts.settings, parts.topology, parts.tally
        self._tracker, self._flows, self._reads = parts.tracker, parts.flows, parts.reads
        self._five_tuple = parts.settings.flow_key == "5-tuple"
        self._flooding = Flooding(parts.topology, parts.matrix, parts.tally, secret)
        self._retiring = Retiring(parts.tracker, parts.tally)
        self._overcounts = Overcounts(parts.tracker, parts.reads)
        self._adoption = Adoption(parts.settings.max_flows)
        self._by_key: dict[bytes, Route] = {}
        self._by_cookie: dict[int, Route] = {}
        self._refused: OrderedDict[bytes, float] = OrderedDict()
        self._shortcuts: list[tuple[Switch, Switch]] = []
        self._too_long: set[Route] = set()
        self._greeted: set[Switch] = set()
        # A random start keeps this run's cookies apart from those that it may adopt.
        self._cookie = wire.FLOW_COOKIE | int.from_bytes(secret[3:8], "big") << 6

    def packet(self, port: Port, packet: Packet, frame: bytes, now: float) -> None:
        flooding, at_edge = self._flooding, port.link is None
        if at_edge and (
            flooding.is_echo(port, frame)
            or not self._topology.hear_host(port, packet, now)
            or flooding.take_answer(port, packet, now)
        ):
            return
        hosts = self._topology.hosts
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
            self._tracker.matrix.carry(ends_of(packet, ingress, egress), len(frame), now)
        # Straight out of the last port, past every rule, so that it is counted here alone.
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
                    self._overcounts.missed(route, port.switch, size, now)
                    return True
            elif port.link:
                return True
            self._retire(route, now)
        if port.link is not None:
            self._adoption.broken(key)
            return True
        links = self._topology.routes.path(port.switch, egress.switch)
        if links is None:
            return False
        if self._tracker.active >= self._settings.max_flows:
            self._tally.cap("max_flows", now)
        elif key not in self._refused:
            route = Route(packet, self._five_tuple, port, egress, links)
            self._cookie += 1
            latest = max(self._retiring.generation(key), self._adoption.generation(key))
            route.cookie, route.generation = self._cookie, (latest + 1) % GENERATIONS
            route.installed_at = now
            route.install(route.outputs(), self._settings.idle_timeout, keep_counts=False)
            self._by_key[route.key] = self._by_cookie[route.cookie] = route
            self._tracker.start(route, route.hops(), now)
            self._overcounts.missed(route, port.switch, size, now)
        return True

    def flow_removed(self, switch: Switch, rule: Rule, reason: int, now: float) -> None:
        route = self._by_cookie.get(rule.cookie)
        if route is not None and switch in route.path:
            # A rule that we deleted for one change of path may be back after the next.
            idle, fresh = reason == wire.IDLE_TIMEOUT, now - route.installed_at < INSTALL_SECONDS
            if fresh and not idle and switch is not route.egress.switch:
                return
            self._retire(route, now, idle=idle)
        self._retiring.removed(switch, rule, now)
        self._adoption.removed(switch, rule.cookie)

    def rule_missing(self, flow: Flow, position: int, now: float) -> None:
        route = cast(Route, flow)
        if route.cookie in self._by_cookie and now - route.installed_at >= INSTALL_SECONDS:
            self._retire(route, now, idle=True)

    def rule_refused(self, switch: Switch, refusal: Refusal, now: float) -> None:
        route = self._by_cookie.get(refusal.cookie or 0)
        if route is not None:
            self._refused[route.key] = now
            self._retire(route, now)

    def switch_connected(self, switch: Switch, now: float) -> None:
        if self._tracker.sampler.may_read(switch):
            query = wire.flow_stats_query(wire.OUR_COOKIE, wire.OUR_COOKIE_MASK)
            self._reads.query(
                switch,
                query,
                lambda rules, at: self._reconcile(switch, rules, now, at),
                now,
                extra=True,
            )
        elif switch in self._greeted:
            self._reconcile(switch, None, now, now)
        else:
            # Rules that may never be read cannot be adopted. Their flows will be set up afresh.
            switch.send(wire.delete_rules(wire.FLOW_COOKIE, wire.FLOW_COOKIE_MASK))
        self._greeted.add(switch)
        switch.send(STANDING_RULES)

    def _reconcile(
        self, switch: Switch, rules: list[Rule] | None, asked: float, now: float
    ) -> None:
        """Compare a switch's table, as it was on connecting, with the flows that cross it."""
        ours = (rule for rule in rules or () if wire.is_ours(rule.cookie))
        held = {rule.cookie: rule for rule in ours if rule.cookie != wire.OUR_COOKIE}
        self._tracker.sampler.scheduler.charge(switch.index, len(rules or ()))
        rebooted = rules is not None and held.pop(wire.MISS_COOKIE, None) is None
        for route in self._routes(self._flows.at_switch(switch)):
            rule, is_last = held.pop(route.cookie, None), switch is route.egress.switch
            if route.cookie not in self._by_cookie:
                if is_last:
                    self._retiring.last_switch_back(route, rule, rebooted, now)
                elif rule is not None:
                    switch.send(wire.delete_rules(route.cookie))
                continue
            lost = rules is not None and rule is None and route.installed_at < asked
            if is_last and not (lost and rebooted):
                route.cut = None
            if lost:
                self._retire(route, now)
        for cookie, rule in held.items():
            if cookie in self._by_cookie or cookie in self._retiring.by_cookie:
                switch.send(wire.delete_rules(cookie))
            else:
                self._adoption.add(switch, rule, now)

    def switch_disconnected(self, switch: Switch, alive_at: float, now: float) -> None:
        self._overcounts.forget(switch)
        for route in self._routes(self._flows.at_switch(switch)):
            if route.cookie not in self._by_cookie:
                continue
            if switch is route.egress.switch:
                route.cut = route.cut or self._tracker.estimate(route, alive_at)
            elif switch is not route.ingress.switch:
                # With no way round it, the flow is left alone: the switch may still be forwarding.
                self._reroute(route, now)

    def switch_forgotten(self, switch: Switch, now: float) -> None:
        self._greeted.discard(switch)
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
        near, far = (np.array(self._topology.routes.distances(each), int) for each in (one, other))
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
        self._overcounts.tick(now)
        self._retiring.tick(now)
        while self._refused and now - next(iter(self._refused.values())) > REFUSED_SECONDS:
            self._refused.popitem(last=False)
        if self._shortcuts:
            self._find_detours(*self._shortcuts.pop())
        for _ in range(min(SHORTENED_A_TICK, len(self._too_long))):
            self._reroute(self._too_long.pop(), now)
        for route, seen in self._adoption.whole_flows(now):
            self._adopt(route, seen, now)

    def _adopt(self, route: Route, seen: list[tuple[Rule, float]], now: float) -> None:
        hosts, places = self._topology.hosts, list(zip(route.macs, (route.egress, route.ingress)))
        self._tracker.adopt(route, route.hops(), seen, now)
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
        links = self._topology.routes.path(route.ingress.switch, route.egress.switch)
        if links is None:
            return False
        old = route.outputs()
        changed = [link.src for link in links if link.src not in old]
        if not all(port.switch.ready for port in changed):
            return False
        old_path, route.links, route.installed_at = route.path, tuple(links), now
        # Switches that are new to the flow first, so that their rules await the traffic.
        for kept in (False, True):
            ports = [port for port in changed if (port.switch in old_path) == kept]
            route.install(ports, self._settings.idle_timeout, keep_counts=kept)
        self._tracker.reroute(route, route.hops(), now)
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
