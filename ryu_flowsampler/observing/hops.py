"""A flow's rows in the shared tables, when its hops are rules that have a past of their own."""

from __future__ import annotations

import math

import numpy as np

from ryu_flowsampler.arrays import Flags, Floats, Ints
from ryu_flowsampler.matrix.totals import Ending
from ryu_flowsampler.observing import headers
from ryu_flowsampler.observing.courses import Course
from ryu_flowsampler.observing.rules import NOTHING, Entry
from ryu_flowsampler.parts import Parts
from ryu_flowsampler.sampling.flows import PACKETS, Flow, Hop
from ryu_flowsampler.table import Table, column


class Observed(Flow):
    __slots__ = ("entries", "unaligned")

    def __init__(self, course: Course) -> None:
        super().__init__(course.ends, headers.transport(course.header))
        self.entries: tuple[Entry, ...] = ()
        # Hops whose next reading only shows where their counters stand.
        self.unaligned: tuple[Entry, ...] = ()


class _HopNotes(Table):
    # Its cookie alone finds it, so it can be read in bulk.
    by_cookie: Flags = column(False)


class _FlowNotes(Table):
    moved_at: Floats = column(0.0)
    packets: Floats = column(0.0)
    # Seconds of stillness after which it is read no more.
    patience: Floats = column(math.inf)


class Hops:
    def __init__(self, parts: Parts) -> None:
        self._flows, self._tracker, self._totals = parts.flows, parts.tracker, parts.totals
        self._rules, self._epoch = parts.flows.hops, parts.settings.epoch
        # Their rows are those of the shared tables.
        self.notes, self._activity = _HopNotes(), _FlowNotes()

    def entry(self, row: int) -> Entry:
        owner = int(self._rules.flow[row])
        flow = self._flows.objects[owner]
        assert isinstance(flow, Observed)
        return flow.entries[row - self._flows.first[owner]]

    def row(self, entry: Entry) -> int:
        assert entry.flow is not None
        return int(self._flows.first[entry.flow.row]) + entry.flow.entries.index(entry)

    def start(self, course: Course, now: float) -> Observed:
        """Track a flow, beginning with what its anchor owes."""
        flows, flow, anchor = self._flows, Observed(course), course.entries[-1]
        self._tracker.start(flow, _hops(course), now)
        self._take(flow, course)
        unused = all(self._is_new(entry, now) for entry in course.entries)
        for entry in course.entries:
            if unused:
                self._place(entry, np.zeros(2))
            elif entry is anchor and anchor.base is not None:
                owed = np.subtract(anchor.seen, anchor.base)
                self._place(anchor, owed)
                flows.total[:, flow.row] = flows.anchor[:, flow.row] = np.maximum(owed, 0)
                flows.inherited[:, flow.row] = np.minimum(anchor.inherited, np.maximum(owed, 0))
                flows.time[flow.row] = flows.anchor_time[flow.row] = anchor.seen_at
            else:
                self._unalign(flow, entry)
        if not unused:
            self._totals.expect_drift(flow, now)
        self._activity.packets[flow.row] = flows.total[PACKETS, flow.row]
        self._activity.moved_at[flow.row] = now
        return flow

    def move(self, flow: Observed, course: Course, now: float) -> None:
        """Give a flow other hops. Those that it keeps keep their reckonings."""
        flows, table = self._flows, self._rules
        old_rows, hops = flows.hop_rows(flow), _hops(course)
        flow.route = course.route
        if flow.entries == course.entries and table.link[old_rows].tolist() == list(course.links):
            table.cookie[old_rows] = [hop.cookie for hop in hops]
            return
        old = {e: row for row, e in enumerate(flow.entries, old_rows.start) if e.flow is flow}
        was_read_at = int(flows.read_at[flow.row])
        read = flow.entries[was_read_at] if was_read_at >= 0 else None
        self.release(flow, keeping=course.entries)
        so_far, unaligned, count = self._tracker.estimate(flow, now), flow.unaligned, len(flow.path)
        rows = flows.lay(flow, hops, now)
        self._take(flow, course)
        for row, (entry, hop) in enumerate(zip(course.entries, hops), rows.start):
            if entry in old and entry not in unaligned:
                table.copy_row(old[entry], row)
                table.cookie[row], table.link[row] = hop.cookie, hop.link
                table.gap_error[row], table.gap_time[row] = math.inf, now
            elif self._is_new(entry, now) and entry is not course.entries[-1]:
                self._place(entry, np.array(so_far))
            else:
                self._unalign(flow, entry)
        table.release(old_rows.start, count)
        flows.read_at[flow.row] = course.entries.index(read) if read in course.entries else -1
        self._totals.expect_drift(flow, now)
        self._tracker.sampler.track(flow)

    def align(self, entry: Entry) -> None:
        """Set a hop's latest counts equal to what its flow had delivered by then."""
        flow = entry.flow
        assert flow is not None
        flow.unaligned = tuple(each for each in flow.unaligned if each is not entry)
        self._place(entry, np.array(self._tracker.estimate(flow, entry.seen_at)))
        self._rules.reads[self.row(entry)] += 1

    def release(self, flow: Observed, keeping: tuple[Entry, ...] = ()) -> None:
        """Free a flow's rules for other flows. What they have counted so far is spoken for."""
        for entry in flow.entries:
            if entry.flow is flow and entry not in keeping:
                row = self.row(entry)
                if self._rules.time[row] > entry.seen_at:
                    entry.seen = tuple(self._rules.count[:, row].tolist())
                    entry.seen_at = float(self._rules.time[row])
                entry.flow, entry.base, entry.inherited = None, None, NOTHING

    def end(self, flow: Observed, now: float, *, by_anchor: bool) -> None:
        """Settle a flow at its anchor's figure or else its estimate, and note what that covers."""
        flows, table, anchor = self._flows, self._rules, flow.entries[-1]
        row = flows.hop_rows(flow).stop - 1
        known = anchor.flow is flow and anchor not in flow.unaligned
        total = table.delivered[:, row] if by_anchor and known else flows.total[:, flow.row]
        total = np.maximum(total, 0)
        base = table.count[:, row] - table.delivered[:, row] + total
        self.release(flow)
        if known:
            anchor.base = tuple(base.tolist())
        self._tracker.stop(flow, tuple(total.tolist()))
        self._tracker.settle([Ending(flow, {}, False)], now)

    def set_patience(self, flow: Observed, seconds: float) -> None:
        self._activity.patience[flow.row] = seconds

    def still(self) -> Ints:
        """Return the rows of the flows whose readings have shown nothing new for long enough."""
        flows, notes, rows = self._flows, self._activity, self._flows.active_rows()
        packets = flows.total[PACKETS, rows]
        moved = rows[(packets > notes.packets[rows] + 0.5) | (flows.pace[PACKETS, rows] > 0)]
        notes.moved_at[moved] = np.maximum(notes.moved_at[moved], flows.time[moved])
        notes.packets[rows] = packets
        return rows[flows.time[rows] - notes.moved_at[rows] >= notes.patience[rows]]

    def anchor_read_at(self, flow: Observed) -> float:
        return float(self._rules.time[self._flows.hop_rows(flow).stop - 1])

    def moved_at(self, flow: Observed) -> float:
        return float(self._activity.moved_at[flow.row])

    def _is_new(self, entry: Entry, now: float) -> bool:
        return entry.base == entry.seen == NOTHING and now - entry.seen_at < self._epoch / 2 + 0.25

    def _take(self, flow: Observed, course: Course) -> None:
        flow.entries, flow.route, flow.unaligned = course.entries, course.route, ()
        for notes, size in ((self.notes, self._rules.size), (self._activity, self._flows.size)):
            if notes.size < size:
                notes.take(size - notes.size)
        self.notes.by_cookie[self._flows.hop_rows(flow)] = False
        for entry in course.entries:
            entry.flow = flow

    def _place(self, entry: Entry, delivered: Floats) -> None:
        table, row = self._rules, self.row(entry)
        table.count[:, row], table.delivered[:, row] = entry.seen, delivered
        table.time[row], table.born[row] = entry.seen_at, entry.born_at
        # A flow's first packets pass some of its rules and not others, which is no loss.
        sides = slice(max(row - 1, self._flows.first[table.flow[row]]), row + 1)
        table.gap_error[sides], table.from_start[sides] = math.inf, False
        table.gap_here[sides], table.gap_time[sides] = 0, entry.seen_at

    def _unalign(self, flow: Observed, entry: Entry) -> None:
        flow.unaligned += (entry,)
        # With no time, its neighbours' readings are not compared with it.
        self._rules.time[self.row(entry)] = -math.inf


def _hops(course: Course) -> list[Hop]:
    return [Hop(e.switch, e.cookie, link) for e, link in zip(course.entries, course.links)]
