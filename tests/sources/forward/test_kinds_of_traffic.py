"""Multicast, frames that are not IP, VLANs, routers, and hosts behind one port."""

import pytest

from fake_switch.frames import BROADCAST, arp, udp
from tests.support.media import Segment, raw, resolve, route_through, tagged
from tests.support.model_network import grid, line, ring
from tests.support.world import World

GROUP, GOOSE = bytes.fromhex("01005e010101"), bytes.fromhex("010ccd010001")


def to_group(host):
    return udp(host.mac, GROUP, host.ip, "239.1.1.1")


def send(world, host, frame, seconds, each_tick=5):
    world.run(seconds, lambda: host.send(frame, each_tick))
    world.exchange()
    return round(seconds * 20) * each_tick


def final_rows(world):
    world.run(world.settings.idle_timeout + 7)
    assert world.rows("flows") == []
    assert not any(world.flow_rules(dpid) for dpid in world.switches)
    return {(row["src"], row["dst"], row["vlan"]): row["packets"] for row in world.rows("matrix")}


def packet_ins(world):
    return world.metric("packet_ins_total")[0]


STREAMS = {
    "group": (to_group, "10.0.0.1", "239.1.1.1"),
    "broadcast": (
        lambda host: udp(host.mac, BROADCAST, host.ip, "10.255.255.255"),
        "10.0.0.1",
        "10.255.255.255",
    ),
    "goose": (
        lambda host: tagged(raw(host.mac, GOOSE, 0x88B8), 0),
        "02:00:00:00:00:01",
        "01:0c:cd:01:00:01",
    ),
}


@pytest.mark.parametrize("kind", STREAMS)
def test_a_steady_stream_gets_a_tree_and_is_counted_once(kind):
    make, src, dst = STREAMS[kind]
    world = World(grid(3), step=0.5)
    frame, before = make(world.hosts[1]), packet_ins(world)
    sent = send(world, world.hosts[1], frame, 12, each_tick=100)
    assert [host.got[frame] for host in world.hosts.values()] == [0] + [sent] * 8
    # The first bursts come before the rules, at one switch after another.
    assert packet_ins(world) - before <= 0.03 * sent
    (row,) = world.rows("matrix")
    assert row["bytes_per_second"] == pytest.approx(2000 * len(frame), rel=0.06)
    assert final_rows(world) == {(src, dst, None): sent}
    assert world.metric("traffic_packets_total", dst=dst) == [sent]


def test_a_few_multicast_packets_are_delivered_and_get_no_rules():
    world = World(line(3))
    frame = to_group(world.hosts[1])
    send(world, world.hosts[1], frame, 0.2, each_tick=1)
    world.run(0.1)
    assert world.hosts[3].got[frame] == 4
    assert world.rows("matrix") == world.rows("flows") == []


def test_a_tree_follows_failures_new_hosts_its_source_and_a_restart():
    world = World(ring(5))
    source, frame = world.hosts[1], to_group(world.hosts[1])
    sent = send(world, source, frame, 2)
    for change in (
        lambda: world.set_link(1, 2, False),
        lambda: world.add_host(9, 3),
        lambda: world.set_link(1, 2, True),
        lambda: world.plug(source, 4),
        lambda: (world.disconnect(2), world.switches[2].wipe(), world.connect(2)),
    ):
        change()
        sent += send(world, source, frame, 2)
        for host in world.hosts.values():
            host.got.clear()
        before, more = packet_ins(world), send(world, source, frame, 2)
        assert {host.got[frame] for host in world.hosts.values() if host is not source} == {more}
        assert packet_ins(world) == before
        sent += more
    assert world.rows("matrix")[0]["packets"] == pytest.approx(sent, abs=120)
    world.kill_controller()
    world.start_controller()
    world.hosts[3].got.clear()
    more = send(world, source, frame, 6)
    assert world.hosts[3].got[frame] == more
    assert (len(world.rows("flows")), packet_ins(world)) == (1, 0)
    assert final_rows(world)["10.0.0.1", "239.1.1.1", None] > more


def test_a_flood_of_one_kind_starves_no_other_at_its_port():
    world = World(line(3), max_packet_ins=50)
    host, numbers = world.hosts[1], iter(range(10**6))

    def flood():
        for _ in range(10):
            host.send(
                udp(host.mac, GROUP, host.ip, f"239.2.{next(numbers) // 256}.{next(numbers) % 256}")
            )

    world.run(0.7, flood)
    assert world.metric("cap_hits_total", cap="max_packet_ins") > [0]
    host.send(arp(1, host.mac, BROADCAST, host.ip, "10.0.0.3"))
    host.send_to(world.hosts[3], 3)
    world.run(0.1, flood)
    assert world.packets["10.0.0.1", "10.0.0.3"] == 3
    assert any(frame[6:12] == world.hosts[3].mac for frame in host.heard[-3:])


@pytest.mark.parametrize("kind", [0x8892, 0x88A4, 46], ids=["profinet", "ethercat", "802.3"])
def test_unicast_that_is_not_ip_is_a_flow_named_by_macs(kind):
    world = World(line(3))
    frame, before = raw(world.hosts[1].mac, world.hosts[3].mac, kind), packet_ins(world)
    sent = send(world, world.hosts[1], frame, 2, each_tick=100)
    world.kill_controller()
    world.start_controller()
    sent += send(world, world.hosts[1], frame, 2, each_tick=100)
    assert (world.hosts[3].got[frame], world.hosts[2].got[frame]) == (sent, 0)
    assert packet_ins(world) == 0 < before
    # The controller that forwarded the first hundred has gone.
    assert final_rows(world) == {
        ("02:00:00:00:00:01", "02:00:00:00:00:03", None): pytest.approx(sent, abs=100)
    }


def test_frames_with_two_tags_get_rules():
    world = World(line(3))
    one, other = world.hosts[1], world.hosts[3]
    other.send(tagged(arp(1, other.mac, BROADCAST, other.ip, other.ip), 10, 20))
    frame, before = tagged(udp(one.mac, other.mac, one.ip, other.ip), 10, 20), packet_ins(world)
    sent = send(world, one, frame, 3)
    assert other.got[frame] == sent
    assert packet_ins(world) - before <= 10
    assert final_rows(world) == {("10.0.0.1", "10.0.0.3", 10): sent}


def test_one_mac_and_one_address_in_two_vlans_are_kept_apart():
    world = World(line(4))
    one, mac, address = world.hosts[1], world.hosts[4].mac, world.hosts[4].ip
    frames = {}
    for vlan, number in ((10, 2), (20, 3), (None, 4)):
        tags = [vlan] if vlan else []
        world.hosts[number].send(tagged(arp(1, mac, BROADCAST, address, address), *tags))
        frames[number] = tagged(udp(one.mac, mac, one.ip, address), *tags)
    world.run(0.1)
    # The untagged flow goes first, since its rules do not look at tags.
    world.run(3, lambda: [one.send(frames[number], number) for number in (4, 3, 2)])
    for number, host in world.hosts.items():
        assert [host.got[frames[n]] for n in (2, 3, 4)] == [
            60 * n * (n == number) for n in (2, 3, 4)
        ]
    ends = "10.0.0.1", "10.0.0.4"
    assert final_rows(world) == {(*ends, 10): 120, (*ends, 20): 180, (*ends, None): 240}


@pytest.mark.parametrize("settings", [{}, {"max_flows": 1}, {"flow_key": "5-tuple"}])
@pytest.mark.parametrize("routers", [[(2, 2)], [(2, 3)], [(2, 2), (3, 3)]])
def test_a_packet_through_routers_is_counted_once(routers, settings):
    world = World(line(4), **settings)
    hosts, first = world.hosts, world.hosts[routers[0][0]]
    for (inside, outside), onward in zip(routers, [*routers[1:], (4, 4)]):
        next_hop = type("Hop", (), {"ip": hosts[4].ip, "mac": hosts[onward[0]].mac})
        route_through(hosts[inside], hosts[outside], [next_hop])
    frame = udp(hosts[1].mac, first.mac, hosts[1].ip, hosts[4].ip)
    for _ in range(2):
        send(world, hosts[1], frame, 5)
        assert world.rate(1, 4) == pytest.approx(
            20_000, rel=0.1 if not settings.get("max_flows") else 0.6
        )
        world.run(10)
    assert final_rows(world) == {("10.0.0.1", "10.0.0.4", None): 1000}
    (by_switch,) = world.rows("matrix", by="switch")
    assert (by_switch["src"][-1], by_switch["dst"][-1], by_switch["packets"]) == ("1", "4", 1000)
    assert sum(world.metric("traffic_packets_total")) == 1000


def test_a_routed_pair_is_counted_once_after_a_restart_and_after_a_redirect():
    world = World(line(4))
    hosts = world.hosts
    route_through(hosts[2], hosts[3], [hosts[4]])
    routed = udp(hosts[1].mac, hosts[2].mac, hosts[1].ip, hosts[4].ip)
    sent = send(world, hosts[1], routed, 3)
    world.kill_controller()
    world.start_controller()
    sent += send(world, hosts[1], routed, 4)
    sent += send(world, hosts[1], udp(hosts[1].mac, hosts[4].mac, hosts[1].ip, hosts[4].ip), 3)
    assert final_rows(world) == {("10.0.0.1", "10.0.0.4", None): pytest.approx(sent, rel=0.02)}


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("kind", ["access-point", "hub", "bridge"])
def test_two_hosts_behind_one_port_reach_each_other_exactly_once(kind, known):
    world = World(line(3))
    one, other = world.hosts[2], world.hosts[3]
    Segment(world, [1], [2, 3], kind)
    world.run(1)
    if known:
        other.announce()
    assert resolve(world, one, other) == (2 if kind == "access-point" else 1)
    world.stream(2, 3, 60)
    world.stream(2, 1, 20)
    world.run(3)
    assert world.packets["10.0.0.2", "10.0.0.3"] == 180
    if kind == "bridge":
        # It never leaves the bridge, so no switch can count it.
        del world.packets["10.0.0.2", "10.0.0.3"], world.bytes["10.0.0.2", "10.0.0.3"]
    world.assert_final_totals()


def test_stations_of_an_access_point_with_static_neighbours_reach_each_other():
    # With longer steps, an overcount at a single switch is taken back only to a few packets.
    world = World(line(3), step=0.1)
    Segment(world, [1], [2, 3], "access-point")
    world.run(1)
    world.stream(2, 3, 60)
    world.run(3)
    assert world.packets["10.0.0.2", "10.0.0.3"] >= 177
    world.assert_final_totals()
