"""An observed flow's hops, whose rules may have counted packets before the flow began."""

from __future__ import annotations

import math

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.base.table import Table, column
from ryu_flowsampler.estimate.last_step import ABOUT_ONE_STEP, LONGEST_STEP
from ryu_flowsampler.estimate.totals import Ending
from ryu_flowsampler.model.flows import PACKETS, Hop
from ryu_flowsampler.openflow import headers
from ryu_flowsampler.polling.rule_batch import BY_MIRROR
from ryu_flowsampler.rules.tables import NOTHING, Observed, Rule
from ryu_flowsampler.sources.observe.paths import Path
from ryu_flowsampler.sources.tracker import Tracker


class _Activity(Table):
    """When each flow was last seen to grow. Its rows are those of the flow table."""

    moved_at: Floats = column(0.0)
    packets: Floats = column(0.0)
    # It is read no more once it has not grown for this many seconds.
    timeout: Floats = column(math.inf)


class Hops:
    """Starts, moves and ends observed flows, so that no rule's past is counted twice."""

    def __init__(self, tracker: Tracker, epoch: float) -> None:
        self._tracker, self._flows, self._table = tracker, tracker.flows, tracker.flows.hops
        self._epoch, self._activity = epoch, _Activity()
        self._ended: list[Ending] = []
        self._table.add_column("way", BY_MIRROR, np.int8)
        self._table.add_column("signature", 0, np.uint64)

    def row(self, rule: Rule) -> int:
        assert rule.flow is not None
        return int(self._flows.first[rule.flow.row]) + rule.position

    def start(self, path: Path, now: float) -> Observed:
        """Track a flow, beginning with what its last rule has counted and the matrix lacks."""
        flows, last_rule = self._flows, path.rules[-1]
        flow = Observed(path.ends, headers.transport(path.header))
        self._tracker.start(flow, _hops(path), now)
        self._take(flow, path)
        unused = all(self._is_new(rule, now) for rule in path.rules)
        for rule in path.rules:
            if unused:
                self._place(rule, np.zeros(2))
            elif rule is last_rule and last_rule.base is not None:
                owed = np.subtract(last_rule.seen, last_rule.base)
                self._place(last_rule, owed)
                owed = np.maximum(owed, 0)
                self._tracker.inherit(
                    flow, owed, np.minimum(last_rule.inherited, owed), last_rule.seen_at, now
                )
            else:
                self._unalign(flow, rule)
        for rule in path.rules:
            rule.inherited = NOTHING
        if not unused:
            self._tracker.totals.expect_drift(flow, now)
        self._activity.packets[flow.row] = flows.total[PACKETS, flow.row]
        self._activity.moved_at[flow.row] = now
        return flow

    def move(self, flow: Observed, path: Path, now: float) -> None:
        """Give a flow other hops. Those that it keeps keep their estimates."""
        flows, table = self._flows, self._table
        old_rows, hops = flows.hop_rows(flow), _hops(path)
        flow.full_path = path.route
        if flow.rules == path.rules and table.link[old_rows].tolist() == list(path.links):
            table.cookie[old_rows] = [hop.cookie for hop in hops]
            return
        old = {e: at for at, e in enumerate(flow.rules) if e.flow is flow}
        kept = [None if rule in flow.unaligned else old.get(rule) for rule in path.rules]
        self.release(flow, keeping=path.rules)
        so_far = np.array(self._tracker.estimate(flow, now))
        self._tracker.move(flow, hops, kept, now)
        self._take(flow, path)
        for rule in [each for each, was in zip(path.rules, kept) if was is None]:
            if self._is_new(rule, now) and rule is not path.rules[-1]:
                self._place(rule, so_far)
            else:
                self._unalign(flow, rule)

    def align(self, rule: Rule) -> None:
        """Set a hop's latest counts equal to what its flow had delivered by then."""
        flow = rule.flow
        assert flow is not None
        delivered = self._delivered_by(flow, rule)
        flow.unaligned = tuple(each for each in flow.unaligned if each is not rule)
        self._place(rule, delivered)
        self._table.reads[self.row(rule)] += 1

    def _delivered_by(self, flow: Observed, rule: Rule) -> Floats:
        """Return how much of the flow the latest counts of an unaligned rule stand for."""
        aligned = [each for each in flow.rules if each.flow is flow and each not in flow.unaligned]
        if aligned and _learned_together(rule, aligned[-1]):
            table, row = self._table, self.row(aligned[-1])
            lead = np.subtract(rule.seen, table.count[:, row])
            age = max(table.time[row] - rule.born_at - LONGEST_STEP, LONGEST_STEP)
            apart = abs(rule.seen_at - table.time[row]) + ABOUT_ONE_STEP * LONGEST_STEP
            # An estimate is a step off if the counters stepped between the two readings. A gap
            # greater than that shows that one of the rules has missed some of the packets.
            if abs(lead[PACKETS]) <= 1 + apart * table.count[PACKETS, row] / age:
                return table.delivered[:, row] + lead
        return np.array(self._tracker.estimate(flow, rule.seen_at))

    def release(self, flow: Observed, keeping: tuple[Rule, ...] = ()) -> None:
        """Free a flow's rules for other flows. Their counts so far are in this flow's total."""
        for rule in flow.rules:
            if rule.flow is flow and rule not in keeping:
                row = self.row(rule)
                if self._table.time[row] > rule.seen_at:
                    rule.seen = tuple(self._table.count[:, row].tolist())
                    rule.seen_at = float(self._table.time[row])
                rule.flow, rule.base, rule.inherited = None, None, NOTHING

    def end(self, flow: Observed, now: float, *, by_last_rule: bool) -> None:
        """Settle a flow at its last rule's count or its estimate, and note what that covers."""
        flows, table, last_rule = self._flows, self._table, flow.rules[-1]
        row = flows.hop_rows(flow).stop - 1
        known = last_rule.flow is flow and last_rule not in flow.unaligned
        total = table.delivered[:, row] if by_last_rule and known else flows.total[:, flow.row]
        total = np.maximum(total, 0)
        base = table.count[:, row] - table.delivered[:, row] + total
        self.release(flow)
        if known:
            last_rule.base = tuple(base.tolist())
        self._tracker.stop(flow, tuple(total.tolist()))
        self._ended.append(Ending(flow, None, False))

    def settle(self, now: float) -> None:
        """Let go of the flows that have ended. That is far faster for many at once."""
        ended, self._ended = self._ended, []
        self._tracker.settle(ended, now)

    def set_timeout(self, flow: Observed, seconds: float) -> None:
        self._activity.timeout[flow.row] = seconds

    def idle(self) -> Ints:
        """Return the rows of the flows whose readings have shown nothing new for long enough."""
        flows, activity, rows = self._flows, self._activity, self._flows.active_rows()
        packets = flows.total[PACKETS, rows]
        moved = rows[(packets > activity.packets[rows] + 0.5) | (flows.pace[PACKETS, rows] > 0)]
        activity.moved_at[moved] = np.maximum(activity.moved_at[moved], flows.time[moved])
        activity.packets[rows] = packets
        return rows[flows.time[rows] - activity.moved_at[rows] >= activity.timeout[rows]]

    def last_rule_read_at(self, flow: Observed) -> float:
        return float(self._table.time[self._flows.hop_rows(flow).stop - 1])

    def moved_at(self, flow: Observed) -> float:
        return float(self._activity.moved_at[flow.row])

    def _is_new(self, rule: Rule, now: float) -> bool:
        return rule.base == rule.seen == NOTHING and now - rule.seen_at < self._epoch / 2 + 0.25

    def _take(self, flow: Observed, path: Path) -> None:
        flow.rules, flow.full_path, flow.unaligned = path.rules, path.route, ()
        if self._activity.size < self._flows.size:
            self._activity.take(self._flows.size - self._activity.size)
        self._table.way[self._flows.hop_rows(flow)] = BY_MIRROR
        for rule in path.rules:
            rule.flow, rule.signed = flow, False
        self._tracker.rules_changed(flow)

    def _place(self, rule: Rule, delivered: Floats) -> None:
        assert rule.flow is not None
        seen = rule.seen, rule.seen_at, rule.born_at
        self._tracker.place(rule.flow, rule.position, *seen, delivered)

    def _unalign(self, flow: Observed, rule: Rule) -> None:
        flow.unaligned += (rule,)
        # With no time, its neighbours' readings are not compared with it.
        self._table.time[self.row(rule)] = -math.inf


def _learned_together(rule: Rule, other: Rule) -> bool:
    """Whether one packet made both counting rules, so that they count from the same start."""
    together = abs(rule.born_at - other.born_at) < LONGEST_STEP / 2
    return together and rule.only_counts and other.only_counts


def _hops(path: Path) -> list[Hop]:
    return [Hop(e.switch, e.cookie, link) for e, link in zip(path.rules, path.links)]
