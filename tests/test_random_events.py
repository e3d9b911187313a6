"""Random mixes of faults and changes, against a model network whose truth is known."""

import pytest

from fake_switch.frames import BROADCAST, arp, udp
from ryu_flowsampler.openflow import probes
from tests.support.chaos import Chaos, random_event, random_streams
from tests.support.media import Segment, raw, route_through, tagged
from tests.support.model_network import grid
from tests.support.world import World


@pytest.mark.parametrize("seed", range(19))
def test_the_matrix_survives_any_mix_of_events(seed):
    policy = ["second-order", "whittle", "balanced", "poll-all"][seed % 4]
    policy = policy if seed < 16 else "lifetime"
    world = World(grid(3), seed=seed, policy=policy, idle_timeout=4)
    chaos = Chaos(world, seed)
    streams = random_streams(chaos)
    world.run(5)
    counted = 0
    for _ in range(10):
        random_event(chaos)
        for pair, stream in streams.items():
            assert 0 <= (world.rate(*pair) or 0) <= 2 * stream.rate * stream.size
        before, counted = counted, sum(world.metric("traffic_bytes_total"))
        assert counted >= before

    world.run(25)
    for pair, stream in streams.items():
        assert world.rate(*pair) == pytest.approx(stream.rate * stream.size, rel=0.05)
    world.assert_final_totals(0.01)
    assert not any(world.flow_rules(dpid) for dpid in world.switches)
    assert world.monitor.flows.objects == {}


class RealChaos(Chaos):
    """Adds the changes of real networks. Those that lose a rule's counts unseen are left out."""

    def link_slows(self):
        wire = self.random.choice(list(self.world.wires.values()))
        wire.delay = wire.far.delay = self.random.choice([0.05, 0.3, 1.2])
        return lambda: vars(wire).update(delay=0) or vars(wire.far).update(delay=0)

    def link_goes_one_way(self):
        wire = self.random.choice(list(self.world.wires.values()))
        wire.loss = 1
        return lambda: setattr(wire, "loss", 0)

    def link_loses_its_probes(self):
        wire = self.random.choice(list(self.world.wires.values()))
        wire.drops = lambda frame: probes.MARK in frame
        return lambda: setattr(wire, "drops", None)

    def cable_moves(self):
        ends = self.random.choice(list(self.world.wires))
        old = self.world.wires[ends]
        new = self.world.wires[ends] = self.world.new_port(ends[0])
        new.far, old.far.far, old.far = old.far, new, None
        self.world.set_port(old, False)
        self.world.set_port(new, True)

    def uplink_flaps(self):
        wire = self.random.choice(self.world.segment.wires)
        self.world.set_port(wire, False)
        return lambda: self.world.set_port(wire, True)

    def switch_disconnects(self):
        # A segment's member would go on forwarding beside the one that takes over, as documented.
        members = {wire.switch.dpid for wire in self.world.segment.wires}
        dpid = self.random.choice(sorted(self.world.switches.keys() - members))
        self.world.disconnect(dpid)
        return lambda: self.world.connect(dpid)

    def control_channel_slows(self):
        self.world.control_delay = 0.3
        return lambda: setattr(self.world, "control_delay", 1e-6)


REAL_EVENTS = [
    *(name for name in vars(RealChaos) if not name.startswith("_")),
    *("link_fails", "rule_expires", "switch_stalls", "table_fills"),
]


@pytest.mark.parametrize("seed", range(10, 22))
def test_every_kind_of_traffic_survives_the_changes_of_real_networks(seed):
    # On a segment, each change can cost a step of the counters, and longer ones pass 1%.
    world = World(grid(3), seed=seed, idle_timeout=4, max_age=[None, 4][seed // 2 % 2], step=0.1)
    chaos, hosts = RealChaos(world, seed), world.hosts
    world.add_host(10, 1)
    members = chaos.random.choices(range(1, 10), k=3)
    world.segment = Segment(world, members, [10], ["bridge", "hub"][seed % 2])
    world.run(1)
    a, b, c, router = (hosts[number] for number in chaos.random.sample(range(1, 10), 4))
    hosts[10].announce()
    c.send(tagged(arp(1, c.mac, BROADCAST, c.ip, c.ip), 7))
    route_through(router, router, [b])
    routed = udp(c.mac, router.mac, c.ip, b.ip)
    # Each stream's sender, frame and receiver, and its row of the matrix.
    streams = [
        (a, udp(a.mac, hosts[10].mac, a.ip, hosts[10].ip), hosts[10], (a.ip, hosts[10].ip)),
        (hosts[10], udp(hosts[10].mac, b.mac, hosts[10].ip, b.ip), b, (hosts[10].ip, b.ip)),
        (b, raw(b.mac, a.mac), a, (b.mac.hex(":"), a.mac.hex(":"))),
        (a, tagged(udp(a.mac, c.mac, a.ip, c.ip), 7), c, (a.ip, c.ip)),
        (c, routed, b, (c.ip, b.ip)),
        (b, udp(b.mac, bytes.fromhex("01005e010101"), b.ip, "239.1.1.1"), c, (b.ip, "239.1.1.1")),
    ]
    arrives_as = {routed: b.mac + router.mac + routed[12:22] + b"\x3f" + routed[23:]}
    ticks = 0

    def send():
        nonlocal ticks
        ticks += 1
        for sender, frame, _, _ in streams:
            sender.send(frame, 3)

    def got():
        return [receiver.got[arrives_as.get(frame, frame)] for _, frame, receiver, _ in streams]

    world.run(3, send)
    for _ in range(8):
        name = chaos.random.choice(REAL_EVENTS)
        undo = getattr(chaos, name)()
        print(f"{world.now:.1f} {name}")
        world.run(chaos.random.uniform(0.3, 7), send)
        if undo:
            undo()
        world.run(chaos.random.uniform(2, 4), send)
        assert max(got()) <= 3 * ticks * 1.01

    world.run(25, send)
    before, packet_ins = got(), world.metric("packet_ins_total")
    world.run(5, send)
    assert [new - old for new, old in zip(got(), before)] == [300] * len(streams)
    assert world.metric("packet_ins_total") == packet_ins
    world.run(14)
    rows = {(row["src"], row["dst"]): row["packets"] for row in world.rows("matrix")}
    # A multicast stream is counted as it enters the network.
    truth = dict(zip((stream[3] for stream in streams), [*got()[:-1], 3 * ticks]))
    assert rows == pytest.approx(truth, rel=0.01)
    assert not any(world.flow_rules(dpid) for dpid in world.switches)
    assert world.monitor.flows.objects == {}
