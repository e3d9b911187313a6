"""A flow's life, as told by whoever knows its rules: it starts, moves, stops and is settled."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ryu_flowsampler.arrays import Floats
from ryu_flowsampler.matrix.matrix import Matrix
from ryu_flowsampler.matrix.totals import Counts, Ending, Totals
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.openflow.messages import Rule
from ryu_flowsampler.sampling.flows import BYTES, PACKETS, UNITS, Flow, FlowTable, Hop
from ryu_flowsampler.sampling.sampler import Sampler


def counts_of(rule: Rule) -> Counts | None:
    return None if wire.ALL_ONES in (rule.bytes, rule.packets) else (rule.bytes, rule.packets)


class Tracker:
    def __init__(self, flows: FlowTable, totals: Totals, matrix: Matrix, sampler: Sampler) -> None:
        self.flows, self.matrix, self.sampler = flows, matrix, sampler
        self._totals = totals
        self._serial = 0
        self.active = 0

    def start(self, flow: Flow, hops: Sequence[Hop], now: float) -> None:
        """Track a flow whose rules are new, and count from zero."""
        flows = self.flows
        self._serial += 1
        self.active += 1
        flow.id, flow.row = self._serial, flows.take()
        flows.objects[flow.row] = flow
        rows = flows.lay(flow, hops, now)
        flows.hops.gap_error[rows], flows.hops.from_start[rows] = 0, True
        flows.active[flow.row], flows.time[flow.row] = True, now
        self.matrix.add(flow, now)
        self.sampler.track(flow)

    def adopt(
        self, flow: Flow, hops: Sequence[Hop], seen: Sequence[tuple[Rule, float]], now: float
    ) -> None:
        """Track a flow whose rules have been counting: each hop's rule, and when it was seen."""
        self.start(flow, hops, now)
        flows, table, rows = self.flows, self.flows.hops, self.flows.hop_rows(flow)
        table.gap_error[rows], table.from_start[rows] = math.inf, False
        known = [(at, *each) for at, each in enumerate(seen) if counts_of(each[0])]
        if not known:
            return
        _, last, last_time = known[-1]
        total = np.array([last.bytes, last.packets], float)
        pace = total / max(last.duration, 1)
        for at, rule, time in known:
            hop, counts = rows.start + at, (rule.bytes, rule.packets)
            table.count[:, hop], table.time[hop] = counts, time
            table.born[hop] = time - rule.duration
            # A hop may have counted far more than was ever delivered, or have joined the path late.
            table.delivered[:, hop] = np.maximum(total + pace * (time - last_time), 0)
        flows.total[:, flow.row] = flows.inherited[:, flow.row] = flows.anchor[:, flow.row] = total
        flows.time[flow.row] = flows.anchor_time[flow.row] = last_time
        self._totals.expect_drift(flow, now)

    def reroute(self, flow: Flow, hops: Sequence[Hop], now: float) -> None:
        """Move a flow to a new path. Switches on both paths are taken to keep their counts."""
        flows, table = self.flows, self.flows.hops
        old_rows, old_path = flows.hop_rows(flow), flow.path
        old = {switch: old_rows.start + at for at, switch in enumerate(old_path)}
        so_far = self.estimate(flow, now)
        rows = flows.lay(flow, hops, now)
        for row, hop in enumerate(hops, rows.start):
            if hop.switch not in old:
                table.delivered[:, row] = so_far
                continue
            table.copy_row(old[hop.switch], row)
            table.cookie[row] = hop.cookie
            if table.link[row] != hop.link:
                table.link[row], table.gap_error[row], table.gap_time[row] = hop.link, math.inf, now
        table.release(old_rows.start, len(old_path))
        was_read_at = int(flows.read_at[flow.row])
        if was_read_at >= 0:
            switch = old_path[was_read_at]
            flows.read_at[flow.row] = flow.path.index(switch) if switch in flow.path else -1
        self._totals.expect_drift(flow, now)
        self.sampler.track(flow)

    def bypassed(self, flow: Flow, position: int, size: int) -> None:
        """Take note that a packet left the path for the controller at this position."""
        table, first = self.flows.hops, int(self.flows.first[flow.row])
        if position:
            table.delivered[BYTES, first : first + position] -= size
            table.delivered[PACKETS, first : first + position] -= 1
            table.gap_here[first + position - 1] += 1
        # Open vSwitch may credit such a packet to the rule that was installed just after it.
        table.gap_error[first + max(position - 1, 0) : first + position + 1] += 1

    def discount(self, flow: Flow, switch: Switch, counts: Floats) -> None:
        """Take back what a switch has credited to the flow's rule, but the rule did not forward."""
        flows, table = self.flows, self.flows.hops
        if flows.objects.get(flow.row) is not flow or switch not in flow.path:
            return
        position = flow.path.index(switch)
        hop = int(flows.first[flow.row]) + position
        table.delivered[:, hop] -= counts
        if table.from_start[hop]:
            table.gap_here[hop] += counts[PACKETS]
        if position and table.from_start[hop - 1]:
            table.gap_next[hop - 1] += counts[PACKETS]
        if flows.read_at[flow.row] == position:
            flows.total[:, flow.row] = np.maximum(table.delivered[:, hop], 0)
        if switch is flow.path[-1]:
            flows.anchor[:, flow.row] = np.maximum(table.delivered[:, hop], 0)
        self._totals.version += 1

    def estimate(self, flow: Flow, time: float) -> Counts:
        size, packets = (float(self._totals.guess(unit, flow.row, time)) for unit in UNITS)
        return size, packets

    def stop(self, flow: Flow, total: Counts | None = None) -> None:
        """Read a flow no more. It stays in the matrix, with this total if given, until settled."""
        if self.flows.active[flow.row]:
            self.flows.active[flow.row] = False
            self.active -= 1
            self.sampler.untrack(flow)
        if total is not None:
            self.flows.total[:, flow.row] = total
            self.flows.asked[flow.row] = math.inf
        self._totals.version += 1

    def settle(self, endings: Sequence[Ending], now: float) -> None:
        """Add stopped flows' final totals to the matrix, and let go of the flows."""
        if not endings:
            return
        flows = self.flows
        self._totals.settle(endings, now)
        rows = np.array([ending.flow.row for ending in endings])
        self.matrix.settle(rows, now)
        flows.hops.release_all(flows.first[rows], flows.length[rows])
        flows.release_all(rows, np.ones_like(rows))
        for row in rows.tolist():
            del flows.objects[row]
