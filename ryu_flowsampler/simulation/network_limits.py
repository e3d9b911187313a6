"""The best that any policy can do, by linear programmes over each flow's share at each hop."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ryu_flowsampler.base.arrays import Floats
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.policies.balanced_blocks import Blocks
from ryu_flowsampler.policies.balanced_prices import LimitSearch
from ryu_flowsampler.policies.paths import Paths

#: Hops on distinct paths, beyond which the programmes would take minutes.
MAX_EXACT_HOPS = 50_000

_SEARCH_RUNS = 4
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Limits:
    """The least load and the best accuracy that any policy can reach."""

    load: float  # the least possible highest load, over capacity, in entries an epoch
    accuracy: float | None  # the best possible within the slack above that load
    exact: bool  # if not, `load` is a lower bound


def find_limits(paths: Paths, capacity: Floats, budget: Floats, slack: float) -> Limits:
    """Where budgets cannot cover every flow, the limits are for as many reads as they allow."""
    from scipy import sparse  # Slow to import, and `simulate path` loads this module too.

    if not len(paths.length):
        return Limits(0.0, None, True)
    hops, switches = len(paths.switch), len(capacity)
    if hops > MAX_EXACT_HOPS:
        search, blocks = LimitSearch(switches), Blocks(paths, switches)
        for _ in range(_SEARCH_RUNS):
            if not search.settled:
                search.advance(blocks, capacity, budget, steps=1000)
        return Limits(search.limit, None, False)

    def summing(row: np.ndarray, rows: int) -> sparse.csr_matrix:
        return sparse.csr_matrix((np.ones(hops), (row, np.arange(hops))), shape=(rows, hops))

    by_switch = summing(paths.switch, switches)
    by_path = summing(np.repeat(np.arange(len(paths.length)), paths.length), len(paths.length))
    budget = np.minimum(budget, len(paths.of_flow))
    reads = float(len(paths.of_flow))
    rows, most = sparse.vstack([by_switch, by_path]), np.append(budget, paths.flows.astype(float))
    if (budget < paths.crossing(switches)).any():
        reads = -_minimise(-np.ones(hops), rows, most)
    rows = sparse.vstack([rows, -np.ones((1, hops))])
    most = np.append(most, -reads * (1 - _TOLERANCE))

    # The load is one more variable. The solver wants its coefficients to be near 1.
    unit = np.exp(np.log(capacity).mean())
    with_load = sparse.bmat([[rows, None], [by_switch, -capacity[:, None] / unit]])
    cost = np.append(np.zeros(hops), 1)
    load = _minimise(cost, with_load, np.append(most, np.zeros(switches))) / unit

    most[:switches] = np.minimum(budget, (1 + max(slack, 1e-6)) * load * capacity)
    return Limits(float(f"{load:.7g}"), -_minimise(-paths.phi, rows, most) / reads, True)


def _minimise(cost: Floats, rows: Any, most: Floats) -> float:
    from scipy import optimize

    result = optimize.linprog(cost, A_ub=rows, b_ub=most, method="highs-ipm")
    if not result.success:
        raise InputError(
            f"cannot find the limit ({result.message}): bring the capacities closer together"
        )
    return float(result.fun)
