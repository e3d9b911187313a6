"""A host's MAC at another port, against what the model network's hosts really received."""

import pytest

from fake_switch import wire
from fake_switch.frames import udp
from tests.support.chaos import Chaos
from tests.support.media import Bond, Segment, hairpin, raw, resolve, router_solicitation
from tests.support.model_network import grid, line, ring
from tests.support.world import World

MDNS = bytes.fromhex("01005e0000fb")


def moves(world):
    return sum(each.kind == "host_moved" for each in world.snapshots.events())


def flow_mods(world):
    return sum(each.flow_mods for each in world.switches.values())


def got(world, src, dst):
    return world.packets[world.hosts[src].ip, world.hosts[dst].ip]


def roam(world, number, dpid):
    """Move a host as between access points: the port that it leaves stays up."""
    host = world.hosts[number]
    host.wire.far = host.wire = None
    world.plug(host, dpid)
    world.run(1)
    return host


def assert_unicast_totals(world, tolerance=0.01):
    world.streams.clear()
    world.run(world.settings.idle_timeout + 6)
    rows = {(r["src"], r["dst"]): r["packets"] for r in world.rows("matrix") if r["packets"]}
    unicast = {pair: n for pair, n in rows.items() if pair[1].startswith("10.")}
    assert unicast == pytest.approx(dict(world.packets), rel=tolerance)
    return rows


@pytest.mark.parametrize("answers", [True, False])
@pytest.mark.parametrize("echoing", [2, 3])
def test_a_device_that_sends_multicast_back_moves_nobody(echoing, answers):
    world = World(line(4), idle_timeout=10)
    one = world.hosts[1]
    one.answers, frame = answers, udp(one.mac, MDNS, one.ip, "224.0.0.251")
    hairpin(world.hosts[echoing])
    world.stream(4, 1, 100)
    world.run(20, lambda: one.send(frame))
    assert (got(world, 4, 1), moves(world)) == (2000, 0)
    assert (world.hosts[4].got[frame], one.got[frame]) == (400, 0)
    # A rule drops the echoes, so that they stop coming to the controller.
    before = world.metric("packet_ins_total")[0]
    world.run(5, lambda: one.send(frame))
    assert world.metric("packet_ins_total")[0] - before < 3
    assert assert_unicast_totals(world)[one.ip, "224.0.0.251"] == pytest.approx(500, rel=0.01)


@pytest.mark.parametrize("second_switch", [1, 2])
@pytest.mark.parametrize("client", [5, 3])
@pytest.mark.parametrize("seed", range(2))
def test_a_bond_stays_put_loses_nothing_and_is_counted_once(second_switch, client, seed):
    world = World(ring(4), seed=seed, idle_timeout=5)
    world.add_host(5, 1).announce()
    bond = Bond(world, world.hosts[1], second_switch)
    bond._turn = seed
    world.run(1)
    before = flow_mods(world)
    for ends in ((1, client), (client, 1)):
        world.stream(*ends, 100)
    world.run(12)
    assert (got(world, 1, client), got(world, client, 1)) == (1200, 1200)
    assert moves(world) <= 1 and flow_mods(world) - before < 50
    if second_switch == 1:
        before = world.metric("packet_ins_total")[0]
        world.run(3)
        assert world.metric("packet_ins_total")[0] - before < 5
    assert_unicast_totals(world)


def test_a_bonds_multicast_arrives_from_both_its_ports():
    world = World(line(3), idle_timeout=10)
    one = world.hosts[1]
    frames = [udp(one.mac, MDNS, one.ip, "224.0.0.251", size) for size in range(100, 300)]
    for frame in frames[:20]:
        world.run(0.05, lambda frame=frame: one.send(frame))
    Bond(world, one, 1)
    world.run(1)
    for frame in frames[20:]:
        world.run(0.05, lambda frame=frame: one.send(frame))
    world.exchange()
    # The first by the new port may be taken for an echo, before the host has answered there.
    assert 199 <= sum(world.hosts[3].got[frame] for frame in frames) <= 200
    assert moves(world) <= 1


@pytest.mark.parametrize("failing", [0, 1])
def test_a_bond_goes_on_by_its_other_port(failing):
    world = World(line(2), idle_timeout=5)
    bond = Bond(world, world.hosts[1], 1)
    for ends in ((1, 2), (2, 1)):
        world.stream(*ends, 100)
    world.run(5)
    world.set_port(bond.wires[failing], False)
    world.run(5)
    assert min(got(world, 1, 2), got(world, 2, 1)) >= 990
    assert_unicast_totals(world)


@pytest.mark.parametrize("static", [False, True])
def test_a_bridge_that_learns_is_not_misled_by_frames_sent_back(caplog, static):
    world = World(line(2), idle_timeout=5)
    a, b = world.add_host(3, 1), world.add_host(4, 1)
    bridge = Segment(world, [1], [3, 4], "learning-access-point")
    world.run(1)
    for each in (a, b):
        each.announce()
    for station in (3, 4):
        world.stream(2, station, 20)
    world.run(1)
    if static:
        # Only a frame for a station that the bridge has forgotten reaches the switch.
        del bridge._learnt[b.mac]
        world.stream(3, 4, 20)
        world.run(9)
    else:
        for _ in range(3):
            resolve(world, a, b)
        world.run(1011.5 - world.now)
    sent = round(20 * (world.now - 1001.5))
    assert min(got(world, 2, 3), got(world, 2, 4)) >= sent - 2
    assert caplog.text.count("leads to a bridge that learns") == 1
    world.streams.clear()
    world.run(12)
    counted = {(r["src"], r["dst"]): r["packets"] for r in world.rows("matrix")}
    assert counted.pop((a.ip, b.ip), 0) <= got(world, 3, 4) + 1
    assert counted == pytest.approx({p: n for p, n in world.packets.items() if p[0] != a.ip}, abs=2)


@pytest.mark.parametrize("host_spoke_first", [True, False])
def test_a_local_port_with_a_hosts_mac_takes_none_of_its_traffic(host_spoke_first):
    world = World(line(3), announce=host_spoke_first)
    world.switches[2].set_port(wire.LOCAL, True)

    def solicit():
        world.switches[2].forward(wire.LOCAL, router_solicitation(world.hosts[1].mac), 1)

    solicit()
    world.stream(3, 1, 50)
    for _ in range(5):
        world.run(2)
        solicit()
    assert (got(world, 3, 1), moves(world)) == (500, 0)
    world.assert_final_totals()


def test_another_device_with_a_hosts_mac_takes_none_of_its_traffic():
    world = World(line(3))
    world.stream(3, 1, 50)
    impostor = udp(world.hosts[1].mac, world.hosts[3].mac, "10.0.0.77", world.hosts[3].ip)
    world.run(1)
    world.run(9, lambda: world.hosts[2].send(impostor))
    assert (got(world, 3, 1), moves(world)) == (500, 0)
    world.assert_final_totals(0.01)


@pytest.mark.parametrize("first_frame", ["announcement", "unicast", "multicast"])
@pytest.mark.parametrize("answers", [True, False])
def test_a_real_roam_is_followed_at_once_or_within_a_quarter_of_a_second(first_frame, answers):
    world = World(line(3))
    world.stream(2, 1, 100)
    world.run(3)
    host = roam(world, 1, 3)
    host.answers, before = answers, got(world, 2, 1)
    frame = udp(host.mac, MDNS, host.ip, "224.0.0.251")
    send = {"announcement": host.announce, "multicast": lambda: host.send(frame)}
    send.get(first_frame, lambda: host.send_to(world.hosts[2]))()
    world.exchange()
    world.run(1)
    assert got(world, 2, 1) - before >= (100 if answers else 75)
    assert got(world, 1, 2) == (first_frame == "unicast")
    assert (world.hosts[2].got[frame], moves(world)) == (first_frame == "multicast", 1)


def test_a_host_that_is_at_both_for_a_moment_is_followed_once_it_has_left_the_first():
    world = World(line(3))
    world.stream(2, 1, 100)
    old = world.hosts[1].wire
    bond = Bond(world, world.hosts[1], 3)
    bond.wires.remove(old)
    world.run(1)
    world.stream(1, 2, 100)
    world.run(1)
    old.far = None
    world.run(3)
    before = got(world, 2, 1)
    world.run(1)
    assert (got(world, 2, 1) - before, got(world, 1, 2)) == (100, 500)


def test_a_host_that_cannot_be_asked_moves_at_once_until_it_flaps():
    world = World(line(3))
    frame = raw(b"\2\0\0\0\0\x99", world.hosts[2].mac)
    before = flow_mods(world)
    world.run(10, lambda: [world.hosts[at].send(frame) for at in (1, 3)])
    world.exchange()
    assert world.hosts[2].got[frame] == 400
    assert 3 <= moves(world) <= 4 and flow_mods(world) - before < 40


class MovingChaos(Chaos):
    """Adds devices that put a host's MAC on another port."""

    def host_is_bonded(self):
        host = self.random.choice([h for h in self.world.hosts.values() if h.segment is None])
        bond = Bond(self.world, host, self.random.choice([host.wire.switch, self._switch()]).dpid)

        def undo():
            self.world.set_port(bond.wires[1], False)
            host.segment = None

        return undo

    def device_echoes(self):
        return hairpin(self.random.choice(list(self.world.hosts.values())))

    def stations_try_to_talk(self):
        resolve(self.world, self.world.hosts[10], self.world.hosts[11])

    def host_moves(self):
        self.world.plug(self.world.hosts[self.random.randint(1, 9)], self._switch().dpid)


@pytest.mark.parametrize("seed", range(12))
def test_totals_survive_bonds_echoes_and_learning_bridges_among_other_changes(seed):
    world = World(grid(3), seed=seed, idle_timeout=4, max_age=[None, 4][seed % 2], step=0.1)
    chaos = MovingChaos(world, seed)
    for station in (10, 11):
        world.add_host(station, 1)
    Segment(world, [chaos.random.randint(1, 9)], [10, 11], "learning-access-point")
    world.run(1)
    a, b, c = chaos.random.sample(range(1, 10), 3)
    for ends in ((a, b), (b, a), (c, a), (b, 10), (c, 11)):
        world.stream(*ends, 60)
    frames = [(h, udp(h.mac, MDNS, h.ip, "224.0.0.251")) for h in map(world.hosts.get, (a, c))]

    def multicast():
        for host, frame in frames:
            host.send(frame)

    events = [name for name in vars(MovingChaos) if not name.startswith("_")]
    for _ in range(10):
        undo = getattr(chaos, name := chaos.random.choice([*events, *events, "link_fails"]))()
        print(f"{world.now:.1f} {name}")
        world.run(chaos.random.uniform(1, 6), multicast)
        if undo:
            undo()
        world.run(chaos.random.uniform(1, 3), multicast)
    before = dict(world.packets)
    world.run(5, multicast)
    assert [world.packets[pair] - before[pair] for pair in before] == [300] * 5
    assert_unicast_totals(world)
