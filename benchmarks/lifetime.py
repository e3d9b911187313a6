"""Days until the first battery is flat under `lifetime`, against the bound and the other policies.

All figures are the energy model's. Every policy reads each flow in each epoch, and has the same
probes and echoes, so only the choice of switches differs. It takes about ten minutes.
"""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from lifetime_limit import whole_epochs_limit
from tables import markdown

from mininet_topos import graphs
from ryu_flowsampler.config.devices import Device
from ryu_flowsampler.config.radios import Costs
from ryu_flowsampler.energy import model as energy
from ryu_flowsampler.policies.registry import POLICY_NAMES, make_policy
from ryu_flowsampler.schedule.scheduler import Scheduler
from ryu_flowsampler.simulation.battery_limit import battery_limit
from ryu_flowsampler.simulation.network import simulate
from ryu_flowsampler.simulation.network_inputs import from_graph
from ryu_flowsampler.simulation.scenario import Scenario

# Each topology, with so many flows between random switches or else its own flows to a gateway.
NETWORKS = (
    ("mesh,100", None), ("mesh,60,3", None), ("mesh,50", 200), ("sensor_tree,60,3", None),
    ("tree,4,3", 100), ("grid,8,8", None), ("grid,10,10", 20), ("grid,10,10", 500),
    ("topohub,topozoo/Abilene", 50), ("topohub,topozoo/Geant2012", 150),
    ("topohub,topozoo/Uninett2010", 150),
)  # fmt: skip
WAKE_MILLIJOULES = (0.06, 0.6, 6.0)
EPOCHS, PROBE_INTERVAL = 1000, 3600.0
# `optimal` is the paper's policy for one short path, and ranks as `whittle` does on others.
OTHERS = [each for each in POLICY_NAMES if each not in ("lifetime", "optimal")]


class Case(NamedTuple):
    topology: str
    flows: int | None
    wake: float
    mains: bool
    in_band: bool
    seed: int

    def scenario(self) -> Scenario:
        """Without gateways, the switch with the most links is one. Odd seeds mix the batteries."""
        network = from_graph(graphs.parse(self.topology), self.flows, self.seed)
        gateways = frozenset(network.gateways or [int(network.link_counts().argmax())])
        if self.seed % 2:
            joules = np.random.default_rng(self.seed).uniform(5_000, 40_000, len(network.labels))
            devices = {switch: Device(battery=each) for switch, each in enumerate(joules)}
            network = replace(network, devices=devices)
        return Scenario(
            network, EPOCHS, seed=self.seed, probe_interval=PROBE_INTERVAL,
            costs=Costs(wake_millijoules=self.wake),
            mains=gateways if self.mains else frozenset(),
            in_band=gateways if self.in_band else frozenset(),
        )  # fmt: skip


class Result(NamedTuple):
    """Shares of the bound."""

    lifetime: float
    best_other: float
    second_order: float
    balanced: float
    # Where `lifetime` falls short: the most that any schedule of whole epochs could reach.
    reachable: float | None


def cases(seed: int) -> Iterator[Case]:
    settings = itertools.product(NETWORKS, WAKE_MILLIJOULES, (False, True), (False, True))
    for number, (network, wake, mains, in_band) in enumerate(settings):
        yield Case(*network, wake, mains, in_band, seed + number // 4)


def days(scenario: Scenario, policy: str) -> float:
    outcome = simulate(scenario, make_policy(policy))
    return float(energy.days(scenario.joules, outcome.milliwatts).min())


def run(case: Case) -> Result:
    scenario = case.scenario()
    bound = battery_limit(scenario)
    assert bound is not None
    others = {name: days(scenario, name) / bound for name in OTHERS}
    ours = days(scenario, "lifetime") / bound
    reachable = whole_epochs_limit(scenario) / bound if ours < 0.9 else None
    return Result(ours, max(others.values()), others["second-order"], others["balanced"], reachable)


def table(results: dict[Case, Result]) -> str:
    def span(values: list[float]) -> str:
        return f"{min(values):.0%} to {max(values):.0%}"

    rows = []
    for (topology, flows), group in itertools.groupby(results, lambda case: case[:2]):
        some = [results[case] for case in group]
        rows.append(
            [
                f"`{topology}`" + (f", {flows} flows" if flows else ""),
                span([each.lifetime for each in some]),
                f"{sum(each.lifetime >= 0.9 for each in some)} of {len(some)}",
                span([each.second_order for each in some]),
                span([each.balanced for each in some]),
                f"{min(each.lifetime / each.best_other for each in some):.1%}",
            ]
        )
    head = ["Network", "`lifetime`", "At 90%", "`second-order`", "`balanced`", "Of the best other"]
    return markdown(head, rows)


def cpu(policy: str, flows: int = 100_000) -> float:
    """Return the scheduler's CPU seconds an epoch on a grid of 1,024 switches, once settled."""
    scenario = Scenario(from_graph(graphs.grid(32, 32), flows, 0), 1)
    scheduler = Scheduler(make_policy(policy))
    for switch in range(len(scenario.network.labels)):
        scheduler.set_switch(switch)
    for flow, route in enumerate(scenario.network.flows):
        scheduler.set_flow(flow, route[:7], scenario.accuracy(route[:7]))
    spent = []
    for _ in range(104):
        spent.append(time.process_time())
        scheduler.plan()
    return (time.process_time() - spent[40]) / len(spent[40:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="the first of the cases' seeds")
    chosen = list(cases(parser.parse_args().seed))
    with ProcessPoolExecutor() as pool:
        results = dict(zip(chosen, pool.map(run, chosen)))
    print(table(results), end="\n\n")
    for case, result in results.items():
        if result.lifetime < max(0.9, 0.98 * result.best_other):
            most = f"; no schedule passes {result.reachable:.1%}" if result.reachable else ""
            print(f"{case}: {result.lifetime:.1%}; the best other {result.best_other:.1%}{most}")
    ours, balanced = cpu("lifetime"), cpu("balanced")
    print(f"\nPlanning 100,000 flows takes {ours / balanced:.2f} times the CPU of `balanced`")


if __name__ == "__main__":
    main()
