"""Figures derived from the monitor's state when somebody asks. The caller holds the lock."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ryu_flowsampler.arrays import Floats, Ints
from ryu_flowsampler.matrix.rates import byte_rates
from ryu_flowsampler.monitor import Monitor


class SwitchFigures(NamedTuple):
    """By switch index."""

    load: Floats
    flows: Ints
    last_hop_flows: Ints
    fairness: float


class Figures:
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._rates: Floats = np.zeros(0)
        self._version = -1

    def rates(self) -> Floats:
        """Return bytes a second for each row of the flow table."""
        monitor, flows = self._monitor, self._monitor.flows
        if self._version != monitor.totals.version:
            self._version, rows, settings = (
                monitor.totals.version,
                flows.active_rows(),
                monitor.settings,
            )
            self._rates = np.zeros(flows.size)
            self._rates[rows] = byte_rates(
                flows, monitor.loss, rows, settings.window, settings.epoch
            )
        # Flows that have started since have had no reading.
        return np.pad(self._rates, (0, flows.size - len(self._rates)))

    def max_age(self, now: float) -> float:
        flows = self._monitor.flows
        return max(now - float(flows.time[flows.active].min(initial=now)), 0)

    def switches(self) -> SwitchFigures:
        monitor, flows = self._monitor, self._monitor.flows
        rows, size, at = flows.active_rows(), monitor.load.size, flows.hops.switch
        crossing = np.bincount(at[flows.active[flows.hops.flow] & (at >= 0)], minlength=size)
        ending = np.bincount(at[flows.last_hop(rows)], minlength=size)
        load = monitor.load.per_second()
        shares = np.array(
            [
                load[switch.index] / switch.device.capacity
                for switch in monitor.topology.switches.values()
                if crossing[switch.index] and monitor.sampler.may_read(switch)
            ]
        )
        # Jain's index.
        fairness = shares.mean() ** 2 / (shares**2).mean() if shares.any() else math.nan
        return SwitchFigures(load, crossing, ending, float(fairness))

    def link_traffic(self) -> tuple[Floats, Ints]:
        """Return, by link index, the bytes a second that enter it and its number of flows."""
        monitor, flows = self._monitor, self._monitor.flows
        hop = flows.hops_of(flows.active_rows())
        row, link = flows.hops.flow[hop], flows.hops.link[hop]
        rates = self.rates()[row]
        if monitor.loss.any_loss:
            rates /= np.maximum(monitor.loss.survival(hop, flows.last_hop(row)), 0.01)
        size = monitor.loss.size
        return np.bincount(link, rates, size).astype(float), np.bincount(link, minlength=size)
