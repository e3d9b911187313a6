"""Figures derived from the monitor's state when somebody asks. The caller holds the lock."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ryu_flowsampler.arrays import Floats, Ints, pieces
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
            self._version, self._rates = monitor.totals.version, np.zeros(flows.size)
            window, epoch = monitor.settings.window, monitor.settings.epoch
            for rows in self._active_rows():
                self._rates[rows] = byte_rates(flows, monitor.loss, rows, window, epoch)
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
        delivered, size = self.rates(), monitor.loss.size
        traffic, count = np.zeros(size), np.zeros(size, np.int64)
        for hop in map(flows.hops_of, self._active_rows()):
            row, link = flows.hops.flow[hop], flows.hops.link[hop]
            rates = delivered[row]
            if monitor.loss.any_loss:
                rates /= np.maximum(monitor.loss.survival(hop, flows.last_hop(row)), 0.01)
            traffic += np.bincount(link, rates, size)
            count += np.bincount(link, minlength=size)
        return traffic, count

    def _active_rows(self) -> list[Ints]:
        rows = self._monitor.flows.active_rows()
        return [rows[piece] for piece in pieces(len(rows))]
