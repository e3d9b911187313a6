"""Schedulers filled with flows, and linear programmes to hold them to."""

import numpy as np
from scipy import optimize, sparse

from mininet_topos import graphs
from ryu_flowsampler.policies.registry import make_policy
from ryu_flowsampler.schedule.scheduler import Scheduler
from ryu_flowsampler.simulation.network_inputs import from_graph


def phi(path, sigma=0.8):
    return [sigma**away for away in reversed(range(len(path)))]


def routes(topology, flows=None, seed=0):
    return from_graph(graphs.parse(topology), flows, seed).flows


def switch_count(paths):
    return max(map(max, paths)) + 1


def scheduler_of(policy, paths, capacities=None, budgets=None, **options):
    """`capacities` and `budgets` are by switch. Flows are numbered as in `paths`."""
    if isinstance(policy, str):
        policy = make_policy(policy)
    policy.live = True
    scheduler = Scheduler(policy, **options)
    for switch in range(switch_count(paths)):
        scheduler.set_switch(
            switch,
            capacity=1 if capacities is None else capacities[switch],
            budget=None if budgets is None else budgets[switch],
        )
    for flow, path in enumerate(paths):
        scheduler.set_flow(flow, path, phi(path))
    return scheduler


def run(scheduler, epochs):
    return [scheduler.plan() for _ in range(epochs)]


def loads(plans, switches):
    """Entries by epoch and switch."""
    return np.array([np.bincount(plan.switch, minlength=switches) for plan in plans])


def optimum(paths, capacities, headroom=1.1):
    """The least highest load over capacity, and the best mean phi at `headroom` times that."""
    switch = np.concatenate(paths)
    hop, ones = np.arange(len(switch)), np.ones(len(switch))
    flow = np.repeat(np.arange(len(paths)), list(map(len, paths)))
    load = sparse.csr_matrix((ones, (switch, hop)), shape=(len(capacities), len(hop)))
    whole = sparse.csr_matrix((ones, (flow, hop)))
    limit = optimize.linprog(
        np.append(0 * ones, 1),
        sparse.hstack([load, -capacities[:, None]]),
        0 * capacities,
        sparse.hstack([whole, np.zeros((len(paths), 1))]),
        np.ones(len(paths)),
    ).fun
    gain = np.concatenate([phi(path) for path in paths])
    best = optimize.linprog(-gain, load, headroom * limit * capacities, whole, np.ones(len(paths)))
    return limit, -best.fun / len(paths)
