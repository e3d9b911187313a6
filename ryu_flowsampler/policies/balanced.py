"""The policy that picks all flows' reads jointly.

It keeps the highest load, relative to capacity, within a slack of the least possible, and reads as
accurately as that allows. Its work in an epoch is bounded: a large network takes several epochs to
settle, and every flow is read in the meantime.
"""

from __future__ import annotations

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.policies.balanced_blocks import Blocks
from ryu_flowsampler.policies.balanced_prices import LimitSearch, PriceSearch
from ryu_flowsampler.policies.balanced_rounding import Candidates, Rounding, SteadyPicks
from ryu_flowsampler.policies.independent import StateIndependent
from ryu_flowsampler.policies.paths import JointEpoch, Paths

# Hops that the searches may visit in an epoch, when prices are nearly right and when they are not.
_LIGHT_WORK = 2_000_000
_HEAVY_WORK = 14_000_000
# The rest of the slack is a margin for rounding to whole reads.
_SLACK_USED = 0.85
# The limit is known only to about this, and prices under a ceiling below it would never settle.
_LEAST_SLACK = 0.01
# Where every switch may take so many reads, whole reads are fine enough for flows to stay put.
_STEADY_CEILING = 32


class Balanced(StateIndependent):
    """Spreads load evenly. `fixed_shares` has the same aim, on a path that meets no other."""

    plans_jointly = keeps_picks = True
    _solver: _Solver | None = None

    def plan_epoch(self, epoch: JointEpoch, rng: np.random.Generator) -> Ints:
        if self._solver is None or self._solver.switches != len(epoch.capacity):
            self._solver = _Solver(epoch.paths, len(epoch.capacity))
        self._solver.advance(epoch.paths, epoch.capacity, epoch.budget, self._headroom())
        return self._solver.draw(epoch, rng)

    def note_extra_read(self, switch: int, entries: int) -> None:
        if self._solver is not None and switch < self._solver.switches:
            self._solver.rounding.count_extra(switch, entries)

    def fixed_shares(self, phi: Floats, p: Floats) -> Floats:
        most = self._headroom() / phi.shape[-1]
        rank = np.argsort(np.argsort(-phi[..., ::-1], kind="stable"))[..., ::-1]
        return np.clip(1 - rank * most, 0, most)

    def _headroom(self) -> float:
        return 1 + max(_SLACK_USED * self.options.slack, _LEAST_SLACK)


class _Solver:
    """The prices and debts that are kept from one epoch to the next."""

    _candidates: Candidates
    _target: Floats
    _spare: Floats

    def __init__(self, paths: Paths, switches: int) -> None:
        self.switches = switches
        self._blocks = Blocks(paths, switches)
        self._capacity = self._budget = np.zeros(switches)
        self._limit = LimitSearch(switches)
        self._prices = PriceSearch(switches)
        self.rounding, self._steady = Rounding(switches), SteadyPicks()

    def advance(self, paths: Paths, capacity: Floats, budget: Floats, headroom: float) -> None:
        if paths is not self._blocks.paths:
            # In a large network, the old and the new would not fit beside each other.
            del self._blocks, self._candidates
            self._blocks = Blocks(paths, self.switches)
            self._limit.outdate()
        elif (capacity != self._capacity).any() or (budget != self._budget).any():
            self._limit.outdate()
        elif self._limit.settled and self._prices.settled:
            return
        self._capacity, self._budget = capacity, budget

        light, heavy = _LIGHT_WORK // self._blocks.work, _HEAVY_WORK // self._blocks.work
        taken = 0
        if not self._limit.settled:
            steps = max((heavy if self._prices.rough else light) // 3, 1)
            taken = self._limit.advance(self._blocks, capacity, budget, steps)
        ceiling = np.minimum(headroom * self._limit.limit * capacity, budget) + 1e-30
        split = self._prices.advance(self._blocks, ceiling, light - taken, heavy - taken)
        self._candidates = Candidates(paths, split.shares())
        self._target = np.minimum(split.load, ceiling)
        self._spare = ceiling - self._target

    def draw(self, epoch: JointEpoch, rng: np.random.Generator) -> Ints:
        self.rounding.forgive(self._spare)
        candidates, target, ceiling = self._candidates, self._target, self._target + self._spare
        if epoch.paths.frequency is not None:
            candidates = candidates.only(epoch.due)
            return self.rounding.draw(candidates, candidates.load(self.switches), epoch.room, rng)
        if ceiling[target > 0].min() >= _STEADY_CEILING:
            return self._steady.draw(candidates, epoch.number, ceiling, epoch.room, rng)[epoch.due]
        return self.rounding.draw(candidates, target, epoch.room, rng)[epoch.due]
