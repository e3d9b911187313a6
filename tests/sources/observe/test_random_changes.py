"""Seeded mixes of everything that a routing app may do, against what the hosts received."""

import random

import pytest

from fake_switch.profile import EXACT, OPEN_VSWITCH
from tests.support.chaos import random_routing
from tests.support.model_network import grid, line
from tests.support.pipeline import LearningSwitch, Observed, mac
from tests.support.world import TICK


@pytest.mark.parametrize("step", [0.01, 0.5])
@pytest.mark.parametrize("seed", range(8))
def test_totals_survive_reroutes_deletions_pauses_and_lost_connections(seed, step):
    world = Observed(grid(3), step=step)
    cut_young = random_routing(world, seed)
    if step < TICK:
        world.assert_totals()
        return
    # A rule that is deleted under traffic takes its last step of packets with it, and no counter
    # ever shows them. They are estimated, which takes four readings of a steady flow.
    world.streams.clear()
    world.run(15)
    for pair, rate in cut_young.items():
        truth = world.packets[tuple(world.hosts[end].ip for end in pair)]
        assert 0.99 * truth - rate * step <= world.pair(*pair)["packets"] <= 1.01 * truth


# Open vSwitch does not show whose first packet it has counted twice, which is 1% of a burst. A
# switch that credits exactly loses a burst that is flushed within a step, so it gets a short one.
@pytest.mark.parametrize(
    ("profile", "step", "tolerance"),
    [(EXACT, 0.01, 0), (OPEN_VSWITCH, 0.5, 0.01)],
    ids=["exact", "open-vswitch"],
)
@pytest.mark.parametrize("by_source", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_bursts_between_dumps_survive_other_senders_and_flushes(
    seed, by_source, profile, step, tolerance
):
    rng = random.Random(seed)
    world = Observed(
        line(4), LearningSwitch(by_source), dump_interval=20, step=step, profile=profile
    )
    for turn in range(8):
        if rng.random() < 0.2:
            for dpid in rng.choice([(4,), (2, 3, 4), (1, 4), (1, 2, 3, 4)]):
                world.delete(dpid, {"eth_dst": mac(world.hosts[4])})
            world.exchange()
        world.hosts[rng.choice([1, 1, 2, 3]) if turn > 2 else 1].send_to(world.hosts[4], 100)
        world.run(rng.choice([0.1, 0.5, 4, 12, 30]))
    world.assert_totals(tolerance)
