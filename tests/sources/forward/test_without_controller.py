"""Hosts' neighbour checks, on which their flows depend, once the controller has gone."""

import struct

import pytest

from fake_switch.frames import BROADCAST, arp, udp
from tests.support.chaos import Chaos, random_event, random_streams
from tests.support.media import Bond, Segment, resolve, tagged
from tests.support.model_network import grid, line, ring
from tests.support.tap import TappedWorld
from tests.support.world import World


def ipv6(src, dst, protocol, body):
    addresses = b"".join(b"\xfd" + bytes(9) + each.mac for each in (src, dst))
    head = struct.pack("!HIHBB", 0x86DD, 6 << 28, len(body), protocol, 255)
    return dst.mac + src.mac + head + addresses + body


def arrivals(src, dst, frame):
    before = dst.got[frame]
    src.send(frame)
    return dst.got[frame] - before


def assert_checks_pass(world, *pairs):
    """Each request and each reply arrives once, both ways, and nothing else hears it."""
    world.kill_controller()
    for pair in pairs:
        for src, dst in (map(world.hosts.get, each) for each in (pair, pair[::-1])):
            for _ in range(2):
                reply = arp(2, dst.mac, src.mac, dst.ip, src.ip)
                before = src.got[reply]
                assert arrivals(src, dst, arp(1, src.mac, dst.mac, src.ip, dst.ip)) == 1
                assert src.got[reply] == before + 1


@pytest.mark.parametrize("policy", ["second-order", "lifetime"])
def test_a_one_way_flow_has_them_from_its_first_tenth_of_a_second(policy):
    world = World(ring(5), policy=policy)
    world.hosts[1].send_to(world.hosts[3])
    world.run(0.1)
    assert_checks_pass(world, (1, 3))
    one, two = world.hosts[1], world.hosts[2]
    assert arrivals(one, two, arp(1, one.mac, two.mac, one.ip, two.ip)) == 0


@pytest.mark.parametrize("restarted", [False, True])
def test_a_request_by_broadcast_reaches_its_peer_and_no_other(restarted):
    world = World(line(3), idle_timeout=30)
    world.stream(1, 3, 20)
    world.run(1)
    if restarted:
        world.start_controller()
        world.run(3)
        assert [host["address"] for host in world.rows("hosts")] == ["10.0.0.1", "10.0.0.3"]
    world.kill_controller()
    one, two, three = world.hosts.values()
    assert [resolve(world, *each) for each in ((one, three), (three, one))] == [1, 1]
    assert resolve(world, one, two) is None
    assert not any(frame.endswith(b"\n\0\0\2") and one.mac in frame for frame in three.heard)


def test_an_address_that_has_passed_to_another_host_is_still_found():
    world = World(line(3), idle_timeout=30)
    world.stream(1, 3, 20)
    world.run(1)
    one, two, three = world.hosts.values()
    two.ip, three.ip = three.ip, "10.0.0.33"
    assert resolve(world, one, two) == 2


def test_ipv6_solicitations_and_advertisements_pass_and_are_not_counted():
    world = World(line(3), idle_timeout=5)
    one, three = world.hosts[1], world.hosts[3]
    one.send(ipv6(one, three, 17, struct.pack("!4H", 1, 2, 8, 0)))
    world.run(1)
    with world.paused_controller():
        for src, dst in ((one, three), (three, one)):
            for kind in (135, 136):
                assert arrivals(src, dst, ipv6(src, dst, 58, bytes([kind]) + bytes(23))) == 1
    world.run(12)
    assert [row["packets"] for row in world.rows("matrix")] == [1]


def test_a_vlans_checks_pass_in_that_vlan_alone():
    world = World(line(2))
    one, two = world.hosts[1], world.hosts[2]
    two.send(tagged(arp(1, two.mac, BROADCAST, two.ip, two.ip), 7))
    world.run(0.1)
    one.send(tagged(udp(one.mac, two.mac, one.ip, two.ip), 7))
    world.run(1)
    world.kill_controller()
    check = arp(1, one.mac, two.mac, one.ip, two.ip)
    assert [arrivals(one, two, tagged(check, *tags)) for tags in ([7], [8], [])] == [1, 0, 0]


@pytest.mark.parametrize("kind", ["bridge", "hub"])
def test_they_cross_a_segment_once_and_move_nobody(kind):
    world = World([(1, 2), (3, 4)], switches=[5])
    world.add_host(6, 5)
    Segment(world, [2, 3, 5], [6], kind)
    world.run(3)
    for host in world.hosts.values():
        host.announce()
    for ends in ((1, 4), (6, 1)):
        world.stream(*ends, 20)
    world.run(3)
    one, four = world.hosts[1], world.hosts[4]
    request = arp(1, one.mac, four.mac, one.ip, four.ip)
    one.send(request)
    world.run(1)
    assert four.got[request] == 1 and world.path(1, 4) == [1, 2, 3, 4]
    assert_checks_pass(world, (1, 4), (6, 1))


def test_they_pass_between_isolated_stations_and_from_both_ports_of_a_bond():
    world = World(line(2))
    a, b = world.add_host(3, 1), world.add_host(4, 1)
    Segment(world, [1], [3, 4], "access-point")
    Bond(world, world.hosts[2], 2)
    world.run(1)
    assert resolve(world, a, b)
    for ends in ((3, 4), (2, 1)):
        world.stream(*ends, 20)
    world.run(3)
    assert_checks_pass(world, (3, 4), (2, 1))


@pytest.mark.parametrize("seed", range(10))
def test_they_pass_after_any_mix_of_changes_and_a_restart(seed):
    world = World(grid(3), seed=seed, idle_timeout=4)
    chaos = Chaos(world, seed)
    chaos.table_fills = chaos.link_fails
    pairs = random_streams(chaos)
    for turn in range(8):
        random_event(chaos)
        if turn == 4 + seed % 4:
            world.start_controller()
    world.run(5)
    assert_checks_pass(world, *pairs)


def test_they_add_no_steady_control_traffic_and_go_some_time_after_the_flow():
    world = TappedWorld(line(3), retention=20)
    world.stream(1, 3, 20)
    world.run(5)
    since = world.now
    world.run(60)
    assert world.wire.sizes(since, "rules", "packets") == []
    assert [len(world.resolution_rules(dpid)) for dpid in world.switches] == [3, 2, 3]
    world.streams.clear()
    world.run(50)
    assert not any(map(world.resolution_rules, world.switches))


def test_a_switch_that_is_cut_off_from_us_keeps_them_for_the_flows_that_it_still_forwards():
    world = World(line(3), idle_timeout=30)
    world.stream(1, 3, 20)
    world.run(2)
    world.disconnect(3)
    world.disconnect(2)
    world.run(5)
    assert_checks_pass(world, (1, 3))


def test_a_full_table_gives_their_room_to_flows():
    world = World(line(2), flow_key="5-tuple", idle_timeout=30)
    world.switches[1].capacity = len(world.switches[1].tables) + 4
    for port in range(4):
        world.stream(1, 2, 20, port=port)
        world.run(1)
    world.run(8)
    assert (len(world.flow_rules(1)), world.resolution_rules(1)) == (4, [])
