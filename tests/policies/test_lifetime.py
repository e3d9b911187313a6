"""`lifetime` in the simulator, against the bound and the other policies."""

import importlib
import math
from dataclasses import replace

import numpy as np
import pytest

from mininet_topos import graphs
from ryu_flowsampler.config.devices import Device
from ryu_flowsampler.config.radios import Costs
from ryu_flowsampler.energy import model as energy
from ryu_flowsampler.policies import lifetime
from ryu_flowsampler.policies.registry import make_policy
from ryu_flowsampler.simulation.battery_limit import battery_limit
from ryu_flowsampler.simulation.network import simulate
from ryu_flowsampler.simulation.network_inputs import Network, from_graph
from ryu_flowsampler.simulation.scenario import Scenario
from tests.support.scheduling import loads, phi, routes, run, scheduler_of

GATEWAY = frozenset([0])


def scenario(topology, flows=None, epochs=400, devices=None, **options):
    """Every policy gets the same rare probes, so only the picks differ."""
    if isinstance(topology, str):
        network = from_graph(graphs.parse(topology), flows, 0)
    else:
        labels = [f"s{n}" for n in range(max(map(max, topology)) + 1)]
        network = Network("", labels, topology, None)
    network = replace(network, devices=devices or {})
    return Scenario(network, epochs, **{"probe_interval": 3600, **options})


def outcome(of, policy="lifetime"):
    return simulate(of, make_policy(policy))


def days(of, policy="lifetime"):
    return energy.days(of.joules, outcome(of, policy).milliwatts).min()


@pytest.mark.parametrize(
    ("topology", "flows"),
    [
        ("mesh,40", None),
        ("sensor_tree,20", None),
        ("grid,5,5", 60),
        ("topohub,topozoo/Abilene", 30),
    ],
)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"costs": Costs(wake_millijoules=6)},
        {"costs": Costs(wake_millijoules=0.06), "mains": GATEWAY},
        {"in_band": GATEWAY},
        {"in_band": GATEWAY, "mains": GATEWAY, "traffic": 20},
    ],
    ids=range(5),
)
def test_it_nears_the_bound_and_no_other_policy_beats_it(topology, flows, options):
    of = scenario(topology, flows, **options)
    ours = days(of)
    assert ours >= 0.9 * battery_limit(of)
    assert ours >= 0.98 * max(days(of, each) for each in ("balanced", "last-hop"))


@pytest.mark.parametrize("options", [{}, {"in_band": GATEWAY, "mains": GATEWAY}, {"churn": 0.02}])
def test_on_large_tables_it_keeps_up_with_balanced_and_its_shared_cookies(options):
    of = scenario("grid,6,6", 3000, epochs=30, **options)
    assert days(of) >= 0.98 * days(of, "balanced")


def test_on_large_tables_flows_stay_where_they_are():
    scheduler = scheduler_of("lifetime", routes("grid,6,6", 3000))
    one, other = (plan.switch[np.argsort(plan.flow)] for plan in run(scheduler, 100)[-20::19])
    assert (one != other).mean() < 0.05


def test_a_gateway_on_mains_takes_every_read_and_its_mesh_keeps_its_life():
    of = scenario("mesh,200", epochs=30, probe_interval=None, mains=GATEWAY, in_band=GATEWAY)
    of = replace(of, traffic=100 / 30)
    assert outcome(of).entries[0] == 199
    assert days(of) >= 0.95 * energy.days(of.joules, of.unmonitored).min()
    assert days(of) > 50 * days(of, "second-order")


def test_one_switch_of_a_path_wakes_in_each_epoch_and_they_take_turns_by_their_batteries():
    devices = {0: Device(battery=30_000), 1: Device(battery=10_000), 2: Device(capacity=1)}
    found = outcome(scenario([(0, 1, 2)] * 5, devices=devices, costs=Costs(idle_milliwatts=0)))
    assert found.wakes.sum() == pytest.approx(1)
    assert found.wakes == pytest.approx([3 / 6, 1 / 6, 2 / 6], abs=0.03)


def test_switches_that_forwarding_drains_are_spared():
    found = outcome(scenario([(0, 1, 2, 3)] * 3, traffic=1000))
    assert found.entries[1:3].sum() < 0.05 and found.entries.sum() == pytest.approx(3)


def test_of_switches_on_mains_the_most_accurate_is_read():
    found = outcome(scenario([(0, 1, 2, 3)] * 4, mains=frozenset([0, 2])))
    assert found.entries.tolist() == [0, 0, 4, 0]
    assert outcome(scenario("grid,4,4", 40, mains=frozenset(range(16)))).accuracy > 0.99


def test_batteries_that_will_outlast_the_first_are_spent_on_accuracy():
    # Switch 0 alone can read its five flows, and lasts 124 days whatever is done for the others.
    found = outcome(scenario([(0,)] * 5 + [(1, 2, 3), (4, 2, 5)]))
    assert found.entries[[3, 5]] == pytest.approx([1, 1], abs=0.05)


@pytest.mark.parametrize("joules", [0, 5])
def test_one_battery_that_is_nearly_flat_is_spared_and_takes_no_other_with_it(joules):
    of = scenario("mesh,60", devices={30: Device(battery=joules)})
    found = outcome(of)
    assert found.entries[30] == 0
    # Reading every flow at the gateway would flatten it in 18 days.
    assert np.delete(energy.days(of.joules, found.milliwatts), 30).min() > 80


def test_it_follows_a_change_of_batteries():
    scheduler = scheduler_of("lifetime", [(0, 1, 2)] * 4)
    model, idle = energy.out_of_band(Costs(), 3), np.full(3, 0.1)
    for joules in ([math.inf, 2e4, 2e4], [2e4, math.inf, 2e4], [200, 200, 2e4], [2e4, 200, 200]):
        scheduler.batteries = energy.Batteries(model, np.array(joules), idle, 1.0)
        run(scheduler, 150)
        assert loads(run(scheduler, 50), 3).mean(axis=0)[np.argmax(joules)] > 3.8


@pytest.mark.parametrize("flows", [40, 3000])
def test_every_flow_is_read_on_its_own_path_as_flows_and_switches_come_and_go(flows):
    paths, rng = routes("grid,5,5", flows), np.random.default_rng(0)
    scheduler, pool = scheduler_of("lifetime", paths), routes("grid,6,6", 200, 1)
    for switch in range(25, 36):
        for flow in rng.choice(flows, 8).tolist():
            paths[flow] = next(
                p for p in rng.permutation(np.array(pool, object)) if max(p) < switch
            )
            scheduler.set_flow(flow, paths[flow], phi(paths[flow]))
        scheduler.set_switch(switch)
        for plan in run(scheduler, 2):
            assert sorted(plan.flow) == list(range(flows))
            assert [paths[f][at] for f, at in zip(plan.flow, plan.position)] == plan.switch.tolist()


@pytest.mark.parametrize("flows", [30, 2000])
def test_it_keeps_to_budgets_even_on_mains(flows):
    devices = {3: Device(budget=flows / 4 + 0.5, battery=math.inf), 2: Device(budget=0)}
    found = outcome(scenario([(0, 1, 2, 3)] * flows, epochs=60, devices=devices))
    assert found.entries[2:] == pytest.approx([0, flows / 4 + 0.5], abs=0.05 * flows / 4)
    assert found.burst[3] <= math.ceil(flows / 4 + 0.5) and found.deferred == 0


@pytest.mark.parametrize("free", ["wake", "request", "entry", "all"])
def test_a_cost_of_nothing_still_gives_a_plan(free):
    costs = Costs(2e4, 0, 0, 0, 0, 0) if free == "all" else Costs(**{f"{free}_millijoules": 0})
    of = scenario("mesh,20", costs=costs)
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        assert outcome(of).entries.sum() == pytest.approx(19)
    assert days(of) >= 0.9 * battery_limit(of)


@pytest.mark.parametrize("flows", [30, 1500])
def test_the_compiled_and_the_interpreted_loops_pick_alike(monkeypatch, flows):
    assert lifetime.cover.__file__.endswith(".so"), "run scripts/setup, which compiles the loops"
    of = scenario("grid,4,4", flows, 10, {5: Device(budget=2)}, in_band=GATEWAY)
    fast = outcome(of).entries
    monkeypatch.setattr(
        lifetime, "cover", importlib.import_module("ryu_flowsampler.policies.cover")
    )
    assert outcome(of).entries.tolist() == fast.tolist()
