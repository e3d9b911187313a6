"""The hosts, wires and flows around the switches.

No packet of an established flow is ever moved. A flow and the rules on its path count at one rate
from one instant, so any count is a product, worked out when somebody asks.
"""

from __future__ import annotations

import socket
from collections import Counter, deque
from collections.abc import Sequence
from typing import NamedTuple

from emulator.workload import HOSTS_PER_SWITCH, Workload, host_address
from fake_switch import fields, frames, wire
from fake_switch.switch import FakeSwitch
from fake_switch.tables import Rule

# New flows that may wait for their rules at once: enough that the controller is never idle.
WINDOW = 1024
RETRY_SECONDS, STEP_SECONDS = 5.0, 0.4

Port = tuple[FakeSwitch, int]


class Host(NamedTuple):
    """A host, and the port that it is plugged into."""

    mac: bytes
    ip: str
    switch: FakeSwitch
    port: int


class Flow:
    """Steady traffic. `path` is empty unless rules lead all the way to `dst`."""

    __slots__ = ("demand", "dst", "header", "packets", "path", "reached", "since", "size", "src")

    def __init__(self, src: Host, dst: Host, demand: float, size: int) -> None:
        self.src, self.dst, self.demand, self.size = src, dst, demand, size
        self.packets, self.since = 0, 0.0
        self.path: list[tuple[FakeSwitch, Rule]] = []
        # The switches that its rules led to when it was last traced and had no whole path.
        self.reached: Sequence[FakeSwitch] = ()
        self.header = fields.of_frame(self.frame())

    def delivered(self, now: float) -> int:
        return self.packets + (int(self.demand * (now - self.since)) if self.path else 0)

    def follow(self, path: list[tuple[FakeSwitch, Rule]], now: float) -> None:
        for rules, rate in ((self.path, 0.0), (path, self.demand)):
            for _, rule in rules:
                rule.set_rate(rate, self.size, now)
        self.packets, self.since, self.path = self.delivered(now), now, path

    def frame(self) -> bytes:
        return frames.udp(self.src.mac, self.dst.mac, self.src.ip, self.dst.ip, self.size)


class Network:
    """Does no I/O: whoever drives it sets `now`, and sends on what the `speaking` have to say."""

    def __init__(self, workload: Workload) -> None:
        self.now = 0.0
        self.switches = [FakeSwitch(n + 1, self, keep_log=False) for n in range(workload.switches)]
        for switch in self.switches:
            switch.kilobits = 1_000_000
        self._stepped_at = 0.0
        self.speaking: set[FakeSwitch] = set()
        self.peers: dict[Port, Host | Port] = {}
        self.hosts = [self._attach(index) for index in range(workload.hosts)]
        for a, b in workload.links:
            one, other = _new_port(self.switches[a]), _new_port(self.switches[b])
            self.peers[one], self.peers[other] = other, one
        self.flows = [
            Flow(self.hosts[src], self.hosts[dst], rate, size)
            for src, dst, rate, size in zip(
                workload.src.tolist(),
                workload.dst.tolist(),
                workload.packets_per_second.tolist(),
                workload.frame_bytes.tolist(),
            )
        ]
        self._by_addresses = {_addresses(f.header): f for f in self.flows}
        self.unstarted: deque[Flow] = deque()
        # A flow with no whole path is silent, but for one packet at each of these times.
        self.waiting: dict[Flow, float] = {}
        self.changed: set[Flow] = set()
        # Changes to each flow's rules, and apart from those, rules that only got another cookie.
        self.rule_changes: Counter[Flow | None] = Counter()
        self.new_cookies = 0

    def send(self, host: Host, frame: bytes) -> None:
        self.speaking.add(host.switch)
        host.switch.forward(host.port, frame)

    def emit(self, switch: FakeSwitch, number: int, frame: bytes, count: int) -> None:
        if not switch.ports.get(number):
            return
        peer = self.peers[switch, number]
        if not isinstance(peer, Host):
            self.speaking.add(peer[0])
            peer[0].forward(peer[1], frame, count)
        elif flow := self._by_addresses.get(_addresses(fields.of_frame(frame))):
            flow.packets += count * (flow.dst is peer)
        elif reply := frames.arp_reply(frame, peer.mac, peer.ip):
            self.send(peer, reply)

    def flow_of(self, rule: Rule) -> Flow | None:
        return self._by_addresses.get(_addresses(rule.match.value))

    def rule_changed(self, switch: FakeSwitch, rule: Rule) -> None:
        flow = self.flow_of(rule)
        for place, (at, old) in enumerate(flow.path if flow else ()):
            if flow and at is switch and _replaces(rule, old):
                rule.set_rate(flow.demand, flow.size, self.now)
                # It goes on counting from the same instant, so no part of a packet is lost.
                rule.packets, rule.bytes, rule.since = old.packets, old.bytes, old.since
                flow.path[place] = switch, rule
                self.new_cookies += 1
                return
        self.rule_changes[flow] += 1
        if flow is not None and flow.path:
            self.interrupt(flow)
        elif flow in self.waiting and (not flow.reached or switch in flow.reached):
            self.changed.add(flow)

    def interrupt(self, flow: Flow) -> None:
        """Stop a flow until its path has been traced again."""
        flow.follow([], self.now)
        self.waiting[flow] = self.now + RETRY_SECONDS
        self.changed.add(flow)

    def advance(self) -> None:
        """Let flows take up the rules that have come, and start new flows in their place."""
        for flow in self.changed:
            if path := self._trace(flow):
                self.waiting.pop(flow, None)
                flow.follow(path, self.now)
        self.changed.clear()
        while self.unstarted and len(self.waiting) < WINDOW:
            self._send_first(self.unstarted.popleft())
        if self.now - self._stepped_at >= STEP_SECONDS:
            self._stepped_at = self.now
            # Probes are real packets, which the counters must come to show.
            for switch in self.switches:
                switch.revalidate()
            for flow in [each for each, due in self.waiting.items() if due <= self.now]:
                self._send_first(flow)

    def _send_first(self, flow: Flow) -> None:
        self.waiting[flow] = self.now + RETRY_SECONDS
        self.send(flow.src, flow.frame())

    def _attach(self, index: int) -> Host:
        address, port = host_address(index), _new_port(self.switches[index // HOSTS_PER_SWITCH])
        host = self.peers[port] = Host(b"\x02\x00" + address, socket.inet_ntoa(address), *port)
        return host

    def _trace(self, flow: Flow) -> list[tuple[FakeSwitch, Rule]]:
        switch, port, header = flow.src.switch, flow.src.port, flow.header
        path: list[tuple[FakeSwitch, Rule]] = []
        reached = flow.reached = [switch]
        while rule := switch.tables.look_up(0, header | port):
            output = rule.instructions.applied[0].target
            if not switch.ports.get(output):
                break
            path.append((switch, rule))
            peer = self.peers[switch, output]
            if isinstance(peer, Host):
                flow.reached = ()
                return path if peer is flow.dst else []
            switch, port = peer
            if switch in reached:
                break
            reached.append(switch)
        return []


def _replaces(rule: Rule, old: Rule) -> bool:
    """Whether a rule is the old one with its counts and another cookie."""
    same = (rule.priority, rule.match, rule.instructions) == (
        old.priority,
        old.match,
        old.instructions,
    )
    return same and rule.cookie != old.cookie and not rule.flags & wire.RESET_COUNTS


def _new_port(switch: FakeSwitch) -> Port:
    switch.ports[len(switch.ports) + 1] = True
    return switch, len(switch.ports)


def _addresses(header: int) -> int:
    """Return both IPv4 addresses, which lie side by side in a header."""
    return header >> fields.SHIFT[fields.IPV4_SRC] & (1 << 64) - 1
