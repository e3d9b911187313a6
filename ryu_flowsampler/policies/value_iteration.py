"""Relative value iteration for one path, with counters that stop at a cap.

Reading switch `a` makes its counter irrelevant, so the value of that action depends on the other
counters alone. Keeping one such table for each action, in place of one value for each state, saves
a dimension; and since counters move independently, an expectation is taken one axis at a time.
"""

from __future__ import annotations

import functools

import numpy as np
from numpy.typing import NDArray

from ryu_flowsampler.base.arrays import Floats
from ryu_flowsampler.base.errors import InputError

MAX_STATES = 2_000_000
_TOLERANCE = 1e-6
# At p = 0 the chain is periodic, and plain iteration would oscillate for ever.
_DAMPING = 0.7


def longest_path(cap: int, max_states: int) -> int:
    """Return the most switches for which both the states and the value tables fit the limit."""
    length = 1
    while max(cap + 1, length + 1) * (cap + 1) ** length <= max_states:
        length += 1
    return length


def check_size(length: int, cap: int) -> None:
    """Refuse a problem that would take too long or too much memory."""
    longest = longest_path(cap, MAX_STATES)
    if length > longest:
        states = f"{cap + 1}^{length}"
        if length * np.log10(cap + 1) < 15:
            states += f" = {(cap + 1) ** length:,}"
        raise InputError(
            f"optimal is too large to solve: {length} devices with a counter cap of {cap} "
            f"have {states} states; use at most {longest} devices, a lower cap, or whittle"
        )


class ValueIteration:
    """One problem, solved a sweep at a time so that a caller can stop between sweeps."""

    def __init__(self, phi: Floats, p: Floats, cap: int) -> None:
        length = len(phi)
        check_size(length, cap)
        self._p = p
        self._next = np.minimum(np.arange(cap + 1) + 1, cap)
        self._tolerance = _TOLERANCE * phi.max()
        counters = np.ix_(*[np.arange(cap + 1)] * length)
        # Table `a` has size 1 along axis `a`, so the tables broadcast against each other.
        self._costs = [
            functools.reduce(np.add, (w * _at_zero(n, a) for w, n in zip(phi, counters)))
            for a in range(length)
        ]
        self._values = [np.zeros_like(cost) for cost in self._costs]
        self.cost = np.nan
        self.solved = False

    def sweep(self) -> None:
        """Apply the Bellman operator once. When `solved` turns true, `cost` is the least cost."""
        changes = [self._backed_up(a) - values for a, values in enumerate(self._values)]
        low = min(change.min() for change in changes)
        high = max(change.max() for change in changes)
        self.cost = float(low + high) / 2
        self.solved = bool(high - low <= self._tolerance)
        for values, change in zip(self._values, changes):
            values += _DAMPING * (change - self.cost)

    def solve(self) -> ValueIteration:
        while not self.solved:
            self.sweep()
        return self

    def actions(self) -> NDArray[np.int8]:
        """Return the column to read in each state. A tie goes towards the destination."""
        best = functools.reduce(np.minimum, self._values)
        actions = np.zeros((len(self._next),) * len(self._values), dtype=np.int8)
        for a, values in enumerate(self._values):
            actions[np.broadcast_to(values <= best, actions.shape)] = a
        return actions

    def _backed_up(self, action: int) -> Floats:
        best = functools.reduce(np.minimum, (_at_zero(values, action) for values in self._values))
        values = self._costs[action] + best
        for axis, p in enumerate(self._p):
            if axis != action:
                values = p * _at_zero(values, axis) + (1 - p) * values.take(self._next, axis)
        return values


def _at_zero(table: NDArray, axis: int) -> NDArray:
    return table[(slice(None),) * axis + (slice(1),)]
