"""A separable index policy's values at accuracy 1, for plain Python to look up.

The policy's own `index` fills the tables. Two things are rounded to keep them small: p, which is
an estimate anyway, and counters past a table's end.
"""

from __future__ import annotations

from array import array

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.policies.base import IndexPolicy
from ryu_flowsampler.schedule.picking import checked_index

_P_STEPS_AN_OCTAVE = 8
# Entries in all tables together.
_MOST_ENTRIES = 1 << 20
# Past a table's end, a counter keeps this many of its leading bits.
_FAR_BITS = 11


class Table:
    """The index at one p, by counter."""

    def __init__(self, policy: IndexPolicy, p: float) -> None:
        self._policy, self.p = policy, p
        self.near = array("d")
        self.most = 1 << _FAR_BITS
        self._far: dict[int, Floats] = {}

    def at(self, n: int) -> float:
        """Return the index at `n`, and extend `near` to hold it, up to `most` entries."""
        if len(self.near) <= n < self.most:
            more = np.arange(len(self.near), min(2 * n + 64, self.most))
            self.near.frombytes(self.index(more).tobytes())
        if n < len(self.near):
            return self.near[n]
        shift = max(n.bit_length() - _FAR_BITS, 0)
        if shift not in self._far:
            self._far[shift] = self.index(np.arange(1 << _FAR_BITS) << shift)
        return self._far[shift].item(n >> shift)

    def index(self, n: Ints) -> Floats:
        row = np.ones((1, len(n)))
        return checked_index(self._policy, n[None], row, row * self.p)[0].astype(float)


class IndexTables:
    """One policy's tables, kept for as long as some switch needs them."""

    def __init__(self, policy: IndexPolicy) -> None:
        self.policy = policy
        self._by_p: dict[float, Table] = {}

    def by_switch(self, p: Floats) -> list[Table]:
        with np.errstate(divide="ignore"):
            steps = np.rint(np.log2(p) * _P_STEPS_AN_OCTAVE)
        rounded = np.exp2(steps / _P_STEPS_AN_OCTAVE).tolist()
        self._by_p = {p: self._by_p.get(p) or Table(self.policy, p) for p in set(rounded)}
        for table in self._by_p.values():
            table.most = max(_MOST_ENTRIES // len(self._by_p), 1 << _FAR_BITS)
        return [self._by_p[p] for p in rounded]
