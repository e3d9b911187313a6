"""Fake switches, wires and hosts. The hosts' own counts are the truth that tests compare with."""

import itertools
import socket
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from fake_switch.frames import BROADCAST, arp, arp_reply, udp
from fake_switch.profile import OPEN_VSWITCH
from fake_switch.switch import FakeSwitch
from ryu_flowsampler.sources.forward.standing import RESOLUTION_COOKIE


@dataclass(eq=False)
class Wire:
    """What one port of a switch leads to: a host, or another switch's Wire."""

    switch: FakeSwitch
    number: int
    far: object = None
    loss: float = 0.0
    delay: float = 0.0
    # The bytes a second that it carries, and when its queue of a quarter of a second will be empty.
    capacity: float = 0.0
    free_at: float = 0.0
    # Says which frames it always loses.
    drops: object = None
    # Its far end joins so many TCP segments into one, as GRO does.
    merges: int = 1
    unmerged: int = 0

    @property
    def up(self):
        return self.switch.ports[self.number]


@dataclass(eq=False)
class Host:
    network: object
    mac: bytes
    ip: str
    wire: Wire = None
    answers: bool = True
    # Every frame but UDP for its own MAC.
    heard: list = field(default_factory=list)
    # How many copies of each frame it has got.
    got: Counter = field(default_factory=Counter)
    segment: object = None

    def send(self, frame, count=1):
        if self.segment is not None:
            self.segment.take(self, frame, count)
        elif self.wire.up:
            self.wire.switch.forward(self.wire.number, frame, count)

    def send_to(self, other, count=1, size=200, port=4000):
        self.send(udp(self.mac, other.mac, self.ip, other.ip, size, port), count)

    def announce(self):
        self.send(arp(1, self.mac, BROADCAST, self.ip, self.ip))

    def receive(self, frame, count):
        self.got[frame] += count
        if frame[:6] == self.mac and frame[12:14] == b"\x08\x00":
            pair = socket.inet_ntoa(frame[26:30]), socket.inet_ntoa(frame[30:34])
            self.network.packets[pair] += count
            self.network.bytes[pair] += count * len(frame)
            return
        self.heard.append(frame)
        if self.answers and (reply := arp_reply(frame, self.mac, self.ip)):
            self.send(reply)


@dataclass(eq=False)
class Stream:
    src: Host
    dst: Host
    rate: float
    size: int = 200
    burst: int = 1
    port: int = 4000
    owed: float = 0.0


class Network:
    """Switch N has host N, with the address 10.0.0.N, on port 1."""

    def __init__(self, edges, seed=0, step=0.5, now=1000.0, profile=OPEN_VSWITCH, switches=()):
        self.now, self._step_due = now, {}
        self.step, self.rng = step, np.random.default_rng(seed)
        self.packets, self.bytes = Counter(), Counter()
        self.switches, self.hosts, self.wires, self.streams = {}, {}, {}, []
        self._plugged, self._under_way = {}, []
        for dpid in sorted({end for edge in edges for end in edge} | {*switches} or {1}):
            self.switches[dpid] = FakeSwitch(dpid, self, profile)
            self.add_host(dpid, dpid)
        for a, b in edges:
            self.wires[a, b], self.wires[b, a] = one, other = self.new_port(a), self.new_port(b)
            one.far, other.far = other, one

    def add_host(self, number, dpid):
        ip = socket.inet_ntoa((10 << 24 | number).to_bytes(4, "big"))
        host = self.hosts[number] = Host(self, (2 << 40 | number).to_bytes(6, "big"), ip)
        self.plug(host, dpid)
        return host

    def plug(self, host, dpid):
        if host.wire is not None:
            self.set_port(host.wire, False)
        host.wire, host.segment = self.new_port(dpid), None
        host.wire.far = host
        self.set_port(host.wire, True)

    def stream(self, src, dst, rate, **options):
        self.streams.append(Stream(self.hosts[src], self.hosts[dst], rate, **options))
        return self.streams[-1]

    def set_port(self, wire, up):
        wire.switch.set_port(wire.number, up)

    def set_link(self, a, b, up):
        for wire in (self.wires[a, b], self.wires[b, a]):
            self.set_port(wire, up)

    def flow_rules(self, dpid):
        return [r for r in self.switches[dpid].flow_rules() if r.cookie != RESOLUTION_COOKIE]

    def resolution_rules(self, dpid):
        return [rule for rule in self.switches[dpid].tables if rule.cookie == RESOLUTION_COOKIE]

    def rule_changed(self, switch, rule):
        """Every packet here is really forwarded, so there is nothing to work out again."""

    def emit(self, switch, number, frame, count=1):
        wire = self._plugged.get((switch, number))
        if wire is None or not wire.up:
            return
        if wire.loss:
            count = int(self.rng.binomial(count, 1 - wire.loss))
        if wire.merges > 1 and len(frame) > 1000:
            count, wire.unmerged = divmod(wire.unmerged + count, wire.merges)
            frame += bytes((wire.merges - 1) * (len(frame) - 66))
        if not count or (wire.drops and wire.drops(frame)):
            return
        if wire.capacity:
            for _ in range(count):
                if wire.free_at - self.now < 0.25:
                    wire.free_at = max(wire.free_at, self.now) + len(frame) / wire.capacity
                    self._under_way.append((wire.free_at + wire.delay, wire, frame, 1))
        elif wire.delay:
            self._under_way.append((self.now + wire.delay - 1e-3, wire, frame, count))
        else:
            self._arrive(wire, frame, count)

    def _arrive(self, wire, frame, count):
        if isinstance(wire.far, Host):
            wire.far.receive(frame, count)
        elif isinstance(wire.far, Wire):
            wire.far.switch.forward(wire.far.number, frame, count)
        elif wire.far is not None:
            wire.far.take(wire, frame, count)

    def advance(self, seconds):
        self.now += seconds
        under_way, self._under_way = (
            self._under_way,
            [e for e in self._under_way if e[0] > self.now],
        )
        for due, *arrival in under_way:
            if due <= self.now:
                self._arrive(*arrival)
        for stream in self.streams:
            stream.owed += stream.rate * seconds
            count = int(stream.owed + 1e-9) // stream.burst * stream.burst
            if count:
                stream.owed -= count
                stream.src.send_to(stream.dst, count, stream.size, stream.port)
        # Each switch steps by its own clock, a little unevenly.
        for switch in self.switches.values():
            if self.now >= self._step_due.get(switch, 0):
                self._step_due[switch] = (
                    self.now + self.step * self.rng.uniform(0.8, 1) - seconds / 2
                )
                switch.step()

    def steps_together(self, first, period):
        """Return what to call each tick, to step all switches at once as one process does."""
        steps = itertools.count(first, period)
        due = next(steps)

        def step():
            nonlocal due
            if self.now >= due:
                due = next(steps)
                for switch in self.switches.values():
                    switch.step()

        return step

    def new_port(self, dpid):
        """Add a port, of which the controller has yet to be told."""
        switch = self.switches[dpid]
        number = len(switch.ports) + 1
        switch.ports[number] = True
        wire = self._plugged[switch, number] = Wire(switch, number)
        return wire


def line(length):
    return [(n, n + 1) for n in range(1, length)]


def ring(length):
    return [*line(length), (length, 1)]


def grid(side):
    cells = range(1, side * side + 1)
    across = [(n, n + 1) for n in cells if n % side]
    return across + [(n, n + side) for n in cells if n + side in cells]
