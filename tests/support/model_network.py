"""Model switches, wires and hosts. The hosts' own counts are the truth that tests compare with."""

import socket
import struct
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from tests.support.model_switch import ModelSwitch, message

BROADCAST = b"\xff" * 6


def udp(src_mac, dst_mac, src, dst, size=200, port=4000):
    addresses = socket.inet_aton(src) + socket.inet_aton(dst)
    head = struct.pack("!HBxH4xBBxx", 0x0800, 0x45, size - 14, 64, 17) + addresses
    return (dst_mac + src_mac + head + struct.pack("!HHHxx", port, 5000, size - 34)).ljust(
        size, b"\0"
    )


def arp(operation, src_mac, dst_mac, src, dst):
    head = struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, operation)
    return (
        dst_mac
        + src_mac
        + head
        + src_mac
        + socket.inet_aton(src)
        + bytes(6)
        + socket.inet_aton(dst)
    )


@dataclass(eq=False)
class Wire:
    """What one port of a switch leads to: a host, or another switch's Wire."""

    switch: ModelSwitch
    number: int
    far: object = None
    up: bool = True
    loss: float = 0.0


@dataclass(eq=False)
class Host:
    network: object
    mac: bytes
    ip: str
    wire: Wire = None
    answers: bool = True
    # Every frame but UDP for its own MAC.
    heard: list = field(default_factory=list)

    def send(self, frame, count=1):
        if self.wire.up:
            self.wire.switch.forward(self.wire.number, frame, count)

    def send_to(self, other, count=1, size=200, port=4000):
        self.send(udp(self.mac, other.mac, self.ip, other.ip, size, port), count)

    def announce(self):
        self.send(arp(1, self.mac, BROADCAST, self.ip, self.ip))

    def receive(self, frame, count):
        if frame[:6] == self.mac and frame[12:14] == b"\x08\x00":
            pair = socket.inet_ntoa(frame[26:30]), socket.inet_ntoa(frame[30:34])
            self.network.packets[pair] += count
            self.network.bytes[pair] += count * len(frame)
            return
        self.heard.append(frame)
        asked = (
            frame[12:14] == b"\x08\x06" and frame[21] == 1 and frame[:6] in (self.mac, BROADCAST)
        )
        if asked and self.answers and socket.inet_ntoa(frame[38:42]) == self.ip:
            self.send(arp(2, self.mac, frame[6:12], self.ip, socket.inet_ntoa(frame[28:32])))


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

    def __init__(self, edges, seed=0, step=0.1, now=1000.0):
        self.now, self._step_due = now, {}
        self.step, self.rng = step, np.random.default_rng(seed)
        self.packets, self.bytes = Counter(), Counter()
        self.switches, self.hosts, self.wires, self.streams = {}, {}, {}, []
        for dpid in sorted({end for edge in edges for end in edge} or {1}):
            self.switches[dpid] = ModelSwitch(dpid, self)
            self.add_host(dpid, dpid)
        for a, b in edges:
            self.wires[a, b], self.wires[b, a] = one, other = self._port(a), self._port(b)
            one.far, other.far = other, one

    def add_host(self, number, dpid):
        ip = socket.inet_ntoa((10 << 24 | number).to_bytes(4, "big"))
        host = self.hosts[number] = Host(self, (2 << 40 | number).to_bytes(6, "big"), ip)
        self.plug(host, dpid)
        return host

    def plug(self, host, dpid):
        if host.wire is not None:
            self.set_port(host.wire, False)
        host.wire = self._port(dpid)
        host.wire.far = host
        self.set_port(host.wire, True)

    def stream(self, src, dst, rate, **options):
        self.streams.append(Stream(self.hosts[src], self.hosts[dst], rate, **options))
        return self.streams[-1]

    def set_port(self, wire, up):
        wire.up = up
        wire.switch.send(message(12, 0, b"\2" + bytes(7) + wire.switch.describe(wire.number)))

    def set_link(self, a, b, up):
        for wire in (self.wires[a, b], self.wires[b, a]):
            self.set_port(wire, up)

    def emit(self, switch, number, frame, count=1):
        wire = switch.ports.get(number)
        if wire is None or not wire.up:
            return
        if wire.loss:
            count = int(self.rng.binomial(count, 1 - wire.loss))
        if count and isinstance(wire.far, Host):
            wire.far.receive(frame, count)
        elif count:
            wire.far.switch.forward(wire.far.number, frame, count)

    def advance(self, seconds):
        self.now += seconds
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

    def _port(self, dpid):
        switch = self.switches[dpid]
        wire = switch.ports[len(switch.ports) + 1] = Wire(switch, len(switch.ports) + 1)
        return wire


def line(length):
    return [(n, n + 1) for n in range(1, length)]


def ring(length):
    return [*line(length), (length, 1)]


def grid(side):
    cells = range(1, side * side + 1)
    across = [(n, n + 1) for n in cells if n % side]
    return across + [(n, n + side) for n in cells if n + side in cells]
