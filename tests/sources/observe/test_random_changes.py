"""Seeded mixes of everything that a routing app may do, against what the hosts received."""

import random

import networkx as nx
import pytest

from fake_switch.profile import EXACT, OPEN_VSWITCH
from tests.support.model_network import grid, line
from tests.support.pipeline import LearningSwitch, Observed, mac, ofp
from tests.support.world import TICK


@pytest.mark.parametrize("step", [0.01, 0.5])
@pytest.mark.parametrize("seed", range(8))
def test_totals_survive_reroutes_deletions_pauses_and_lost_connections(seed, step):
    rng, world, graph = random.Random(seed), Observed(grid(3), step=step), nx.Graph(grid(3))
    in_ports, cookies = rng.random() < 0.5, rng.random() < 0.5
    flags = rng.choice([0, ofp.OFPFF_SEND_FLOW_REM])
    pairs = rng.sample([(a, b) for a in graph for b in graph if a != b], 4)
    streams = {pair: world.stream(*pair, 100) for pair in pairs}

    def route(pair):
        path = rng.choice(list(nx.all_simple_paths(graph, *pair, cutoff=5)))
        cookie = (1 + pairs.index(pair)) * cookies
        world.route(path, world.ips(*pair), in_ports, cookie=cookie, flags=flags)

    for pair in pairs:
        route(pair)
    changed_at, unknowable = dict.fromkeys(pairs, world.now), dict.fromkeys(pairs, 0)
    for _ in range(25):
        world.run(rng.choice([0.05, 0.3, 1, 2, 6]))
        pair, event = rng.choice(pairs), rng.choice(["route", "route", "delete", "pause", "lose"])
        if event == "pause":
            streams[pair].rate = 100 - streams[pair].rate
        elif event == "lose":
            world.disconnect(dpid := rng.choice(list(graph)))
            world.run(rng.choice([0.1, 3]))
            world.connect(dpid)
        elif event == "delete":
            unknowable[pair] += streams[pair].rate * step * (world.now - changed_at[pair] < 4)
            for dpid in graph:
                world.delete(dpid, world.ips(*pair))
            world.run(rng.choice([0, 0.1, 2]))
        if event in ("route", "delete"):
            route(pair)
        if event != "lose":
            changed_at[pair] = world.now
    if step < TICK:
        world.assert_totals()
        return
    # A rule that is deleted under traffic takes its last step of packets with it, and no counter
    # ever shows them. They are estimated, which takes four readings of a steady flow.
    world.streams.clear()
    world.run(15)
    for pair in pairs:
        truth = world.packets[tuple(world.hosts[end].ip for end in pair)]
        assert 0.99 * truth - unknowable[pair] <= world.pair(*pair)["packets"] <= 1.01 * truth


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
