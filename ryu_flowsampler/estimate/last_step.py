"""Estimates what a rule had forwarded in the last step of its counters, when it was deleted.

Counters lag by up to a step and never lead. So a steady flow's true count is a line through its
highest reading, and the last reading falls short of that line by what was never counted.
"""

from __future__ import annotations

import numpy as np

from ryu_flowsampler.model.flows import BYTES, PACKETS, FlowTable

# Open vSwitch's counters advance at least this often, in seconds.
LONGEST_STEP = 0.5
# A gap of up to so many steps counts as one, since neither steps nor traffic are quite even.
ABOUT_ONE_STEP = 1.2
# What a shorter step than this loses is less than the error of estimating it.
SHORTEST_STEP = 0.15


def uncounted_bytes(flows: FlowTable, row: int, time: float) -> float:
    """Return what a steady flow had delivered by `time` and its counters did not show."""
    logged = np.flatnonzero(np.isfinite(flows.log_time[:, row]))
    logged = logged[np.argsort(flows.log_time[logged, row])]
    times, totals = flows.log_time[logged, row] - time, flows.log_total[logged, row]
    step, total = _step(flows), flows.total[BYTES, row]
    if step < SHORTEST_STEP:
        return 0
    # The latest reading is left out of the line, because the flow may have stopped before it.
    for first in range(len(times) - 3):
        slope = np.polyfit(times[first:-1], totals[first:-1], 1)[0]
        at_time = totals[first:-1] - slope * times[first:-1]
        # Readings that stray from a line by more than a step are from before a change of rate.
        if np.ptp(at_time) <= slope * step:
            if np.ptp(at_time) * flows.total[PACKETS, row] < total:
                return 0  # They are all within a packet of it, so this rule's counters do not lag.
            # Even the highest of a few readings lags a little.
            missed = at_time.max() + np.ptp(at_time) / (len(at_time) - 1) - total
            return float(min(missed, slope * step)) if 0 < missed < 1.5 * slope * step else 0
    return 0


def _step(flows: FlowTable) -> float:
    """Return the counters' step, from how unevenly most flows' readings grow."""
    rows = np.flatnonzero((flows.pace[PACKETS] > 0) & np.isfinite(flows.usual_surprise))[:1000]
    lag = flows.usual_surprise[rows] / flows.pace[PACKETS, rows]
    return min(3 * float(np.median(lag)), LONGEST_STEP) if len(rows) else 0
