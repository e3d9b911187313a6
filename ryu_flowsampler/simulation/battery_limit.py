"""The longest that the first battery can last under any policy, by a linear programme.

Its variables are each flow's share of reads at each of its switches. A switch is asked in at least
as large a share of rounds as any of its flows needs, and is awake at least as often as it or any
switch behind it is asked. No schedule may reach it, since shares that suit each flow by itself
need not fit together into whole epochs.
"""

from __future__ import annotations

import math

import numpy as np

from ryu_flowsampler.config.radios import ENTRY_BYTES, REQUEST_BYTES
from ryu_flowsampler.energy import model as energy
from ryu_flowsampler.schedule.path_table import PathTable
from ryu_flowsampler.simulation.scenario import Scenario

#: Hops on distinct paths, beyond which the programme would take far longer than the simulation.
MAX_HOPS = 10_000


def battery_limit(scenario: Scenario) -> float | None:
    """Return days, which may be infinite, or None if flows change, are too many or must wait.

    Probes and echoes are counted as `lifetime` sends them, without their wake-ups.
    """
    from scipy import optimize, sparse  # Slow to import, and `simulate path` loads this module.

    flows, table, budget = scenario.network.flows, PathTable(), scenario.budgets()
    if scenario.churn or scenario.trace or sum(map(len, set(flows))) > MAX_HOPS:
        return None
    for flow, route in enumerate(flows):
        table.set(flow, route, [1.0] * len(route), None)
    paths, model, size = table.layout(budget > 0).paths, scenario.model, len(budget)
    upkeep = scenario.upkeep(sparing=True).messages()._replace(wakes=np.zeros(size))
    base = scenario.unmonitored + model.control(upkeep)
    unread = float(energy.days(scenario.joules, base).min())
    battery = np.flatnonzero(np.isfinite(scenario.joules))
    if not (len(paths.switch) and len(battery) and unread):
        return unread

    def ones(row: np.ndarray, column: np.ndarray, shape: tuple[int, int]) -> sparse.csr_matrix:
        return sparse.csr_matrix((np.ones(len(row)), (row, column)), shape=shape)

    # The variables: shares by hop; by switch, the shares of rounds in which it is asked and awake,
    # and the kilobytes that it carries for others; and the fastest drain.
    hops, same = np.arange(len(paths.switch)), sparse.identity(size, format="csr")
    at = ones(hops, paths.switch, (len(hops), size))
    path = np.repeat(np.arange(len(paths.length)), paths.length)
    entries = at.T @ sparse.diags(paths.flows[path].astype(float))
    relayed = np.flatnonzero(model.relays.is_relayed)
    children = ones(model.relays.parent[relayed], relayed, (size, size))
    # What a kilobyte on each switch's link to its parent costs each switch.
    costs, radio = model.costs, sparse.diags(model.relays.is_relayed * 1.0)
    uplink = costs.byte_microjoules * (same + children) @ sparse.diags(model.tries)

    def price(millijoules: float, size: float, on_wire: float) -> sparse.csr_matrix:
        return millijoules * same + (on_wire * uplink - size * costs.byte_microjoules * same) @ (
            radio / 1000
        )

    asking = energy.ASK_ON_WIRE + energy.REQUEST_ON_WIRE
    spent = [
        price(costs.entry_millijoules, ENTRY_BYTES, energy.ENTRY_ON_WIRE) @ entries,
        price(costs.request_millijoules, REQUEST_BYTES, asking),
        costs.wake_millijoules * same,
        uplink,
    ]
    # The solver wants its coefficients to be near 1, so batteries are relative to the smallest.
    least = scenario.joules.min()
    weight = sparse.diags(least / scenario.joules).tocsr()[battery]
    seconds = scenario.period * scenario.epoch_seconds
    capped = np.flatnonzero(np.isfinite(budget))
    at_most = [
        (
            [*(weight @ each for each in spent), -np.ones((len(battery), 1))],
            -weight @ base * seconds,
        ),
        ([sparse.identity(len(hops)), -at, None, None, None], 0),
        ([None, same, -same, None, None], 0),
        ([None, None, same[relayed] - children.T[relayed], None, None], 0),
        ([entries.tocsr()[capped], None, None, None, None], budget[capped] * scenario.period),
        ([-ones(path, hops, (len(paths.length), len(hops))), None, None, None, None], -1),
        (
            [
                energy.ENTRY_ON_WIRE / 1000 * children @ entries,
                asking / 1000 * children,
                None,
                children - same,
                None,
            ],
            0,
        ),
    ]
    rows = sparse.bmat([blocks for blocks, _ in at_most])
    heights = [next(e.shape[0] for e in blocks if e is not None) for blocks, _ in at_most]
    most = np.concatenate([np.zeros(n) + each for n, (_, each) in zip(heights, at_most)])
    cost = np.append(np.zeros(rows.shape[1] - 1), 1)
    result = optimize.linprog(cost, A_ub=rows, b_ub=most, method="highs-ipm")
    if not result.success:
        return None
    milliwatts = result.fun / seconds
    return min(1000 * least / milliwatts / energy.DAY, unread) if milliwatts > 0 else math.inf
