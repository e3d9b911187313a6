"""What a flow delivered, or may have, that no counter will ever show."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ryu_flowsampler.estimate.state import START, State
from ryu_flowsampler.model.flows import Flow, FlowTable


class Cut:
    """A flow's total at the moment when its last switch was last known to work.

    The switches before it go on counting, so the figure is interpolated once one has been read.
    """

    def __init__(self, state: State, row: int, alive_at: float, now: float) -> None:
        flows = state.flows
        self._at, self._silence = alive_at, now - alive_at
        self._before = flows.time[row], flows.bytes[row], flows.packets[row]
        self._total, self._rate = state.model.guess(row, alive_at), flows.byte_rate[row]
        self._lagging = flows.bytes_error[row]
        self._error = self._lagging + self._rate * max(alive_at - flows.time[row], 0)
        self._settled = False

    def note(self, flows: Any, row: int) -> None:
        """Take the flow's latest figure, if it is the first from after that moment."""
        (then, *before), time = self._before, flows.time[row]
        if self._settled or time <= max(self._at, then):
            return
        gain = np.array([flows.bytes[row], flows.packets[row]]) - before
        size, packets = np.maximum(before + gain * (self._at - then) / (time - then), 0)
        # Had the flow kept its earlier rate and then changed it, the guess would be the better.
        self._error = max(self._lagging, flows.bytes_error[row]) + abs(size - self._total[0])
        self._total, self._settled = (size, packets), True
        self._rate = max(self._rate, gain[0] / (time - then))

    def apply(self, flows: Any, row: int) -> None:
        flows.bytes[row], flows.packets[row] = self._total
        flows.bytes_error[row] = self._error + self._rate * self._silence
        flows.closed[row] = self._settled


def unseen_error(flows: Any, flow: Flow, paths: FlowTable, seconds: float, idle: float) -> float:
    """Return the bytes that a flow with no final count may have sent since its latest reading."""
    row = flow.row
    if flows.position[row] < 0 and not flows.packets[row]:
        return flow.first_size * max(seconds, 1)  # Nothing is known, so: a packet a second.
    if flows.byte_rate[row]:
        return flows.byte_rate[row] * max(seconds, 0)
    # A flow that stood still has lost nothing, unless it can have begun again and ended unseen.
    mean = flows.bytes[row] / max(flows.time[row] - paths.started[row], 1)
    return mean * seconds if seconds > idle else 0


def uncounted(state: State, row: int, hop: int, time: float) -> tuple[float, float, float]:
    """Return the bytes, packets and variance of what a rule had yet to count when it was deleted.

    Counters lag and never lead. So a steady flow's true count is a line through its highest
    reading, and the final count falls short of that line.
    """
    hops, size = state.hops, float(state.hops.packet_size[hop])
    step = state.switches.lag[state.paths.hops.switch[hop]]
    most = step * max(state.flows.packet_rate[row], hops.packet_rate[hop])
    # The latest reading is left out of the line, because the flow may have stopped before it.
    readings = [(at - time, total) for at, total, lag in state.model.points(row, START) if lag]
    points = np.array(readings[1:])
    for count in range(len(points), 2, -1) if size else ():
        times, totals = points[:count].T
        slope = np.polyfit(times, totals, 1)[0]
        at_time = totals - slope * times
        # Readings that stray from a line by more than a step are from before a change of rate.
        if np.ptp(at_time) <= slope * step:
            # Even the highest of a few readings lags a little.
            short = at_time.max() + np.ptp(at_time) / (count - 1) - hops.delivered_bytes[hop]
            # Counters that stray by far less than a step are taken not to lag at all.
            lags = np.ptp(at_time) > size and slope * step / 10 < short < 1.5 * slope * step
            packets = round(min(short, slope * step) / size) if lags else 0
            return packets * size, packets, (most / 3) ** 2
    return 0, 0, (most / 2) ** 2 if math.isfinite(most) else 0
