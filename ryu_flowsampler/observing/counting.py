"""Decides which anchors are flows just now, and sees that each packet is counted once.

A rule may outlive its traffic by days. So a flow that falls still is settled and read no more, and
starts again when a dump shows that one of its rules has moved. Its anchor remembers how much of
its counter the matrix has had.
"""

from __future__ import annotations

import math
from collections import defaultdict
from typing import cast

from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.observing import names as naming
from ryu_flowsampler.observing.asking import Asker
from ryu_flowsampler.observing.classifier import Classifier
from ryu_flowsampler.observing.courses import AT_THE_HOST, Course, course_of
from ryu_flowsampler.observing.headers import Header
from ryu_flowsampler.observing.hops import Hops, Observed
from ryu_flowsampler.observing.names import Names
from ryu_flowsampler.observing.rules import NOTHING, Entry
from ryu_flowsampler.observing.tracing import Tracer
from ryu_flowsampler.openflow.messages import Rule
from ryu_flowsampler.parts import Parts
from ryu_flowsampler.sampling.flows import PACKETS

# A switch's counters catch up with its traffic within this long.
DRAIN_SECONDS = 1.2
# Its links are found within this long of its connecting. Until then its rules seem to stand alone.
LINK_SECONDS = 1.0
# Epochs for which a flow that has ended waits for the last reading of its anchor.
CLOSING_EPOCHS = 5


class Counting:
    def __init__(self, parts: Parts, tracer: Tracer, names: Names, hops: Hops, asker: Asker):
        self._parts, self._settings = parts, parts.settings
        self._tracer, self._names, self._hops, self._asker = tracer, names, hops, asker
        self.courses: dict[Entry, Course] = {}
        self._kin: Classifier[Entry] = Classifier()
        self._readings: dict[float, dict[Entry, Rule]] = defaultdict(dict)
        self._aligning: dict[Entry, None] = {}
        # Anchors that may have traffic and have no flow, and those of them that must wait.
        self._waking: dict[Entry, None] = {}
        self._waiting: dict[Entry, None] = {}
        # Flows that have ended, and when their anchors' counters will be final.
        self._closing: dict[Observed, float] = {}
        # Anchors that have been removed, while their last word may still come.
        self._departed: dict[Entry, Course] = {}
        self._checked_at = -math.inf

    def taking(self, header: Header) -> list[Course]:
        """Return the courses that these packets may be on, under the names in the header."""
        courses = map(self.courses.__getitem__, self._kin.overlapping(header))
        return sorted((each for each in courses if not each.stale), key=lambda c: -c.certainty)

    def is_anchor(self, entry: Entry) -> bool:
        return entry in self.courses or entry in self._departed

    def sighted(self, entry: Entry, rule: Rule, grew: bool, before: float, asked: float) -> None:
        """Take a rule's new counts. It was last seen at `before`."""
        flow, trace = entry.flow, self._tracer.traces.get(entry)
        if trace is not None and before >= (trace.orphaned_at or -math.inf) + DRAIN_SECONDS:
            live = grew or (trace.live and entry.seen_at - entry.moved_at < 2 * DRAIN_SECONDS)
            if live != trace.live and trace.own:
                self._tracer.changed[trace.own[-1]] = None
            trace.live = live
        if flow is not None and entry in flow.unaligned:
            self._aligning[entry] = None
        elif flow is not None:
            self._readings[asked][entry] = rule
        elif entry.base is None:
            entry.base = entry.seen
        elif grew:
            self._stirred(entry)

    def _stirred(self, entry: Entry) -> None:
        # A young rule may prove to be an anchor when other switches have been dumped. An old one
        # that is none is counting packets that are lost, or that another rule accounts for.
        old = entry.seen_at - entry.learned_at > 1.5 * self._settings.dump_interval
        if entry in self.courses:
            self._waking[entry] = None
        elif old and entry.gone_at is None:
            entry.base, entry.inherited = entry.seen, NOTHING
        root = self._tracer.traces.get(entry)
        for trace in [root] if root else self._tracer.visitors.get(entry, ()):
            if entry in trace.own:
                self._waking[trace.own[-1]] = None

    def tick(self, now: float) -> None:
        self._follow_traces(now)
        self._record(now)
        self._align(now)
        if now - self._checked_at >= min(self._settings.epoch, 1) / 2:
            self._checked_at = now
            self._close_still(now)
            self._close(now)
            self._bury(now)
            if self._parts.tracker.active < self._settings.max_flows:
                self._waking, self._waiting = self._waiting | self._waking, {}
        self._wake(now)

    def forget(self, switch: Switch, now: float) -> None:
        """Settle all that has to do with a switch whose rules have been removed."""
        self._follow_traces(now)
        for flow in self._parts.flows.at_switch(switch):
            self._end(cast(Observed, flow), now, by_anchor=False)
        self._departed = {e: each for e, each in self._departed.items() if e.switch is not switch}

    def _follow_traces(self, now: float) -> None:
        changed, self._tracer.changed = self._tracer.changed, {}
        for anchor in changed:
            old = self.courses.pop(anchor, None)
            if old is not None:
                self._kin.remove(old.header, anchor)
                if anchor.gone_at is not None:
                    self._departed[anchor] = old
            if traces := self._tracer.by_anchor.get(anchor):
                course = self.courses[anchor] = course_of(traces, self._names)
                self._kin.add(course.header, anchor)
        # A flow goes over to a new anchor before its old one is found to be without traces.
        for anchor in changed:
            if anchor in self.courses and not _flow_of(anchor):
                self._take_over(anchor, now)
        for anchor in changed:
            flow = _flow_of(anchor)
            if flow is None:
                self._waking[anchor] = None
            elif anchor in self.courses:
                self._follow(flow, self.courses[anchor], now)
            else:
                self._hops.release(flow, keeping=flow.entries[-1:])
                self._parts.tracker.stop(flow)
                self._closing[flow] = now + DRAIN_SECONDS

    def _take_over(self, anchor: Entry, now: float) -> None:
        """Move a flow's anchor back or on along its path, where the same packets pass both."""
        course, traces = self.courses[anchor], self._tracer.by_anchor[anchor]
        flows = [anchor.flow] + [_flow_of(entry) for trace in traces for entry in trace.own]
        for flow in flows:
            if flow is not None and self._parts.flows.active[flow.row]:
                self._move(flow, course, now)
                return

    def _follow(self, flow: Observed, course: Course, now: float) -> None:
        if flow.ends[2:] == course.ends[2:] and naming.improves(flow.ends[:2], course.ends[:2]):
            flow.ends = course.ends
        renamed = flow.ends != course.ends and course.entries[-1] not in flow.unaligned
        if renamed or not self._parts.flows.active[flow.row]:
            self._end(flow, now, by_anchor=False)
            self._start(course, now)
        else:
            self._move(flow, course, now)

    def _start(self, course: Course, now: float) -> Observed:
        flow = self._hops.start(course, now)
        self._arrange(flow, course)
        return flow

    def _move(self, flow: Observed, course: Course, now: float) -> None:
        old = flow.entries
        self._closing.pop(flow, None)
        self._hops.move(flow, course, now)
        self._arrange(flow, course, read=old != course.entries)

    def _arrange(self, flow: Observed, course: Course, read: bool = True) -> None:
        self._hops.set_patience(flow, self._patience(course))
        for entry in course.entries:
            self._asker.review(entry)
            # Read together, the hops can be set against each other.
            if read and flow.unaligned:
                self._asker.want(entry)

    def _patience(self, course: Course) -> float:
        if course.stale:
            return max(2 * self._settings.epoch, DRAIN_SECONDS)
        if self._is_fleeting(course):
            return max(course.entries[-1].idle_timeout / 2 - self._settings.epoch, 1e-3)
        return self._settings.idle_timeout if self._is_dumped(course) else math.inf

    def _is_fleeting(self, course: Course) -> bool:
        """Whether it could start again and expire between two dumps."""
        timeout = course.entries[-1].idle_timeout
        return not course.stale and 0 < timeout < 1.5 * self._settings.dump_interval

    def _is_dumped(self, course: Course) -> bool:
        return any(self._asker.can_dump(entry.switch) for entry in course.entries)

    def _record(self, now: float) -> None:
        readings, self._readings = self._readings, defaultdict(dict)
        for asked in sorted(readings):
            found = [
                (self._hops.row(entry), rule)
                for entry, rule in readings[asked].items()
                if entry.flow is not None and entry not in entry.flow.unaligned
            ]
            self._parts.reads.record(found, asked, self._parts.reads.layer, now)

    def _align(self, now: float) -> None:
        # The other readings of that epoch must be in first.
        before = now - min(self._settings.epoch / 2, 0.3)
        for entry in [each for each in self._aligning if each.seen_at <= before]:
            del self._aligning[entry]
            if entry.flow is not None and entry in entry.flow.unaligned:
                self._hops.align(entry)
                self._asker.review(entry)
                if entry in self.courses:
                    self._tracer.changed[entry] = None

    def _wake(self, now: float) -> None:
        waking, self._waking = [each for each in self._waking if each in self.courses], {}
        for anchor in sorted(waking, key=lambda each: -self.courses[each].certainty):
            course = self.courses[anchor]
            if _flow_of(anchor) or not self._may_have_traffic(course):
                continue
            young = any(now - switch.changed_at < LINK_SECONDS for switch in course.route)
            if young or any(entry.gone_at is not None for entry in course.entries):
                self._waiting[anchor] = None
            elif self._yields(anchor, course, now):
                continue
            elif self._parts.tracker.active >= self._settings.max_flows:
                self._parts.tally.cap("max_flows", now)
                self._waiting[anchor] = None
            else:
                self._start(course, now)

    def _may_have_traffic(self, course: Course) -> bool:
        anchor = course.entries[-1]
        unused = anchor.seen == NOTHING and not course.stale
        new = unused and anchor.ordered and anchor.seen_at - anchor.born_at < 2 * LINK_SECONDS
        elsewhere = any(
            entry.flow is None and entry.moved_at > anchor.seen_at for entry in course.entries
        )
        unwatched = unused and (self._is_fleeting(course) or not self._is_dumped(course))
        # It has just left another flow, whose traffic is probably going on.
        released = anchor.base is None and anchor.ordered
        return new or unwatched or _owes(anchor) or ((elsewhere or released) and not course.stale)

    def rivals(self, anchor: Entry, course: Course) -> list[Entry]:
        """Return the anchors that may count the same packets, beyond a gap in the traces."""
        return [
            other
            for other in self._kin.overlapping(course.header)
            if other.switch is not anchor.switch
            and not self.courses[other].stale
            and min(course.certainty, self.courses[other].certainty) < AT_THE_HOST
        ]

    def _yields(self, anchor: Entry, course: Course, now: float) -> bool:
        """Let only one of several rivals be a flow. Return whether this one needs no new flow."""
        for other in self.rivals(anchor, course) if not course.stale else ():
            flow, surer = _flow_of(other), self.courses[other].certainty - course.certainty
            if flow is not None and surer < 0 and self._parts.flows.active[flow.row]:
                self._move(flow, course, now)
                return True
            if flow is not None:
                anchor.base, anchor.inherited = anchor.seen, NOTHING
                return True
            # The surer one goes first, unless its own counter shows that the packets miss it.
            unheard = other.seen_at < anchor.moved_at and self._asker.can_dump(other.switch)
            if surer > 0 and unheard and other.switch.channel is not None:
                self._asker.want(other)
                self._waiting[anchor] = None
                return True
        return False

    def _close_still(self, now: float) -> None:
        still = {cast(Observed, self._parts.flows.objects[row]) for row in self._hops.still()}
        for flow in still:
            self._closing.setdefault(flow, now)
        for flow in [each for each in self._closing if self._parts.flows.active[each.row]]:
            if flow not in still:
                del self._closing[flow]

    def _close(self, now: float) -> None:
        flows, patience = self._parts.flows, CLOSING_EPOCHS * self._settings.epoch
        for flow, due in list(self._closing.items()):
            anchor, active = flow.entries[-1], flows.active[flow.row]
            read_at, moved_at = self._hops.anchor_read_at(flow), self._hops.moved_at(flow)
            if anchor.gone_at is not None:
                if anchor.final or now >= due:
                    latest = read_at >= min(moved_at, flows.asked[flow.row])
                    self._end(flow, now, by_anchor=anchor.final or latest)
            elif active and self._is_fleeting(self.courses[anchor]):
                # It stays a flow, but its anchor may expire before the policy next picks it.
                if read_at < moved_at and due < math.inf:
                    self._closing[flow] = math.inf
                    self._asker.peek(anchor.switch, [anchor], now)
            elif read_at > (moved_at if active else due):
                self._end(flow, now, by_anchor=True)
            elif now > due + patience:
                self._end(flow, now, by_anchor=False)
            elif now >= due:
                self._asker.want(anchor)

    def _bury(self, now: float) -> None:
        """Count what removed anchors turn out to have counted while they had no flow."""
        for anchor, course in list(self._departed.items()):
            if anchor.flow is None and (
                anchor.final or now > (anchor.gone_at or 0) + DRAIN_SECONDS
            ):
                del self._departed[anchor]
                counted = any(other.flow for other in self.rivals(anchor, course))
                if _owes(anchor) and not counted:
                    self._end(self._hops.start(course.only(anchor), now), now, by_anchor=True)

    def _end(self, flow: Observed, now: float, *, by_anchor: bool) -> None:
        anchor = flow.entries[-1]
        self._closing.pop(flow, None)
        self._hops.end(flow, now, by_anchor=by_anchor)
        if anchor in self.courses:
            for other in self.rivals(anchor, self.courses[anchor]):
                if other.flow is None:
                    other.base = None


def _flow_of(anchor: Entry) -> Observed | None:
    return anchor.flow if anchor.flow and anchor.flow.entries[-1] is anchor else None


def _owes(anchor: Entry) -> bool:
    return anchor.base is not None and anchor.seen[PACKETS] > anchor.base[PACKETS] + 0.5
