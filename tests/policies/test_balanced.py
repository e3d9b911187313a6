import numpy as np
import pytest

from ryu_flowsampler.policies import PolicyOptions
from ryu_flowsampler.policies.registry import make_policy
from tests.support.scheduling import loads, optimum, phi, routes, run, scheduler_of, switch_count

NETWORKS = {
    "one gateway": ("mesh,150,1,1", None),
    "four gateways": ("mesh,200,4,2", None),
    "sensor tree": ("sensor-tree,40,3", None),
    "sparse grid": ("grid,10,10", 20),
    "busy grid": ("grid,10,10", 800),
    "line": ("line,20", 100),
    "geant": ("topohub,sndlib/geant", None),
    "zoo": ("topohub,topozoo/Uninett2010", 300),
}


def highest(plans, capacities):
    return (loads(plans, len(capacities)).mean(axis=0) / capacities).max()


def mean_accuracy(plans):
    return np.mean([plan.accuracy for plan in plans])


def settled(policy, paths, capacities, epochs=1000, budgets=None):
    return run(scheduler_of(policy, paths, capacities, budgets), epochs + 3)[3:]


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize("network", NETWORKS)
def test_load_accuracy_and_bursts_are_within_their_bounds(network, uneven):
    paths = routes(*NETWORKS[network])
    sizes = [0.5, 1, 1, 3, 20] if uneven else [1.0]
    capacities = np.random.default_rng(0).choice(sizes, switch_count(paths))
    limit, best = optimum(paths, capacities)
    # Whole reads need time to add up to a small mean.
    plans = settled("balanced", paths, capacities, int(100 + 250 / (limit * min(sizes))))
    assert highest(plans, capacities) <= 1.1 * limit
    assert mean_accuracy(plans) >= 0.97 * best
    load = loads(plans, len(capacities))
    assert (load.max(axis=0) <= 2 * load.mean(axis=0) + 2).all()


@pytest.mark.parametrize("slack", [0, 0.5, 3])
def test_slack_trades_load_for_accuracy(slack):
    paths, capacities = routes("sensor-tree,30") * 5, np.ones(31)
    limit, best = optimum(paths, capacities, 1 + slack)
    plans = settled(make_policy("balanced", PolicyOptions(slack=slack)), paths, capacities, 100)
    assert highest(plans, capacities) <= max(1 + slack, 1.02) * limit
    assert mean_accuracy(plans) >= 0.95 * best


@pytest.mark.parametrize("topology", ["grid,6,6", "topohub,sndlib/geant", "sensor-tree,30"])
def test_it_stays_near_the_limit_while_a_twentieth_of_the_flows_change_each_epoch(topology):
    pool = routes(topology, None if "tree" in topology else 2000)
    rng, capacities = np.random.default_rng(0), np.ones(switch_count(pool))
    paths = [pool[at] for at in rng.integers(len(pool), size=200)]
    scheduler, plans, limits = scheduler_of("balanced", paths), [], []
    for switch in range(len(capacities)):
        scheduler.set_switch(switch)
    for epoch in range(100):
        for flow in rng.choice(200, 10, replace=False).tolist():
            paths[flow] = pool[rng.integers(len(pool))]
            scheduler.set_flow(flow, paths[flow], phi(paths[flow]))
        plans.append(scheduler.plan())
        if epoch % 10 == 5:
            limits.append(optimum(paths, capacities)[0])
    assert highest(plans, capacities) <= 1.2 * np.mean(limits)


def test_it_follows_a_change_of_capacities_and_of_all_flows():
    paths = routes("grid,6,6", 500)
    scheduler = scheduler_of("balanced", paths)
    run(scheduler, 5)
    paths, capacities = routes("grid,6,6") * 15, np.random.default_rng(0).uniform(0.5, 4, 36)
    for switch, capacity in enumerate(capacities):
        scheduler.set_switch(switch, capacity=capacity)
    for flow, path in enumerate(paths):
        scheduler.set_flow(flow, path, phi(path))
    limit, best = optimum(paths, capacities)
    plans = run(scheduler, 63)[3:]
    assert highest(plans, capacities) <= 1.1 * limit
    assert mean_accuracy(plans) >= 0.97 * best


def test_a_network_too_large_for_one_epochs_work_settles_over_several(monkeypatch):
    paths, capacities = routes("grid,8,8", 1500), np.ones(64)
    # As few steps an epoch as 100,000 flows get.
    monkeypatch.setattr("ryu_flowsampler.policies.balanced._HEAVY_WORK", 400_000)
    monkeypatch.setattr("ryu_flowsampler.policies.balanced._LIGHT_WORK", 60_000)
    limit, best = optimum(paths, capacities)
    plans = run(scheduler_of("balanced", paths), 50)
    assert plans[0].accuracy < 0.9 * best
    assert mean_accuracy(plans[5:]) >= 0.97 * best
    assert highest(plans[10:], capacities) <= 1.1 * limit


def test_what_a_budget_turns_away_is_spread_over_the_others():
    plans = settled("balanced", [(0, 1, 2, 3, 4)] * 42, np.ones(5), 100, [None] * 4 + [2])
    load = loads(plans, 5).mean(axis=0)
    assert load[4] == pytest.approx(2, abs=0.1)
    assert load.max() <= 1.1 * 40 / 4


def test_reads_outside_the_policy_count_towards_a_switchs_load():
    scheduler, entries = scheduler_of("balanced", [(0, 1, 2, 3)] * 4), 0
    for epoch in range(400):
        entries += (scheduler.plan().switch == 3).sum()
        entries += epoch % 10 == 0 and scheduler.afford(3, 1)
    assert entries / 400 <= 1.1


def test_a_starved_corner_does_not_unbalance_the_rest():
    paths = [(0, 1, 2, 3)] * 20 + [(4, 5)] * 100
    plans = settled("balanced", paths, np.ones(6), 100, [None] * 4 + [1, 1])
    load = loads(plans, 6).mean(axis=0)
    assert load[4:].tolist() == [1, 1]
    assert load.max() <= 1.1 * 5


def test_on_one_path_the_most_accurate_switches_fill_first():
    shares = make_policy("balanced", PolicyOptions(slack=1)).fixed_shares(
        np.array([0.9, 0.1, 1, 0.5]), 0
    )
    assert shares.sum() == pytest.approx(1)
    assert shares[1] == 0 < shares[3] < shares[0] == shares[2] <= 2 / 4
