"""A flow's life: it starts, moves, stops, and is settled once its final counts are in."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ryu_flowsampler.base.arrays import Floats
from ryu_flowsampler.estimate.last_step import uncounted_bytes
from ryu_flowsampler.estimate.matrix import Matrix
from ryu_flowsampler.estimate.totals import Ending, Totals
from ryu_flowsampler.model.flows import BYTES, PACKETS, UNITS, Counts, Flow, FlowTable, Hop
from ryu_flowsampler.model.switches import Switch
from ryu_flowsampler.polling.sampler import Sampler

SLOW_LINK_SECONDS = 0.02


class Tracker:
    """Takes a source's word on a flow, and passes it to the estimator and the sampler."""

    def __init__(self, flows: FlowTable, totals: Totals, matrix: Matrix, sampler: Sampler) -> None:
        self.flows, self.totals, self.matrix, self._sampler = flows, totals, matrix, sampler
        self._serial = self.active = 0
        # Flows that have left a switch for another, until that is made an event.
        self.rerouted: dict[Flow, None] = {}

    def start(self, flow: Flow, hops: Sequence[Hop], now: float) -> None:
        """Track a flow whose rules are new, and count from zero."""
        flows = self.flows
        self._serial += 1
        self.active += 1
        flow.id, flow.row = self._serial, flows.take()
        flows.objects[flow.row] = flow
        rows = flows.assign_hops(flow, hops, now)
        flows.hops.gap_error[rows], flows.hops.from_start[rows] = 0, True
        flows.active[flow.row], flows.time[flow.row], flows.started[flow.row] = True, now, now
        self.matrix.add(flow, now)
        self._sampler.start(flow, now)

    def place(
        self, flow: Flow, position: int, counts: Counts, at: float, born: float, delivered: Floats
    ) -> None:
        """Say what a rule with a past had counted at some time, and what was delivered by then."""
        table, first = self.flows.hops, int(self.flows.first[flow.row])
        row = first + position
        table.count[:, row], table.delivered[:, row] = counts, delivered
        table.time[row], table.born[row] = at, born
        # Its count and its neighbours' began at different times, so they cannot be compared yet.
        sides = slice(max(row - 1, first), row + 1)
        table.gap_error[sides], table.from_start[sides] = math.inf, False
        table.gap_here[sides], table.gap_time[sides] = 0, at

    def inherit(self, flow: Flow, total: Floats, before_us: Floats, at: float, now: float) -> None:
        """Give a flow the total that it had at some time, and the part from before we connected."""
        flows, row = self.flows, flow.row
        flows.total[:, row] = flows.confirmed[:, row] = total
        flows.inherited[:, row], flows.time[row], flows.confirmed_at[row] = before_us, at, at
        self.totals.expect_drift(flow, now)

    def move(self, flow: Flow, hops: Sequence[Hop], kept: Sequence[int | None], now: float) -> None:
        """Give a flow new hops. `kept` has each one's old position, or None if it is a new rule."""
        flows, table = self.flows, self.flows.hops
        old, so_far, was_at = flows.hop_rows(flow), self.estimate(flow, now), set(flow.path)
        rows = flows.assign_hops(flow, hops, now)
        if not was_at.issubset(flow.full_path or flow.path):
            self.rerouted[flow] = None
        for row, (hop, was, next_was) in enumerate(zip(hops, kept, [*kept[1:], None]), rows.start):
            if was is None:
                table.delivered[:, row] = so_far
                continue
            table.copy_row(old.start + was, row)
            if table.link[row] != hop.link or next_was != was + 1:
                table.gap_error[row], table.gap_time[row] = math.inf, now
            table.cookie[row], table.link[row] = hop.cookie, hop.link
        table.release(old.start, old.stop - old.start)
        read_at = int(flows.read_at[flow.row])
        flows.read_at[flow.row] = kept.index(read_at) if read_at in kept else -1
        self.totals.expect_drift(flow, now)
        self._sampler.track(flow)

    def allow_for_delay(self, flow: Flow, delays: Sequence[float]) -> None:
        """Keep the packets that fill a new flow's slow links from being taken for lost ones."""
        for hop, delay in enumerate(delays, int(self.flows.first[flow.row])):
            if delay > SLOW_LINK_SECONDS:
                self.flows.hops.gap_error[hop], self.flows.hops.from_start[hop] = math.inf, False

    def added_again(self, flow: Flow, position: int, now: float) -> None:
        """Take note that we have restarted a rule's duration ourselves, and kept its counts."""
        hop = int(self.flows.first[flow.row]) + position
        self.flows.hops.born[hop], self.flows.hops.added_again[hop] = now, True

    def rule_ended(self, flow: Flow, position: int, duration: float, now: float) -> None:
        """Take a rule's final duration, which shows whether somebody has added it again."""
        table, hop = self.flows.hops, int(self.flows.first[flow.row]) + position
        # A flow-mod of ours may have crossed the notice. A later reading is then of a new rule.
        table.asked[hop] = math.inf
        switch = flow.path[position]
        sent = now - switch.delay - (switch.channel.waited if switch.channel else 0)
        if (
            sent - duration - table.born[hop] > 2
            and table.reads[hop]
            and not table.added_again[hop]
        ):
            table.broken[hop] = True

    def rules_changed(self, flow: Flow) -> None:
        self._sampler.limit_interval(flow)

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
            flows.confirmed[:, flow.row] = np.maximum(table.delivered[:, hop], 0)
        self.totals.version += 1

    def add_uncounted(self, flow: Flow, time: float) -> None:
        """Add what a flow's last rule had forwarded, but not yet counted, when it was deleted."""
        size, packets = self.flows.total[:, flow.row]
        if packets >= 1 and size:
            missed = round(uncounted_bytes(self.flows, flow.row, time) * packets / size)
            self.discount(flow, flow.path[-1], -missed * np.array([size / packets, 1]))

    def estimate(self, flow: Flow, time: float) -> Counts:
        size, packets = (float(self.totals.guess(unit, flow.row, time)) for unit in UNITS)
        return size, packets

    def stop(self, flow: Flow, total: Counts | None = None) -> None:
        """Read a flow no more. It stays in the matrix, with this total if given, until settled."""
        if self.flows.active[flow.row]:
            self.flows.active[flow.row] = False
            self.active -= 1
            self._sampler.untrack(flow)
        if total is not None:
            self.flows.total[:, flow.row] = total
            self.flows.asked[flow.row] = math.inf
        self.totals.version += 1

    def settle(self, endings: Sequence[Ending], now: float) -> None:
        """Add stopped flows' final totals to the matrix, and let go of the flows."""
        if not endings:
            return
        flows = self.flows
        self.totals.settle(endings, now)
        rows = np.array([ending.flow.row for ending in endings])
        self.matrix.settle(rows, now)
        flows.hops.release_all(flows.first[rows], flows.length[rows])
        flows.release_all(rows, np.ones_like(rows))
        for row in rows.tolist():
            del flows.objects[row]
