"""Runs the controller's scheduler on a whole network, and tallies what each switch had to do."""

from __future__ import annotations

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.policies.accuracy import path_accuracy
from ryu_flowsampler.policies.base import Policy
from ryu_flowsampler.schedule.path_table import PathTable
from ryu_flowsampler.schedule.scheduler import Scheduler
from ryu_flowsampler.simulation.network_inputs import Network, Route
from ryu_flowsampler.simulation.network_limits import Limits, find_limits

#: Epochs run before any is measured, for the counters and prices to settle.
WARM_UP = 20
# Under churn, the limits are a mean over up to this many epochs, fewer in a large network.
_LIMIT_SAMPLES = 40
_LIMIT_SAMPLE_HOPS = 100_000


@dataclass(frozen=True)
class Scenario:
    """All that is the same for each of the policies compared."""

    network: Network
    epochs: int
    epoch_seconds: float = 1.0
    sigma: float = 0.8
    preference: str = "destination"
    slot: str = "read"
    churn: float = 0.0
    seed: int = 0

    def capacities(self) -> Floats:
        return np.array([self.network.device(s).capacity for s in range(len(self.network.labels))])

    def budgets(self) -> Floats:
        """In entries an epoch; infinity for none."""
        budgets = (self.network.device(s).budget for s in range(len(self.network.labels)))
        return np.array([math.inf if b is None else b * self.epoch_seconds for b in budgets])

    def accuracy(self, route: Route) -> list[float]:
        given = None
        if self.network.devices:
            own = (self.network.device(switch).accuracy for switch in route)
            given = [math.nan if phi is None else phi for phi in own]
        return path_accuracy(self.preference, self.sigma, len(route), given=given)

    def arrivals(self) -> Iterator[tuple[int, list[tuple[int, Route]]]]:
        """Yield each epoch, negative while warming up, and the flows that start just before it."""
        flows, rng = self.network.flows, random.Random(f"churn {self.seed}")
        yield -WARM_UP, list(enumerate(flows))
        for epoch in range(1 - WARM_UP, self.epochs):
            ended = rng.sample(range(len(flows)), int(self.churn * len(flows) + rng.random()))
            yield epoch, [(flow, self.network.new_flow(rng)) for flow in ended]


@dataclass(frozen=True)
class Outcome:
    """Means over the measured epochs, but for `burst`. Arrays are by switch."""

    entries: Floats
    requests: Floats
    wakes: Floats  # the share of epochs with a request
    burst: Ints  # the most entries in one epoch
    accuracy: float  # nan if nothing was read
    cost: float
    deferred: float
    unreadable: float


@dataclass(frozen=True)
class Energy:
    """What monitoring costs a device. The defaults are an example: a 60 mW radio at 250 kbit/s."""

    battery_joules: float = 20_000.0  # at capacity 1
    idle_milliwatts: float = 0.1
    wake_millijoules: float = 0.6  # 10 ms of radio
    request_millijoules: float = 0.17  # 88 bytes: the request, and its reply's header
    entry_millijoules: float = 0.2  # 104 bytes

    def days(self, scenario: Scenario, outcome: Outcome) -> Floats:
        """Return how long each switch's battery lasts, if its size goes with its capacity."""
        millijoules = (
            self.wake_millijoules * outcome.wakes
            + self.request_millijoules * outcome.requests
            + self.entry_millijoules * outcome.entries
        )
        watts = (self.idle_milliwatts + millijoules / scenario.epoch_seconds) / 1000
        with np.errstate(divide="ignore"):
            return self.battery_joules * scenario.capacities() / watts / 86_400


def simulate(scenario: Scenario, policy: Policy) -> Outcome:
    policy.live = True
    scheduler = Scheduler(policy, slot=scenario.slot, seed=scenario.seed)
    for switch, (capacity, budget) in enumerate(zip(scenario.capacities(), scenario.budgets())):
        scheduler.set_switch(switch, capacity=capacity, budget=budget)

    entries, wakes, burst = np.zeros((3, len(scenario.network.labels)), dtype=np.int64)
    accuracy = cost = deferred = unreadable = 0.0
    for epoch, arrivals in scenario.arrivals():
        for flow, route in arrivals:
            scheduler.remove_flow(flow)
            scheduler.set_flow(flow, route, scenario.accuracy(route))
        plan = scheduler.plan()
        # With a deadline, the result would depend on the machine's speed.
        policy.work(math.inf)
        if epoch >= 0:
            load = np.bincount(plan.switch, minlength=len(entries))
            entries += load
            wakes += load > 0
            np.maximum(burst, load, out=burst)
            accuracy += plan.accuracy * len(plan.switch) if len(plan.switch) else 0
            cost += plan.cost
            deferred += plan.deferred
            unreadable += len(scheduler.unreadable())

    # poll-all asks each switch once, for its whole table. The others ask for each entry.
    requests = wakes if policy.reads_every_hop else entries
    epochs = scenario.epochs
    return Outcome(
        entries / epochs,
        requests / epochs,
        wakes / epochs,
        burst,
        accuracy / int(entries.sum()) if entries.any() else math.nan,
        cost / epochs,
        deferred / epochs,
        unreadable / epochs,
    )


def limits(scenario: Scenario, slack: float) -> Limits:
    """Return the scenario's limits; under churn, their mean over epochs spread through the run."""
    capacity, budget, table = scenario.capacities(), scenario.budgets(), PathTable()
    samples = 1
    if scenario.churn:
        hops = sum(map(len, scenario.network.flows))
        samples = min(max(_LIMIT_SAMPLE_HOPS // hops, 3), _LIMIT_SAMPLES)
    sampled = {scenario.epochs * sample // samples for sample in range(samples)}
    found = []
    for epoch, arrivals in scenario.arrivals():
        for flow, route in arrivals:
            table.set(flow, route, scenario.accuracy(route), None)
        if epoch in sampled:
            found.append(find_limits(table.layout(budget > 0).paths, capacity, budget, slack))
    accuracies = [each.accuracy for each in found if each.accuracy is not None]
    return Limits(
        float(np.mean([each.load for each in found])),
        float(np.mean(accuracies)) if accuracies else None,
        all(each.exact for each in found),
    )
