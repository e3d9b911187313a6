"""Observe mode's driver: it hands each event to the parts that it concerns."""

from __future__ import annotations

import math
from typing import Any, cast

from ryu_flowsampler.network.links import Link
from ryu_flowsampler.network.packets import Packet
from ryu_flowsampler.network.switches import Port, Switch
from ryu_flowsampler.observing import headers, probe_rule
from ryu_flowsampler.observing.announcing import Announced
from ryu_flowsampler.observing.asking import Asker
from ryu_flowsampler.observing.carried import Carried
from ryu_flowsampler.observing.counting import Counting
from ryu_flowsampler.observing.hops import Hops, Observed
from ryu_flowsampler.observing.learning import Learner
from ryu_flowsampler.observing.names import Names
from ryu_flowsampler.observing.overcounts import Overcounts
from ryu_flowsampler.observing.rules import Entry, Rules
from ryu_flowsampler.observing.tracing import Tracer
from ryu_flowsampler.observing.unattributed import Unattributed
from ryu_flowsampler.openflow import match, orders, wire
from ryu_flowsampler.openflow.messages import Refusal, Rule
from ryu_flowsampler.parts import Driver, Parts
from ryu_flowsampler.sampling.flows import BYTES, Flow

# A frame that shows up at another port within this long is a flooded copy, not a host's move.
FLOOD_SECONDS = 1.0
# A port that has not answered probes for this long leads to no switch of ours.
EDGE_SECONDS = 3.0
SWEEP_SECONDS = 0.5


class Observer(Driver):
    mode = "observe"

    def __init__(self, parts: Parts, secret: bytes) -> None:
        self._parts, self._topology = parts, parts.topology
        self._rules: dict[Switch, Rules] = {}
        rules, names, hops = self._rules, Names(parts.topology.hosts), Hops(parts)
        self._names, self._asker = names, Asker(parts, rules, hops)
        self._tracer = Tracer(rules, names, parts.sampler.may_read, parts.matrix.rename)
        self._counting = Counting(parts, self._tracer, names, hops, self._asker)
        self._learner = self._asker.listener = Learner(parts, rules, self._asker, self)
        self._probe_rule = probe_rule.ProbeRule(parts, rules, self._asker, self._learner)
        self._carried = Carried(parts, rules, names, self._counting)
        self._overcounts = Overcounts(parts.tracker, rules, names, self._asker)
        self._unattributed = Unattributed(rules, self._tracer, self._counting)
        self.announced = Announced(parts, rules, self._tracer, self._asker)
        parts.sampler.ask = self._asker.ask
        # What the traces took for granted about each switch.
        self._states: dict[Switch, tuple[object, ...]] = {}
        self._swept_at = -math.inf

    # What the switches and the other apps say.

    def flow_mod(self, switch: Switch, message: bytes, now: float) -> None:
        self._rules[switch].served_here = True
        try:
            self._learner.flow_mod(switch, orders.flow_mod(message), now)
        except wire.Malformed as error:
            self._parts.tally.fault("malformed_message", now, f"an app sent a bad rule: {error}")

    def packet_out(self, switch: Switch, message: bytes, now: float) -> None:
        try:
            self._carried.packet_out(switch, orders.packet_out(message), now)
        except wire.Malformed as error:
            self._parts.tally.fault("malformed_message", now, f"an app sent a bad packet: {error}")

    def flow_removed(self, switch: Switch, rule: Rule, reason: int, now: float) -> None:
        self._learner.flow_removed(switch, rule, now)

    def packet(self, port: Port, packet: Packet, frame: bytes, now: float) -> None:
        if port.link is None:
            self._hear_host(port, packet, now)
        if not packet.is_traffic:
            return
        self._note_address(packet.dst_mac, packet.dst)
        header = headers.of_packet(packet, frame).setting(match.IN_PORT, port.number)
        home = self._names.port(packet.dst_mac)
        last = home is not None and home.switch is port.switch
        self._overcounts.suspect(port.switch, header, len(frame), now, last)
        if not self._carried.sees_packet_outs:
            self._carried.packet_in(port, packet, header, len(frame), now)
        self._asker.hurry(port.switch)

    def table_missed(self, switch: Switch, size: int, now: float) -> None:
        self._overcounts.table_missed(switch, size, now)

    def rule_missing(self, flow: Flow, position: int, now: float) -> None:
        self._asker.doubt(cast(Observed, flow).entries[position])

    def rule_refused(self, switch: Switch, refusal: Refusal, now: float) -> None:
        if refusal.cookie == probe_rule.COOKIE:
            self._probe_rule.refused(switch, now)

    # What the learner reports.

    def rule_changed(self, entry: Entry, now: float) -> None:
        self._tracer.rule_changed(entry)
        self.announced.rule_changed(entry)
        self._probe_rule.rule_changed(entry, now)
        self._overcounts.rule_changed(entry)

    def is_counted(self, entry: Entry) -> bool:
        return entry in self._tracer.by_anchor or entry in self._counting.courses

    def rule_sighted(
        self, entry: Entry, rule: Rule, gain: float, before: float, asked: float
    ) -> None:
        self._counting.sighted(entry, rule, gain > 0, before, asked)
        self._overcounts.rule_sighted(entry, asked)
        if gain and entry.seen[BYTES] != entry.inherited[BYTES]:
            self._unattributed.gained(entry, gain)

    def rule_unseen(self, switch: Switch, rule: Rule) -> None:
        self._unattributed.unseen(switch, rule)

    def table_seen(self, switch: Switch) -> None:
        self._carried.dumped(switch)

    # The network.

    def switch_connected(self, switch: Switch, now: float) -> None:
        self._rules.setdefault(switch, Rules(now))
        self._overcounts.forget(switch)
        self._asker.connected(switch, now)
        self._probe_rule.connected(switch, now)

    def switch_ready(self, switch: Switch, now: float) -> None:
        self._check_state(switch)

    def switch_forgotten(self, switch: Switch, now: float) -> None:
        for entry in list(self._rules[switch].by_key.values()):
            self._learner.remove(entry, now)
        self._tracer.switch_changed(switch)
        self.announced.run(now)
        self._tracer.run(now, math.inf)
        self._counting.forget(switch, now)
        for part in (self._tracer, self._asker, self._probe_rule, self._overcounts):
            part.forget(switch)
        self._states.pop(switch, None)
        del self._rules[switch]

    def link_found(self, link: Link, now: float) -> None:
        for each in (link, link.dst.link):
            assert each is not None
            self._tracer.link_changed(each)
            self.announced.switch_changed(each.src.switch)

    def link_lost(self, link: Link, now: float) -> None:
        self._tracer.link_changed(link)
        self.announced.switch_changed(link.src.switch)
        self._asker.hurry(link.src.switch)

    def hosts_left(self, port: Port, mac: bytes | None, now: float) -> None:
        self._tracer.port_changed(port)

    def busy_macs(self) -> set[bytes]:
        hosts = map(self._names.host, self._tracer.by_address)
        return {host.mac for host in hosts if host is not None}

    def unattributed(self) -> list[dict[str, Any]]:
        return self._unattributed.listing()

    def unattributed_bytes(self) -> dict[str, float]:
        return dict(self._unattributed.totals)

    def tick(self, now: float) -> None:
        if now - self._swept_at >= SWEEP_SECONDS:
            self._swept_at = now
            for switch in self._rules:
                self._check_state(switch)
        self._learner.tick(now)
        self._probe_rule.tick(now)
        self.announced.run(now)
        self._tracer.run(now)
        for switch in self._rules.keys() & self._tracer.dead_ends:
            self._asker.hurry(switch)
        self._tracer.dead_ends.clear()
        self._overcounts.tick(now)
        self._counting.tick(now)
        self._carried.tick(now)
        if not self._tracer.busy:
            self._unattributed.tick()

    def _check_state(self, switch: Switch) -> None:
        ports = [(port, port.border) for port in switch.ports.values()]
        state = ports, self._rules[switch].complete, self._asker.can_dump(switch)
        if state != self._states.get(switch):
            self._states[switch] = state
            self._tracer.switch_changed(switch)
            self.announced.switch_changed(switch)

    def _hear_host(self, port: Port, packet: Packet, now: float) -> None:
        hosts = self._topology.hosts
        host, owner = hosts.by_mac.get(packet.src_mac), hosts.by_address.get(packet.claimed)
        if host is not None and host.port is not port and now - host.heard_at < FLOOD_SECONDS:
            return
        before, heard_at = host and (host.port, host.addresses[:]), port.host_heard_at
        self._topology.hear_host(port, packet, now)
        # Apps flood over links that we have yet to find, which must not pass for hosts' ports.
        probed_since = max(self._probe_rule.working_since.get(port.switch, now), port.up_since)
        if now - probed_since < EDGE_SECONDS:
            port.host_heard_at = heard_at
        host = hosts.by_mac.get(packet.src_mac)
        if host is not None and before != (host.port, host.addresses):
            self._tracer.host_changed(host)
            if owner is not None:
                self._tracer.host_changed(owner)
        if packet.is_traffic:
            self._note_address(packet.src_mac, packet.src)

    def _note_address(self, mac: bytes, address: bytes) -> None:
        """Name a host with static ARP by its packets. A router's would name it after anyone."""
        hosts = self._topology.hosts
        host = hosts.by_mac.get(mac)
        if host is None or not any(address) or address in hosts.by_address:
            return
        if all(len(each) > len(address) or each[:2] == b"\xfe\x80" for each in host.addresses):
            hosts.claim(mac, address)
            self._tracer.host_changed(host)
