"""What a model network's ports can lead to besides a cable: a bridge, a hub or a router."""

import socket

from fake_switch.frames import BROADCAST, arp

LINK_LOCAL = bytes.fromhex("0180c20000")


class Segment:
    """A `bridge` learns MACs and drops LLDP, a `hub` repeats all, an `access-point` isolates.

    A `learning-access-point` both isolates its stations and learns.
    """

    def __init__(self, network, dpids, hosts=(), kind="bridge"):
        self.kind, self._learnt = kind, {}
        self.wires = [network.new_port(dpid) for dpid in dpids]
        self.hosts = [network.hosts[number] for number in hosts]
        for host in self.hosts:
            network.set_port(host.wire, False)
            host.segment = self
        for wire in self.wires:
            wire.far = self
            network.set_port(wire, True)

    def take(self, sender, frame, count):
        self._learnt[frame[6:12]] = sender
        others = [each for each in (*self.wires, *self.hosts) if each is not sender]
        learns = self.kind in ("bridge", "learning-access-point")
        if self.kind.endswith("access-point") and sender in self.hosts:
            others = self.wires
        if learns and frame.startswith(LINK_LOCAL):
            return
        if learns and frame[:6] in self._learnt:
            others = [each for each in others if each is self._learnt[frame[:6]]]
        for each in others:
            if each in self.hosts:
                each.receive(frame, count)
            elif each.up:
                each.switch.forward(each.number, frame, count)


class Bond:
    """Gives a host a further port. It takes frames from both, and sends by each in turn."""

    def __init__(self, network, host, dpid):
        self.host, self.wires, self._turn = host, [host.wire, network.new_port(dpid)], 0
        host.segment, self.wires[1].far = self, host
        network.set_port(self.wires[1], True)

    def take(self, sender, frame, count):
        up = [wire for wire in self.wires if wire.up]
        for _ in range(count):
            self._turn += 1
            wire = up[self._turn % len(up)]
            wire.switch.forward(wire.number, frame, 1)


def hairpin(host):
    """Make a host send every multicast frame back, and return what undoes that."""
    receive = host.receive

    def send_back(frame, count):
        receive(frame, count)
        if frame[0] & 1 and frame[6:12] != host.mac and not frame.startswith(LINK_LOCAL):
            host.send(frame, count)

    host.receive = send_back
    return lambda: setattr(host, "receive", receive)


def route_through(inside, outside, hosts):
    """Make one host, or two as its interfaces, a router to these hosts."""
    by_address = {socket.inet_aton(host.ip): host for host in hosts}
    receive = inside.receive

    def forward(frame, count):
        target = by_address.get(frame[30:34]) if frame[12:14] == b"\x08\x00" else None
        if target is None or frame[:6] != inside.mac:
            return receive(frame, count)
        ttl = bytes([frame[22] - 1])
        return outside.send(target.mac + outside.mac + frame[12:22] + ttl + frame[23:], count)

    inside.receive = forward


def resolve(world, asking, owner):
    """Have a host ask for another's MAC as Linux does, and return the tries that it took."""
    for tries in (1, 2, 3):
        asking.heard.clear()
        asking.send(arp(1, asking.mac, BROADCAST, asking.ip, owner.ip))
        world.run(1)
        if any(frame[:12] == asking.mac + owner.mac for frame in asking.heard):
            return tries
    return None


def tagged(frame, *vlans):
    return (
        frame[:12] + b"".join(b"\x81\x00" + each.to_bytes(2, "big") for each in vlans) + frame[12:]
    )


def raw(src_mac, dst_mac, kind=0x8892, size=60):
    return (dst_mac + src_mac + kind.to_bytes(2, "big")).ljust(size, b"\1")


def router_solicitation(mac):
    head = bytes.fromhex("333300000002") + mac + bytes.fromhex("86dd6000000000083aff")
    return head + b"\xfe\x80" + bytes(13) + b"\1\xff\2" + bytes(13) + b"\2\x85" + bytes(7)
