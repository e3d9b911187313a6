"""Runs a separable index policy flow after flow, from tables that its own `index` fills.

A numpy call for each flow would take twenty times as long as this plain loop. The picks are the
same, but for two roundings: of p, which is an estimate anyway, and of counters past a table's end.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ryu_flowsampler.arrays import Floats, Ints
from ryu_flowsampler.policies.base import IndexPolicy
from ryu_flowsampler.sampling.budgets import DEFERRED
from ryu_flowsampler.sampling.picking import Epoch, checked_index

_P_STEPS_AN_OCTAVE = 8
# Entries in all tables together. A table that has less than its share is extended on demand.
_MOST_ENTRIES = 1 << 18
# Past a table's end, a counter keeps this many of its leading bits.
_FAR_BITS = 11
# Turns laid out at once: few enough for their hops to stay in the processor's cache.
_CHUNK = 4096


class _Table:
    """The index at accuracy 1 and one p, by counter."""

    def __init__(self, policy: IndexPolicy, p: float) -> None:
        self._policy, self._p = policy, p
        self.near: list[float] = []
        self._far: dict[int, Floats] = {}

    def at(self, n: int, most: int) -> float:
        """Return the index at `n`, and extend `near` to hold it, up to `most` entries."""
        if len(self.near) <= n < most:
            self.near += self._index(np.arange(len(self.near), min(2 * n + 64, most))).tolist()
        if n < len(self.near):
            return self.near[n]
        shift = max(n.bit_length() - _FAR_BITS, 0)
        if shift not in self._far:
            self._far[shift] = self._index(np.arange(1 << _FAR_BITS) << shift)
        return self._far[shift].item(n >> shift)

    def _index(self, n: Ints) -> Floats:
        row = np.ones((1, len(n)))
        return checked_index(self._policy, n[None], row, row * self._p)[0].astype(float)


class IndexTables:
    """Picks for one policy, epoch after epoch."""

    def __init__(self, policy: IndexPolicy) -> None:
        self._policy = policy
        self._by_p: dict[float, _Table] = {}

    def pick_in_turn(self, epoch: Epoch) -> Ints:
        """Return a hop for each turn, each chosen from the counters that the turn before left."""
        tables = self._tables(epoch.p)
        most = max(_MOST_ENTRIES // len(self._by_p), 1 << _FAR_BITS)
        near = [table.near for table in tables]
        zero_at, room = (-epoch.n).tolist(), epoch.room.tolist()
        lowest, slot = -np.inf, 0
        picks: list[int] = []
        for lengths, hops in _chunks(epoch):
            for length in lengths:
                best, pick = lowest, DEFERRED
                for hop, switch, phi in islice(hops, length):
                    try:
                        index = phi * near[switch][slot - zero_at[switch]]
                    except IndexError:
                        index = phi * tables[switch].at(slot - zero_at[switch], most)
                    if index >= best and room[switch]:
                        best, pick, picked = index, hop, switch
                picks.append(pick)
                if pick != DEFERRED:
                    slot += 1
                    zero_at[picked] = slot
                    room[picked] -= 1
        return np.array(picks, dtype=np.int64)

    def _tables(self, p: Floats) -> list[_Table]:
        """Return each switch's table, and forget those that no switch needs."""
        with np.errstate(divide="ignore"):
            steps = np.rint(np.log2(p) * _P_STEPS_AN_OCTAVE)
        rounded = np.exp2(steps / _P_STEPS_AN_OCTAVE).tolist()
        self._by_p = {p: self._by_p.get(p) or _Table(self._policy, p) for p in set(rounded)}
        return [self._by_p[p] for p in rounded]


def _chunks(epoch: Epoch) -> Iterator[tuple[list[int], Iterator[tuple[int, int, float]]]]:
    paths = epoch.paths
    for first in range(0, len(epoch.path), _CHUNK):
        path = epoch.path[first : first + _CHUNK]
        hops = paths.hops(path)
        columns = hops, paths.switch.take(hops), epoch.phi.take(hops)
        yield paths.length[path].tolist(), zip(*(column.data for column in columns))
