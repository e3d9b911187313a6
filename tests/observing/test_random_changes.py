"""Seeded mixes of everything that a routing app may do, against what the hosts received."""

import random

import networkx as nx
import pytest

from fake_switch.profile import EXACT
from tests.support.model_network import grid, line
from tests.support.pipeline import LearningSwitch, Observed, mac, ofp


@pytest.mark.parametrize("seed", range(8))
def test_totals_survive_reroutes_deletions_pauses_and_lost_connections(seed):
    rng, world, graph = random.Random(seed), Observed(grid(3), step=0.01), nx.Graph(grid(3))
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
            for dpid in graph:
                world.delete(dpid, world.ips(*pair))
            world.run(rng.choice([0, 0.1, 2]))
        if event in ("route", "delete"):
            route(pair)
    world.assert_totals()


@pytest.mark.parametrize("by_source", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_bursts_between_dumps_survive_other_senders_and_flushes(seed, by_source):
    rng = random.Random(seed)
    world = Observed(line(4), LearningSwitch(by_source), dump_interval=20, step=0.01, profile=EXACT)
    for turn in range(8):
        if rng.random() < 0.2:
            for dpid in rng.choice([(4,), (2, 3, 4), (1, 4), (1, 2, 3, 4)]):
                world.delete(dpid, {"eth_dst": mac(world.hosts[4])})
            world.exchange()
        world.hosts[rng.choice([1, 1, 2, 3]) if turn > 2 else 1].send_to(world.hosts[4], 100)
        world.run(rng.choice([0.1, 0.5, 4, 12, 30]))
    world.assert_totals()
