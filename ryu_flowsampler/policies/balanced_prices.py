"""Finds the shares in which each flow is best read at its switches.

The aim is the most accuracy with no switch over its ceiling. That is a linear programme, but too
large to solve in each epoch. So each switch has a price, and a flow splits its reads by a softmax
of accuracy less price. Prices belong to switches, so they stay nearly right as flows come and go.

Both searches here go a given number of steps at a time, and have an answer after any number.
"""

from __future__ import annotations

import itertools

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.policies.balanced_blocks import Blocks, Split

_LIMIT_STEPS = 30
_LIMIT_MOMENTUM = 0.5
_LIMIT_TOLERANCE = 0.02

# The softmax is sharpened step by step, until a thirtieth of the mean accuracy is worth a factor
# of e. Its softness then costs about half a percent of accuracy.
_FIRST_KEENNESS = 2.0
_SHARPENING = 1.1
_SHARPNESS = 30
_LEAST_ACCURACY = 0.02
# In units of accuracy. Prices reach this only where budgets cannot cover the flows.
_HIGHEST_PRICE = 10
# A price's step is the log of load over ceiling, so these are about relative errors of load.
_SHARPEN_BELOW = 0.3
_SETTLED_BELOW = 0.004
_ROUGH_ABOVE = 0.1


class LimitSearch:
    """Finds the least possible highest load, relative to capacity, from below.

    Flows that lie wholly within a set of switches must be read there, so every set gives a lower
    bound. Prices that push all loads towards equality rank the switches, and the sets of dearest
    switches give the tightest bounds. Old prices would be slow to unlearn, so each run starts from
    none, while the best ranking so far serves in the meantime.
    """

    def __init__(self, switches: int) -> None:
        self.limit = 0.0
        self._order = np.arange(switches)
        self._price = self._velocity = np.zeros(switches)
        self._steps_left = 0
        self._outdated = True

    @property
    def settled(self) -> bool:
        return not self._steps_left and not self._outdated

    def outdate(self) -> None:
        self._outdated = True

    def advance(self, blocks: Blocks, capacity: Floats, budget: Floats, steps: int) -> int:
        """Take up to `steps` steps, and return how many it took."""
        self.limit = _bound(blocks, self._order, capacity, budget)
        if not self._steps_left:
            self._price = self._velocity = np.zeros(blocks.switches)
            self._steps_left, self._outdated = _LIMIT_STEPS, False
        steps = min(steps, self._steps_left)
        self._steps_left -= steps
        usable = np.maximum(np.minimum(capacity, budget / self.limit), 1e-30)
        for _ in range(steps):
            load = Split(blocks, self._price, 0).load
            level = np.log(np.maximum(load / usable, 1e-30))
            step = np.maximum(level - level.max(), -7)
            self._velocity = _LIMIT_MOMENTUM * self._velocity + step
            self._price = self._price + self._velocity
        order = np.argsort(-self._price, kind="stable")
        limit = _bound(blocks, order, capacity, budget)
        # With budgets, a poor ranking can hide that some flows are beyond them, and so give too
        # high a bound. Then a finished run is trusted more, and one that moved the limit far,
        # having weighed the budgets by a wrong one, is repeated.
        trusted = not self._steps_left and bool(np.isfinite(budget).any())
        if trusted and abs(limit / self.limit - 1) > _LIMIT_TOLERANCE:
            self._outdated = True
        if trusted or limit >= self.limit:
            self.limit, self._order = limit, order
        return steps


def _bound(blocks: Blocks, order: Ints, capacity: Floats, budget: Floats) -> float:
    """Return the least load at which the first k switches can serve their own flows, for all k."""
    order = order[blocks.paths.crossing(len(order))[order] > 0]
    demand, capacity, budget = blocks.within(order), capacity[order], budget[order]
    # What the budgets cannot cover is not read at all, and must not raise the load elsewhere.
    demand = demand - np.maximum.accumulate(np.maximum(demand - budget.cumsum(), 0))
    limit = max(float((demand / capacity.cumsum()).max()), 1e-30)
    # Newton's method, from below: budgets that bind leave more for the other switches to take.
    while True:
        binds = budget <= limit * capacity
        free = np.where(binds, 0, capacity).cumsum()
        rest = demand - np.where(binds, budget, 0).cumsum()
        needed = float((rest[free > 0] / free[free > 0]).max(initial=0))
        if needed <= limit:
            return limit
        limit = needed


class PriceSearch:
    """Raises prices where load is over the ceiling and lowers them, not below 0, where it is under.

    This is Sinkhorn's scaling with Nesterov's momentum, which is dropped whenever it turns uphill.
    """

    def __init__(self, switches: int) -> None:
        self.settled = False
        #: Whether the loads are still far from what they should be.
        self.rough = True
        self._keenness = _FIRST_KEENNESS
        self._price = self._plain_price = np.zeros(switches)
        self._run = 0

    def advance(self, blocks: Blocks, ceiling: Floats, steps: int, rough_steps: int) -> Split:
        """Take up to `steps` steps, or `rough_steps` while rough, and return the last split."""
        for taken in itertools.count(1):
            split = Split(blocks, self._price, self._keenness)
            self._step(split, ceiling)
            if self.settled or taken >= (rough_steps if self.rough else steps):
                break
        return split

    def _step(self, split: Split, ceiling: Floats) -> None:
        highest = _HIGHEST_PRICE * self._keenness
        step = np.log(np.maximum(split.load / ceiling, 0.1))
        step = np.clip(step, -self._price, highest - self._price)
        sharpen = _SHARPNESS / max(split.accuracy(), _LEAST_ACCURACY) / self._keenness
        error = np.average(abs(step), weights=np.maximum(split.load, ceiling * (self._price > 0)))
        self.rough = bool(sharpen > 1.5 or error > _ROUGH_ABOVE)
        self.settled = bool(sharpen < _SHARPENING and abs(step).max() < _SETTLED_BELOW)
        if self.settled:
            return

        plain_price = self._price + step
        velocity = plain_price - self._plain_price
        self._run = 0 if (step * velocity * split.load).sum() < 0 else self._run + 1
        price = np.clip(plain_price + velocity * self._run / (self._run + 3), 0, highest)
        scale = 1.0
        if sharpen < 0.5 or (sharpen >= _SHARPENING and step.max() < _SHARPEN_BELOW):
            scale = min(sharpen, _SHARPENING)
        self._price, self._plain_price = price * scale, plain_price * scale
        self._keenness *= scale
