"""The adaptive pace, on a whole controller."""

import numpy as np
import pytest

from ryu_flowsampler.config.devices import Device
from tests.support.model_network import line, ring
from tests.support.pipeline import Observed
from tests.support.tap import TappedWorld
from tests.support.world import World


def mixed(**settings):
    world = TappedWorld(line(4), step=0.5, **{"max_age": 20, "idle_timeout": 15, **settings})
    world.stream(1, 4, 0.25, size=100)
    world.stream(2, 4, 2, size=100)
    world.stream(4, 1, 30, size=1400)
    return world


@pytest.mark.parametrize("policy", ["second-order", "balanced", "last-hop", "uniform"])
def test_each_flow_is_read_as_often_as_it_is_worth_and_stays_exact(policy):
    world, ages = mixed(policy=policy), []
    for _ in range(160):
        world.run(1)
        ages += [flow["age_seconds"] for flow in world.rows("flows")]
    assert 15 < max(ages) <= 20.1
    reads = {flow["src"]: sum(flow["reads"]) for flow in world.rows("flows")}
    assert reads["10.0.0.1"] <= 12 and reads["10.0.0.2"] <= 25 and reads["10.0.0.4"] >= 150
    for stream, ends in zip(world.streams, ((1, 4), (2, 4), (4, 1))):
        assert world.rate(*ends) == pytest.approx(stream.rate * stream.size, rel=0.1)
    world.assert_final_totals()


def test_the_policy_still_picks_the_switch():
    world = mixed(devices={4: Device(budget=0)})
    world.run(100)
    (slow,) = world.rows("flows", src="10.0.0.1")
    assert all(slow["reads"][:3]) and world.switches[4].requests == 0


def test_reads_are_bunched_so_that_a_switch_wakes_for_its_fastest_flow_alone():
    world = World(line(2), max_age=30, idle_timeout=30, policy="last-hop", flow_key="5-tuple")
    for port in range(12):
        world.stream(1, 2, 0.2 if port else 3, size=100, port=1000 + port)
        world.run(1.7)
    world.run(60)
    world.switches[2].reads.clear()
    world.run(60)
    assert len({read.time for read in world.switches[2].reads}) == 8


def test_a_flow_that_bursts_is_read_promptly_from_then_on_and_slowly_again_later():
    world = World(line(3), max_age=30, idle_timeout=30)
    stream = world.stream(1, 3, 0.2, size=1000)
    world.run(89.4 - 0.5)
    stream.rate = 100
    while world.rows("flows")[0]["packets"] < 40:
        world.run(1)
    world.run(2)
    for _ in range(15):
        world.run(1)
        assert world.pair(1, 3)["age_seconds"] < 1.1
    assert world.rate(1, 3) == pytest.approx(100_000, rel=0.05)
    stream.rate = 0.2
    world.run(700)
    assert world.rows("flows")[0]["interval_seconds"] >= 7.5
    assert world.rate(1, 3) == pytest.approx(200, rel=0.2)


def test_a_read_that_is_not_answered_is_made_again_elsewhere():
    world = World(line(3), max_age=30, idle_timeout=60, policy="last-hop")
    world.stream(1, 3, 0.2, size=100)
    world.run(20)
    world.switches[3].stalled = True
    world.run(14)
    assert world.pair(1, 3)["age_seconds"] < 5


def test_slow_flows_through_loss_and_a_change_of_path_end_exact():
    world = World(ring(5), max_age=10, idle_timeout=15)
    world.wires[1, 2].loss = 0.2
    world.stream(1, 3, 2, size=100)
    world.run(200)
    assert world.rate(1, 3) == pytest.approx(160, rel=0.15)
    world.set_link(2, 3, False)
    world.run(45)
    assert world.pair(1, 3)["packets"] == pytest.approx(
        world.packets["10.0.0.1", "10.0.0.3"], abs=25
    )
    world.assert_final_totals()


def test_a_sensor_that_sleeps_past_its_rules_costs_few_messages_a_packet():
    world = TappedWorld(line(5), max_age=30, idle_timeout=30)
    world.run(70)
    messages = []
    for _ in range(6):
        since = world.now
        world.hosts[1].send_to(world.hosts[5])
        world.run(45)
        messages.append(len(world.wire.sizes(since, "reads", "rules", "packets")))
    # The first packet may start a lasting flow. Each switch gets a rule, which it reports removed,
    # and two for ARP. Each end gets one for broadcast ARP, and there are two reads with replies.
    assert messages[0] <= 5 * 4 + 2 + 4 + 2
    # Each later one is a packet-in and a packet-out.
    assert messages[1:] == [2] * 5
    assert world.pair(1, 5)["packets"] == 6
    assert world.rate(1, 5) == pytest.approx(200 / 45, rel=0.3)
    # It gets rules again as soon as it has more to say.
    world.stream(1, 5, 10)
    world.run(1)
    assert world.path(1, 5) == [1, 2, 3, 4, 5]
    world.assert_final_totals()


@pytest.mark.parametrize("timeouts", [{}, {"idle_timeout": 8}, {"hard_timeout": 41}])
def test_another_apps_rules_are_read_before_they_expire_unannounced(timeouts):
    world = Observed(line(3), max_age=30, idle_timeout=30, dump_interval=60)
    world.route([1, 2, 3], world.ips(1, 3), cookie=5, **timeouts)
    world.stream(1, 3, 0.5, size=100)
    world.run(38)
    world.assert_totals()
    assert np.sum(list(world.packets.values())) == 19
