"""Traffic summed by pair: what has been settled, to which active flows' estimates are added."""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ryu_flowsampler.arrays import Flags, Floats, Ints
from ryu_flowsampler.sampling.flows import BYTES, PACKETS
from ryu_flowsampler.table import Table, column
from ryu_flowsampler.tally import Tally

Key = tuple[str, str]
OTHER: Key = ("other", "other")
OTHER_ROW = 0
# Packets that the controller carried are kept for the rate in this many slices of the window.
SLICES = 10


class Pairs(Table):
    used: Flags = column(False)
    flows: Ints = column(0, np.int32)
    settled_at: Floats = column(-math.inf)
    # From ended flows and packets that the controller carried, and the part of that from before
    # we knew of those flows.
    settled: Floats
    inherited: Floats

    # For the metrics: whether it has a series, the most it was ever seen to hold, and its counters.
    exported: Flags = column(False)
    peak: Floats
    counter: Floats

    def __init__(self, limit: int, window: float, tally: Tally) -> None:
        super().__init__()
        for name in ("settled", "inherited", "peak", "counter"):
            self.add_column(name, 0.0, float, depth=2)
        self._limit, self._window, self._tally = limit, window, tally
        self.keys: dict[int, Key] = {self.take(): OTHER}
        self.rows: dict[Key, int] = {}
        self._carried: deque[tuple[float, dict[int, int]]] = deque(maxlen=SLICES + 1)

    def row(self, key: Key, now: float) -> int:
        row = self.rows.get(key)
        if row is None:
            if len(self.rows) < self._limit:
                row = self.rows[key] = self.take()
                self.keys[row] = key
            else:
                self._tally.cap("max_pairs", now)
                row = OTHER_ROW
            self.used[row] = True
        return row

    def carry(self, row: int, size: int, now: float) -> None:
        self.settled[BYTES, row] += size
        self.settled[PACKETS, row] += 1
        self.settled_at[row] = now
        if not self._carried or now - self._carried[-1][0] >= self._window / SLICES:
            self._carried.append((now, {}))
        sizes = self._carried[-1][1]
        sizes[row] = sizes.get(row, 0) + size

    def carried_rates(self, now: float) -> Floats:
        rates = np.zeros(self.size)
        for began, sizes in self._carried:
            if now - began < self._window:
                rates[list(sizes)] += np.fromiter(sizes.values(), float) / self._window
        return rates

    def expire(self, before: float) -> None:
        idle = self.used & (self.flows == 0) & (self.settled_at < before)
        for row in np.flatnonzero(idle[1:]).tolist():
            del self.rows[self.keys.pop(row + 1)]
            self.release(row + 1)
            for _, sizes in self._carried:
                sizes.pop(row + 1, None)

    def advance_counters(self, totals: Floats, max_series: int, now: float) -> Ints:
        """Move the counters up to the totals, never down, and return the rows that have series."""
        size = self.size
        gain = np.maximum(np.rint(totals) - self.peak[:, :size], 0)
        self.peak[:, :size] += gain
        waiting = np.flatnonzero(self.used[1:size] & ~self.exported[1:size]) + 1
        room = max_series - int(self.exported[1:].sum())
        if len(waiting) > room:
            self._tally.cap("max_series", now)
            waiting = waiting[np.argsort(-totals[BYTES, waiting])[:room]] if room else waiting[:0]
        self.exported[waiting] = True
        own = self.exported[:size].copy()
        own[OTHER_ROW] = False
        self.counter[:, :size] += gain * own
        self.counter[:, OTHER_ROW] += gain @ ~own
        self.exported[OTHER_ROW] |= self.counter[PACKETS, OTHER_ROW] > 0
        return np.flatnonzero(self.exported)
