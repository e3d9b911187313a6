"""The whole controller under `lifetime`, judged by a tap on a model network."""

import math

import pytest

from fake_switch.frames import arp
from mininet_topos import graphs
from ryu_flowsampler.config.devices import Device
from tests.support.model_network import line, ring
from tests.support.tap import TappedWorld

MAINS = {1: Device(battery=math.inf)}


def sparing(edges, **options):
    usual = {"policy": "lifetime", "devices": MAINS, "max_age": 30, "idle_timeout": 120}
    return TappedWorld(edges, **{**usual, **options})


def sensor_mesh(period, size, **options):
    world = sparing(list(graphs.mesh(16).edges), **options)
    for host in range(2, 17):
        world.stream(host, 1, 1 / period, size=size).owed = world.rng.random()
    return world


def cut(world, a, b, loss=1.0):
    world.wires[a, b].loss = world.wires[b, a].loss = loss


def seconds_until(world, condition, most):
    began = world.now
    while not condition() and world.now - began < most:
        world.run(0.25)
    return world.now - began


@pytest.mark.parametrize("idle_timeout", [120, 25])
def test_a_mesh_keeps_most_of_its_unmonitored_life_and_exact_totals(idle_timeout):
    world = sensor_mesh(30, 100, in_band=("1",), battery_joules=20_000, idle_timeout=idle_timeout)
    world.run(600)
    energy = world.views.status()["energy"]
    assert energy["days_left"] > 0.9 * energy["days_unmonitored"]
    # Rules that outlast a sensor's sleep take three of its intervals to idle out.
    world.streams.clear()
    world.run(90)
    world.assert_final_totals()


def test_the_other_switches_carry_under_a_twentieth_of_the_traffic():
    world = sensor_mesh(5, 500)
    world.run(70)
    since, ages = world.now, []
    for _ in range(100):
        world.run(5)
        ages += [flow["age_seconds"] for flow in world.rows("flows")]
    others = sum(len(each.data) for each in world.wire.messages(since) if each.dpid != 1)
    assert others < 15 * 500 / 5 * 500 / 20
    assert len(ages) == 1500 and max(ages) < 31


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("max_age", [None, 30])
def test_a_silent_cut_under_ten_packets_a_second_is_left_within_ten_seconds(seed, max_age):
    world = sparing(ring(5), seed=seed, max_age=max_age)
    world.run(40)
    world.stream(3, (4, 1)[seed % 2], 10)
    world.run(12 + 13.3 * seed)
    cut(world, *world.path(3, (4, 1)[seed % 2])[:2])
    before = sum(world.packets.values())
    assert seconds_until(world, lambda: sum(world.packets.values()) > before, 20) <= 10


def test_a_slow_sensor_leaves_a_silent_cut_once_its_reports_are_overdue():
    world = sparing(ring(4), idle_timeout=3600)
    world.stream(2, 1, 1 / 20)
    world.run(300)
    cut(world, 1, 2)
    # Reads 30 s apart show its reports up to 60 s apart. Two such gaps and a read make 150 s.
    assert seconds_until(world, lambda: world.path(2, 1) == [2, 3, 4, 1], 300) < 155


def test_an_unused_link_is_left_alone_and_checked_when_a_path_needs_it():
    world = sparing(ring(4))
    world.run(60)
    since = world.now
    cut(world, 2, 3)
    world.run(200)
    assert world.wire.sizes(since, "discovery") == []
    world.stream(2, 3, 5)
    assert seconds_until(world, lambda: sum(world.packets.values()) > 1, 20) < 6
    assert world.path(2, 3) == [2, 1, 4, 3]


def test_a_link_that_is_back_after_a_long_time_is_found_when_there_is_no_other_path():
    world = sparing(line(3), idle_timeout=5)
    world.stream(3, 1, 10)
    world.run(20)
    cut(world, 2, 3)
    world.run(15)
    world.streams.clear()
    world.run(520)
    cut(world, 2, 3, 0)
    world.hosts[1].announce()
    before = sum(world.packets.values())
    world.stream(3, 1, 10)
    assert seconds_until(world, lambda: sum(world.packets.values()) > before + 5, 60) < 5


def test_a_switch_that_dies_silently_is_noticed_with_or_without_flows():
    for with_flow, most in ((True, 240), (False, 660)):
        world = sparing(line(3), idle_timeout=3600)
        if with_flow:
            world.stream(3, 1, 1 / 20)
        world.run(120)
        cut(world, 2, 3)
        del world.channels[world.switches[3]]
        is_gone = lambda world=world: not world.rows("switches")[2]["connected"]  # noqa: E731
        assert seconds_until(world, is_gone, 700) < most


def test_link_loss_is_found_within_a_fiftieth_of_the_energy():
    world = sparing(line(4), in_band=("1",), battery_joules=20_000, max_age=10)
    for host in (2, 3, 4):
        world.stream(host, 1, 1, size=100)
    world.wires[3, 2].loss = 0.2
    # By then the one trial of the switches' counters is over.
    world.run(600)
    since = world.now
    world.run(1200)
    loss = world.link_loss()
    assert loss[3, 2] == pytest.approx(0.2, abs=0.05) and loss[2, 1] == 0
    # Switch 2 forwards most. It wakes for each read behind the gateway, and passes its bytes on.
    reads = [m for m in world.wire.messages(since, "reads") if m.dpid != 1]
    spent = 0.6 * len({m.time // 0.5 for m in reads})
    spent += 0.00192 * sum((1 + (m.dpid != 2)) * (len(m.data) + 78) for m in reads)
    # It may also have saved up for one audit, of two reads at 1.4 mJ each and a wake-up.
    assert 0 < spent < 0.02 * 1200 * world.rows("switches")[1]["milliwatts"] + 3.4


def check_neighbour(world, src, dst):
    """Return whether a unicast ARP request is answered, and the control messages that it takes."""
    src, dst, since = world.hosts[src], world.hosts[dst], world.now + 1e-9
    world.run(0.05)
    src.heard.clear()
    src.send(arp(1, src.mac, dst.mac, src.ip, dst.ip))
    world.run(0.2)
    answers = [each for each in src.heard if each[6:14] == dst.mac + b"\x08\x06"]
    return len(answers), len(world.wire.sizes(since, "packets", "rules"))


def test_neighbour_checks_pass_without_the_controller_and_stay_out_of_the_matrix():
    world = sparing(ring(5))
    world.stream(3, 1, 1)
    world.run(20)
    assert check_neighbour(world, 3, 1)[0] == 1
    assert check_neighbour(world, 3, 1) == check_neighbour(world, 1, 3) == (1, 0)
    world.assert_final_totals()


@pytest.mark.parametrize("change", ["link", "host", "quiet move", "reboot", "restart", "emptied"])
def test_neighbour_checks_are_answered_after_a_change_and_then_pass_again(change):
    world = sparing(ring(5))
    world.run(5)
    check_neighbour(world, 3, 1)
    if change == "link":
        world.set_link(1, 2, False)
    elif change in ("host", "quiet move"):
        old = world.hosts[1].wire
        if change == "quiet move":
            old.far = world.hosts[1].wire = None
        world.plug(world.hosts[1], 5)
        world.hosts[1].announce()
    elif change == "reboot":
        world.disconnect(2)
        world.connect(2)
    elif change == "emptied":
        for rule in world.resolution_rules(3):
            world.switches[3].tables.remove(rule)
    else:
        world.kill_controller()
        world.set_link(1, 2, False)
        world.start_controller()
    world.run(6)
    world.hosts[1].announce()
    assert check_neighbour(world, 3, 1)[0] == 1
    assert check_neighbour(world, 3, 1) == (1, 0)
    hops = {"link": 4, "restart": 4}.get(change, 3)
    assert sum(len(world.resolution_rules(dpid)) for dpid in world.switches) == 2 * hops + 2
