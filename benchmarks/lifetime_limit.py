"""A tighter bound on the first battery's life, for small networks: one that whole epochs obey.

For any prices of the batteries' shares, no schedule spends less than the cheapest single epoch,
which an integer programme finds. Column generation looks for the prices that make that most.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

from ryu_flowsampler.energy import model as energy
from ryu_flowsampler.simulation.scenario import Scenario

ROUNDS, CLOSE_ENOUGH = 60, 1.005


def whole_epochs_limit(scenario: Scenario) -> float:
    """Return days, for a scenario with no budgets in which every flow is read each second."""
    model, flows, size = scenario.model, scenario.network.flows, len(scenario.joules)
    upkeep = scenario.upkeep(sparing=True).messages()._replace(wakes=np.zeros(size))
    base, least = scenario.unmonitored + model.control(upkeep), scenario.joules.min()
    weight, switch = least / scenario.joules, np.concatenate(flows)
    hops, flow = np.arange(len(switch)), np.repeat(np.arange(len(flows)), list(map(len, flows)))
    at = sparse.csr_matrix((np.ones(len(hops)), (hops, switch)), shape=(len(hops), size))
    same, relayed = sparse.identity(size, format="csr"), np.flatnonzero(model.relays.is_relayed)
    # The variables: whether each hop is read, and whether each switch is asked and is awake.
    rows = sparse.bmat(
        [
            [sparse.identity(len(hops)), -at, None],
            [None, same, -same],
            [None, None, same[relayed] - same[model.relays.parent[relayed]]],
            [-sparse.csr_matrix((np.ones(len(hops)), (flow, hops))), None, None],
        ]
    )
    most = np.append(np.zeros(rows.shape[0] - len(flows)), -np.ones(len(flows)))
    shares, drains, slowest = np.ones(size) / size, [], 0.0
    for _ in range(ROUNDS):
        price = shares * weight
        ask, entry = model.read_prices(price, np.ones(size))
        cheapest = optimize.milp(
            1000 * np.concatenate([entry[switch], ask, model.costs.wake_millijoules * price]),
            constraints=optimize.LinearConstraint(rows, ub=most),
            integrality=np.append(np.zeros(len(hops)), np.ones(2 * size)),
            bounds=optimize.Bounds(0, 1),
        )
        slowest = max(slowest, cheapest.mip_dual_bound / 1000 + price @ base)
        entries = (at.T @ cheapest.x[: len(hops)]).round(6)
        drains.append(weight * (base + model.control(model.reads(entries, (entries > 0) * 1.0))))
        # The best mix of the epochs so far, whose dual gives the next prices.
        mix = optimize.linprog(
            np.append(np.zeros(len(drains)), 1),
            np.column_stack([*drains, -np.ones(size)]),
            np.zeros(size),
            [np.append(np.ones(len(drains)), 0)],
            [1],
        )
        if mix.fun < CLOSE_ENOUGH * slowest:
            break
        shares = 0.7 * shares - 0.3 * mix.ineqlin.marginals
    return 1000 * least / slowest / energy.DAY
