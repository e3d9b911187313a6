"""Counts the packets that a controller forwards itself, and that no anchor will count."""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Mapping
from typing import NamedTuple

from ryu_flowsampler.network import packets
from ryu_flowsampler.network.packets import Packet
from ryu_flowsampler.network.switches import Port, Switch
from ryu_flowsampler.observing import headers
from ryu_flowsampler.observing.counting import Counting
from ryu_flowsampler.observing.courses import Course, named
from ryu_flowsampler.observing.headers import Header
from ryu_flowsampler.observing.names import Names, edge
from ryu_flowsampler.observing.rules import Entry, Rules
from ryu_flowsampler.observing.walking import Fate, Walk
from ryu_flowsampler.openflow import match, wire
from ryu_flowsampler.openflow.orders import Action, PacketOut, Verb
from ryu_flowsampler.parts import Parts
from ryu_flowsampler.sampling.flows import Ends

# Packets held until a dump shows what another controller did about them.
MAX_HELD = 10_000
# A packet is judged this long after it was sent, when its flow's rules are in place.
SETUP_SECONDS = 0.25
# NORMAL, FLOOD and ALL.
_FLOODS = range(0xFFFFFFFA, 0xFFFFFFFD)


class _Sent(NamedTuple):
    packet: Packet
    header: Header
    size: int
    # Where it was sent from, where the rules deliver it uncounted, and which rules those are.
    switch: Switch
    port: Port | None
    passed: tuple[Entry, ...] = ()


class Carried:
    def __init__(
        self, parts: Parts, rules: Mapping[Switch, Rules], names: Names, counting: Counting
    ) -> None:
        self._matrix, self._rules = parts.matrix, rules
        self._names, self._counting = names, counting
        self._patience = 2 * parts.settings.dump_interval + 2
        self._sent: deque[tuple[float, _Sent]] = deque()
        self._held: OrderedDict[tuple[Switch, Header], tuple[float, list[_Sent]]] = OrderedDict()
        self._holding = 0
        self._dumped: set[Switch] = set()
        # If an app in this process forwards packets, there is no need to infer what became of them.
        self.sees_packet_outs = False

    def packet_out(self, switch: Switch, order: PacketOut, now: float) -> None:
        """Follow a packet that an app in this process sends, through the rules as they are now."""
        try:
            packet = packets.parse(order.frame)
        except wire.Malformed:
            return
        if packet.kind != packets.LLDP and not self.sees_packet_outs:
            self.sees_packet_outs, self._holding = True, 0
            self._held.clear()
        if not packet.is_traffic:
            return
        header = headers.of_packet(packet, order.frame).setting(match.IN_PORT, order.in_port)
        home, walk = self._names.port(packet.dst_mac), Walk(self._rules, self._names)
        actions = []
        for action in order.actions:
            if action.verb is Verb.OUTPUT and action.target in _FLOODS:
                ports = (port for port in switch.ports.values() if port.link or port is home)
                actions += [Action(Verb.OUTPUT, port.number) for port in ports]
            else:
                actions.append(action)
        walk.from_actions(switch, header, actions)
        arrivals = [each for each in walk.branches if each.port and home in (None, each.port)]
        onward = [each for each in walk.branches if each.steps]
        for branch in (arrivals + onward)[:1]:
            passed = tuple(step.entry for step in branch.steps if step.entry)
            uncounted = arrivals and not self._is_anchored(packet, header, switch, passed)
            port = branch.port if uncounted else None
            self._sent.append((now, _Sent(packet, header, len(order.frame), switch, port, passed)))

    def packet_in(self, port: Port, packet: Packet, header: Header, size: int, now: float) -> None:
        """Hold a packet that another controller has been sent by its destination's switch."""
        home = self._names.port(packet.dst_mac)
        if home is None or home.switch is not port.switch or self._holding >= MAX_HELD:
            return
        delivery = _Sent(packet, header, size, port.switch, home)
        self._held.setdefault((port.switch, header), (now, []))[1].append(delivery)
        self._holding += 1

    def dumped(self, switch: Switch) -> None:
        self._dumped.add(switch)

    def tick(self, now: float) -> None:
        """Called when the traces are up to date."""
        while self._sent and now - self._sent[0][0] >= SETUP_SECONDS:
            self._count(self._sent.popleft()[1], now)
        for key, (since, deliveries) in list(self._held.items()) if self._dumped else ():
            # A controller that has made a rule to deliver the others has delivered these.
            delivered = key[0] in self._dumped and self._is_delivered(*key, deliveries[0].port)
            if delivered or now - since > self._patience:
                del self._held[key]
                self._holding -= len(deliveries)
                for delivery in deliveries if delivered else ():
                    self._count(delivery, now)
        self._dumped.clear()

    def _is_delivered(self, switch: Switch, header: Header, home: Port | None) -> bool:
        walk = Walk(self._rules, self._names)
        walk.from_table(switch, header)
        # A rule that also sends the controller a copy has counted the packet itself.
        copied = any(branch.fate is Fate.CONTROLLER for branch in walk.branches)
        return not copied and any(branch.port is home for branch in walk.branches)

    def _is_anchored(
        self, packet: Packet, header: Header, switch: Switch, passed: tuple[Entry, ...]
    ) -> bool:
        """Whether an anchor has the packet now. It may be gone by the time that this is judged."""
        return any(entry in self._counting.courses for entry in passed) or any(
            switch in course.beyond and course.entries[-1].gone_at is None
            for course in self._courses(packet, header)
        )

    def _courses(self, packet: Packet, header: Header) -> list[Course]:
        # Rules that match MACs name the hosts, whichever of their addresses the packet has.
        by_host = self._names.name(packet.src_mac), self._names.name(packet.dst_mac)
        courses = self._counting.taking(named(header, _addresses(packet)))
        return courses or self._counting.taking(named(header, by_host))

    def _count(self, sent: _Sent, now: float) -> None:
        packet, names = sent.packet, self._names
        courses = self._courses(packet, sent.header)
        for course in courses:
            anchor = course.entries[-1]
            if sent.switch not in course.route[: course.route.index(anchor.switch)]:
                # Beyond the anchor's switch, it has been counted there in one way or the other.
                if sent.switch is anchor.switch and anchor not in sent.passed:
                    self._matrix.carry(course.ends, sent.size, now)
                return
        # At a rule that turns out to have expired, it has come back to the controller.
        met = any(
            self._counting.is_anchor(e) or (e.gone_at is not None and not e.deleted)
            for e in sent.passed
        )
        if sent.port is not None and not met:
            origin = names.port(packet.src_mac) or sent.switch
            pair = courses[0].ends[:2] if courses else _addresses(packet)
            self._matrix.carry(Ends(*pair, edge(origin), edge(sent.port)), sent.size, now)


def _addresses(packet: Packet) -> tuple[str, str]:
    return packets.address_text(packet.src), packets.address_text(packet.dst)
