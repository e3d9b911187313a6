"""What becomes of our rules at a stop, held against the switches' own tables."""

import pytest

from ryu_flowsampler.config.devices import Device
from ryu_flowsampler.monitor.cleaning import Cleaning
from tests.support.model_network import line
from tests.support.pairs import Pair
from tests.support.world import TICK, World


def busy(kind=World, **options):
    world = kind(line(3), on_stop="clean", **options)
    world.stream(1, 3, 100)
    world.run(3)
    return world


def stop(world, monitor, meanwhile=lambda seconds: None):
    cleaning, began = Cleaning(monitor, world.now), world.now
    while cleaning.tick(world.now):
        meanwhile(world.now - began)
        world.exchange()
        world.advance(TICK)
    return cleaning.outcome


def with_rules(world):
    return [dpid for dpid, switch in world.switches.items() if len(switch.tables)]


def test_a_switch_that_is_busy_for_a_while_is_waited_for():
    world = busy()
    slow = world.switches[2]
    slow.stalled = True
    world.run(3)
    outcome = stop(world, world.monitor, lambda seconds: setattr(slow, "stalled", seconds < 10))
    assert (outcome, with_rules(world)) == ("our rules are removed", [])


def test_a_rule_that_comes_back_is_removed_again_if_rules_can_be_learned():
    world = busy(counting_rules="on")
    switch = world.switches[2]
    returning = switch.flow_rules()

    def learn_again(seconds):
        if seconds > 1 and returning:
            switch.tables.add(returning.pop())

    outcome = stop(world, world.monitor, learn_again)
    assert (outcome, returning, with_rules(world)) == ("our rules are removed", [], [])


FAULTS = {
    "stalls": lambda world: setattr(world.switches[2], "stalled", True),
    "refuses": lambda world: setattr(world.switches[2], "slave", True),
    "disconnects": lambda world: world.switches[2].connected and world.disconnect(2),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_switch_that_keeps_its_rules_is_named(fault):
    world = busy()
    outcome = stop(world, world.monitor, lambda _: FAULTS[fault](world))
    assert with_rules(world) == [2]
    assert outcome.startswith("our rules may remain on 1 of 3 switches")
    assert outcome.endswith(": 0000000000000002")


def test_a_switch_with_no_budget_is_cleaned_and_still_not_read():
    world = busy(devices={2: Device(budget=0)})
    assert stop(world, world.monitor) == "our rules are removed"
    assert (with_rules(world), world.switches[2].requests) == ([], 0)


@pytest.mark.parametrize("name", "ab")
def test_one_of_a_pair_leaves_the_rules_to_the_other(name):
    world = busy(Pair)
    assert stop(world, world.nodes[name].monitor) == "the switches keep their rules, for the peer"
    assert with_rules(world) == [1, 2, 3]


def test_the_last_of_a_pair_cleans():
    world = busy(Pair)
    world.b.kill()
    world.run(4)
    assert (stop(world, world.monitor), with_rules(world)) == ("our rules are removed", [])
