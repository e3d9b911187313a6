"""Reading the exports changes no figure."""

import random

import pytest

from tests.support.model_network import grid, line
from tests.support.pipeline import LearningSwitch, Observed
from tests.support.world import World

LISTS = ("matrix", "flows", "switches", "links", "unattributed")


def everything(world):
    lists = [world.rows(name) for name in LISTS]
    return world.scrape(), world.views.status(), world.rows("matrix", by="switch"), *lists


def eventful_day(world, reader):
    """Loss that makes estimates overshoot, more pairs than series, and pairs that expire."""
    rng = random.Random(0)
    world.wires[2, 3].loss = 0.5
    for _ in range(8):
        stream = world.stream(*rng.sample(sorted(world.hosts), 2), 400)
        world.run(rng.choice([0.5, 2, 5]), reader)
        stream.rate = 0
    world.run(6, reader)
    return everything(world)


@pytest.mark.parametrize("mode", ["forward", "observe"])
def test_every_figure_is_the_same_with_and_without_readers(mode):
    def make():
        settings = {"max_series": 3, "retention": 8}
        if mode == "forward":
            return World(grid(2) + [(2, 3)], **settings)
        return Observed(line(4), LearningSwitch(), **settings)

    watched, rng = make(), random.Random(1)
    assert eventful_day(watched, lambda: rng.random() < 0.2 and everything(watched)) == (
        eventful_day(make(), None)
    )


def test_a_short_flow_over_a_lossy_link_leaves_the_counter_at_what_arrived():
    world = World(line(4))
    world.wires[3, 4].loss = 0.5
    world.stream(1, 4, 2000)
    estimates = []
    world.run(3, lambda: estimates.append(world.pair(1, 4)["packets"]))
    world.assert_final_totals()
    assert max(estimates) > 1.2 * sum(world.packets.values())
    assert world.metric("traffic_packets_total") == [sum(world.packets.values())]
