"""The rules that forward traffic which cannot be put down to one pair, and why."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.observing import headers, names
from ryu_flowsampler.observing.counting import Counting
from ryu_flowsampler.observing.rules import Entry, Rules
from ryu_flowsampler.observing.tracing import Tracer
from ryu_flowsampler.observing.walking import Fate
from ryu_flowsampler.openflow import match, wire
from ryu_flowsampler.openflow.messages import Rule
from ryu_flowsampler.openflow.orders import Verb
from ryu_flowsampler.sampling.flows import BYTES, PACKETS

AGGREGATE, UNSEEN = "aggregate", "unseen"
GROUP, FLOOD, REWRITE = Fate.GROUP.value, Fate.FLOOD.value, Fate.REWRITE.value
# These two are of traffic that the matrix has from another rule.
SHARED, UNTRACED = "shared", Fate.UNTRACED.value
MAX_FEEDERS = 200


class Unattributed:
    def __init__(self, rules: Mapping[Switch, Rules], tracer: Tracer, counting: Counting) -> None:
        self._rules, self._tracer, self._counting = rules, tracer, counting
        self.totals = dict.fromkeys((AGGREGATE, GROUP, FLOOD, REWRITE, UNSEEN), 0.0)
        self._gains: dict[Entry, float] = {}

    def gained(self, entry: Entry, size: float) -> None:
        if entry.flow is None and not self._is_a_pairs(entry):
            self._gains[entry] = self._gains.get(entry, 0) + size

    def unseen(self, switch: Switch, rule: Rule) -> None:
        """Take the last word on a rule that came and went between two dumps."""
        in_port = switch.ports.get(headers.parse(rule.fields).exact(match.IN_PORT) or 0)
        if rule.bytes != wire.ALL_ONES and not (in_port and in_port.link):
            self.totals[UNSEEN] += rule.bytes

    def tick(self) -> None:
        """Called when the traces are up to date."""
        for entry, size in self._gains.items():
            # Traffic that goes on over a link will be counted further along.
            if not self._is_a_pairs(entry) and not _stays_on_links(entry):
                reason = self._reason(entry)
                if reason in self.totals:
                    self.totals[reason] += size
        self._gains.clear()

    def listing(self) -> list[dict[str, Any]]:
        found = [
            (entry, reason)
            for rules in self._rules.values()
            for entry in rules.by_key.values()
            if entry.flow is None and entry.seen[PACKETS] and (reason := self._reason(entry))
        ]
        found.sort(key=lambda each: (-each[0].seen[BYTES], each[0].switch.dpid))
        return [
            {
                "dpid": entry.switch.label,
                "table": entry.table,
                "priority": entry.priority,
                "match": headers.text(entry.fields),
                "reason": reason,
                "bytes": round(entry.seen[BYTES]),
                "packets": round(entry.seen[PACKETS]),
            }
            for entry, reason in found
        ]

    def _is_a_pairs(self, entry: Entry) -> bool:
        tracer = self._tracer
        return entry in tracer.traces or entry in tracer.visitors or entry in tracer.by_anchor

    def _reason(self, entry: Entry) -> str | None:
        tracer, course = self._tracer, self._counting.courses.get(entry)
        if course is not None:
            if not any(other.flow for other in self._counting.rivals(entry, course)):
                return None
            return _way_out(entry) or UNTRACED
        if entry in tracer.strangers:
            return SHARED
        if self._is_a_pairs(entry) or entry.cookie in tracer.announced:
            return None
        sends = _way_out(entry) or any(
            n <= wire.PORT_MAX for n in entry.program.targets(Verb.OUTPUT)
        )
        if not sends or names.is_control(entry.header):
            return None
        roots = self._roots_of(entry)
        if roots is not None:
            return None if any(entry in tracer.traces[root].own for root in roots) else SHARED
        return _way_out(entry) or AGGREGATE

    def _roots_of(self, entry: Entry) -> list[Entry] | None:
        """Return the roots of all the packets that can reach a rule, if they all have one."""
        roots, queue = [], [entry]
        for each in queue:
            if each in self._tracer.traces:
                roots.append(each)
            elif each not in self._tracer.visitors:
                feeders = self._tracer.feeders(each)
                if not feeders or len(queue) > MAX_FEEDERS:
                    return None
                queue += [other for other in feeders if other not in queue]
        return roots


def _way_out(entry: Entry) -> str | None:
    """Return how a rule sends packets on, if that cannot be followed."""
    program = entry.program
    if program.targets(Verb.UNKNOWN):
        return REWRITE
    if program.targets(Verb.GROUP):
        return GROUP
    floods = any(wire.PORT_IN < n < wire.PORT_CONTROLLER for n in program.targets(Verb.OUTPUT))
    return FLOOD if floods else None


def _stays_on_links(entry: Entry) -> bool:
    ports = [entry.switch.ports.get(number) for number in entry.program.targets(Verb.OUTPUT)]
    return not _way_out(entry) and all(port is None or port.link for port in ports)
