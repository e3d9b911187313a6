"""Decides in which epochs each flow is read, when `max_age` is longer than the epoch.

A flow of r bytes a second that is read every T seconds leaves r T / 2 bytes unreported on average.
For a given number of reads, the sum of that over all flows is least when T goes as 1 / sqrt(r).

Each interval is `max_age` halved a whole number of times, and all are counted from one epoch. So
whenever a flow is due, all faster ones are too, and a switch wakes only for its fastest flow.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Hashable

import numpy as np

from ryu_flowsampler.base.arrays import Flags, Floats, Ints
from ryu_flowsampler.base.table import Table, column
from ryu_flowsampler.model.steps import FAST_STEP
from ryu_flowsampler.schedule.scheduler import Plan, Scheduler

# T = sqrt(WORTH / r): a second for 20 kB/s, and 30 s for a sensor's 22 B/s.
WORTH = 20_000.0
# Where batteries are spared, a flow must be ten times as fast for the same interval.
SPARING_WORTH = 10 * WORTH
# A flow's usual rate is a mean that forgets over about this many seconds.
MEMORY_SECONDS = 120.0
# It starts as if it had been silent for so many, so that a packet or two do not make a high rate.
SILENT_START_SECONDS = 4.0
# Flows that are alike lose by having different intervals. So all whose best levels are this near
# the median's have one level, and that changes only when the median is this far from it.
ALIKE_LEVELS = 0.9
# A reading shows a burst if it has so many times the usual bytes, and so many packets more.
BURST_FACTOR, BURST_PACKETS = 3.0, 8
# A flow counts as fast if any reading has shown so many packets a second.
FAST_PACKETS = 3
# A new flow is read once when it is this old, which is two of the longest steps of a counter.
FIRST_READ_SECONDS = 2 * FAST_STEP
MOST_REMEMBERED = 50_000
# The policy is told the flows' frequencies this rarely, because `balanced` then solves afresh.
REWEIGH_EPOCHS = 10


class Pace(Table):
    """One row for each flow, by the caller's number for it."""

    # It is read 2 ** level times in each `max_age`, and its source may ask for a least level.
    level: Ints = column(0, np.int8)
    least_level: Ints = column(0, np.int8)
    # From this time it is due in every epoch, until a reading has come.
    due_from: Floats = column(math.inf)
    # Its latest reading.
    time: Floats = column(0.0)
    bytes: Floats = column(0.0)
    packets: Floats = column(0.0)
    # The bytes and the seconds of its usual rate, and the rate of a burst that is under way.
    usual_bytes: Floats = column(0.0)
    usual_seconds: Floats = column(0.0)
    burst: Floats = column(0.0)
    was_fast: Flags = column(False)

    def __init__(self, epoch: float, max_age: float, sparing: bool = False) -> None:
        super().__init__()
        self._worth = SPARING_WORTH if sparing else WORTH
        self._epoch, self.period = epoch, max(int(max_age / epoch + 1e-9), 1)
        self._top = (self.period - 1).bit_length()
        self._latest, self._weighed = -1, False
        self._slow: OrderedDict[Hashable, tuple[int, float, float]] = OrderedDict()
        self._median, self._common_level = -math.inf, 0

    def start(self, flow: int, name: Hashable, now: float) -> None:
        """Add a flow. Its `name` is the same each time that it starts again."""
        while self.size <= flow:
            self.take()
        self.blank(flow)
        self.time[flow], self.usual_seconds[flow] = now, SILENT_START_SECONDS
        if name in self._slow:
            self.level[flow], self.usual_bytes[flow], self.usual_seconds[flow] = self._slow.pop(
                name
            )
        else:
            self.due_from[flow] = now + FIRST_READ_SECONDS

    def stop(self, flow: int, name: Hashable) -> None:
        """Remember a flow that was slow throughout, so that it needs no early read next time."""
        if not self.was_fast[flow] and self.usual_seconds[flow] != SILENT_START_SECONDS:
            self._slow[name] = self.level[flow], self.usual_bytes[flow], self.usual_seconds[flow]
            if len(self._slow) > MOST_REMEMBERED:
                self._slow.popitem(last=False)

    def limit(self, flow: int, seconds: float) -> None:
        """Have a flow read at least this often, as far as the epoch allows."""
        halvings = math.log2(max(self.period * self._epoch / max(seconds, self._epoch / 2), 1))
        self.least_level[flow] = min(math.ceil(halvings), self._top)
        self.level[flow] = max(self.level[flow], self.least_level[flow])

    def observe(self, flow: Ints, size: Floats, packets: Floats, time: Floats) -> None:
        """Take these flows' totals, each as of some time, and set their intervals by any news."""
        new = time > self.time[flow]
        flow, size, packets, time = flow[new], size[new], packets[new], time[new]
        span = time - self.time[flow]
        gain, count = np.maximum(size - self.bytes[flow], 0), packets - self.packets[flow]
        self.time[flow], self.bytes[flow], self.packets[flow] = time, size, packets
        # A reading is dated by the switch's clock, so it may seem a little earlier than its epoch.
        self.due_from[flow[time >= self.due_from[flow] - self._epoch / 2]] = np.inf

        expected, fast = (
            span * self._usual(flow),
            count >= FAST_PACKETS * np.maximum(span, self._epoch),
        )
        # A flow that has hardly been measured has no usual rate to depart from.
        known = self.usual_seconds[flow] >= span / 2
        kept = np.exp(-span / MEMORY_SECONDS)
        self.usual_bytes[flow] = kept * self.usual_bytes[flow] + gain
        self.usual_seconds[flow] = kept * self.usual_seconds[flow] + span
        usual = self._usual(flow)

        going, rate = self.burst[flow] > 0, gain / np.maximum(span, self._epoch)
        begins = (known | fast) & ~going & (gain > BURST_FACTOR * expected)
        begins &= count * (1 - expected / np.maximum(gain, 1)) >= BURST_PACKETS
        burst = np.where(begins | going, np.maximum(rate, self.burst[flow] / 4), 0)
        self.burst[flow] = burst = np.where(begins | (burst > usual), burst, 0)
        # The burst may have filled only the end of the interval, so its rate is measured at once.
        self.due_from[flow[begins]] = time[begins] + self._epoch / 2 + 1e-6

        best = self._best_level(np.maximum(usual, burst))
        level = np.where(abs(best - self._median) < ALIKE_LEVELS, self._common_level, np.rint(best))
        self.level[flow] = np.clip(level, self.least_level[flow], self._top)
        self.was_fast[flow] |= fast

    def plan(self, scheduler: Scheduler, flow: Ints, number: int, now: float) -> Plan:
        """Have the scheduler pick the switches for those of these flows that are due."""
        if number % REWEIGH_EPOCHS == 0 or not self._weighed:
            self._weighed = self.size > 0
            scheduler.set_frequencies(self._epoch / self.interval(np.arange(self.size)))
        due = np.zeros(self.size, bool)
        due[flow] = self.due(flow, number, now)
        return scheduler.plan(due)

    def due(self, flow: Ints, number: int, now: float) -> Flags:
        """Return which of these flows to read in the epoch with this number."""
        # Epochs that were skipped pass their turn on to this one.
        numbers = range(max(self._latest + 1, number - self.period + 1), number + 1)
        self._latest = number
        if number % self.period == 0 and len(flow):
            self._median = float(np.median(self._best_level(self._usual(flow))))
            if abs(self._median - self._common_level) > ALIKE_LEVELS:
                self._common_level = round(self._median)
        on_turn = self.level[flow] >= min(map(self._least_level, numbers), default=self._top)
        self.due_from[flow[on_turn]] = np.minimum(self.due_from[flow[on_turn]], now)
        return self.due_from[flow] <= now

    def interval(self, flow: Ints) -> Floats:
        """Return the mean seconds between reads."""
        return np.maximum(self.period / 2.0 ** self.level[flow], 1) * self._epoch

    def _usual(self, flow: Ints) -> Floats:
        return self.usual_bytes[flow] / self.usual_seconds[flow]

    def _best_level(self, rate: Floats) -> Floats:
        reads = self.period * self._epoch * np.sqrt(rate / self._worth)
        return np.log2(np.maximum(reads, 0.25))

    def _least_level(self, number: int) -> int:
        """Level k has the epochs floor(j period / 2 ** k) of each period, for whole j."""
        phase = number % self.period
        return next(k for k in range(self._top + 1) if -(phase << k) % self.period < 1 << k)
