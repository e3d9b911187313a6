"""The rules that forward traffic which cannot be put down to one pair, and why."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ryu_flowsampler.model.flows import BYTES, PACKETS
from ryu_flowsampler.model.switches import Switch
from ryu_flowsampler.openflow import headers, match, wire
from ryu_flowsampler.openflow.flow_mods import ActionKind
from ryu_flowsampler.openflow.messages import Entry
from ryu_flowsampler.rules import names
from ryu_flowsampler.rules.mirror import MirrorListener
from ryu_flowsampler.rules.pipeline import Fate
from ryu_flowsampler.rules.tables import Rule, Tables
from ryu_flowsampler.sources.observe.counting import Counting
from ryu_flowsampler.sources.observe.tracing import Tracer

AGGREGATE, UNSEEN = "aggregate", "unseen"
GROUP, FLOOD, REWRITE = Fate.GROUP.value, Fate.FLOOD.value, Fate.REWRITE.value
# These two are of traffic that the matrix has from another rule.
SHARED, UNTRACED = "shared", Fate.UNTRACED.value
MAX_FEEDERS = 200


class Unattributed(MirrorListener):
    """Sums and lists the traffic of rules that are no flow's own."""

    def __init__(self, tables: Mapping[Switch, Tables], tracer: Tracer, counting: Counting) -> None:
        self._mirror, self._tracer, self._counting = tables, tracer, counting
        self.totals = dict.fromkeys((AGGREGATE, GROUP, FLOOD, REWRITE, UNSEEN), 0.0)
        self._gains: dict[Rule, float] = {}

    def rule_read(self, rule: Rule, entry: Entry, gain: float, before: float, asked: float) -> None:
        is_new = gain and rule.seen[BYTES] != rule.inherited[BYTES]
        if is_new and rule.flow is None and not self._is_a_pairs(rule):
            self._gains[rule] = self._gains.get(rule, 0) + gain

    def unknown_rule_removed(self, switch: Switch, entry: Entry) -> None:
        in_port = switch.ports.get(headers.parse(entry.fields).exact(match.IN_PORT) or 0)
        if entry.bytes != wire.ALL_ONES and not (in_port and in_port.link):
            self.totals[UNSEEN] += entry.bytes

    def tick(self) -> None:
        """Called when the traces are up to date."""
        for rule, size in self._gains.items():
            # Traffic that goes on over a link will be counted further along.
            if not self._is_a_pairs(rule) and not _stays_on_links(rule):
                reason = self._reason(rule)
                if reason in self.totals:
                    self.totals[reason] += size
        self._gains.clear()

    def listing(self) -> list[dict[str, Any]]:
        found = [
            (rule, reason)
            for tables in self._mirror.values()
            for rule in tables.by_key.values()
            if rule.flow is None and rule.seen[PACKETS] and (reason := self._reason(rule))
        ]
        found.sort(key=lambda each: (-each[0].seen[BYTES], each[0].switch.dpid))
        return [
            {
                "dpid": rule.switch.label,
                "table": rule.table,
                "priority": rule.priority,
                "match": headers.text(rule.fields),
                "reason": reason,
                "bytes": round(rule.seen[BYTES]),
                "packets": round(rule.seen[PACKETS]),
            }
            for rule, reason in found
        ]

    def _is_a_pairs(self, rule: Rule) -> bool:
        tracer = self._tracer
        return rule in tracer.traces or rule in tracer.passing or rule in tracer.by_last_rule

    def _reason(self, rule: Rule) -> str | None:
        tracer, path = self._tracer, self._counting.paths.get(rule)
        if path is not None:
            if not any(other.flow for other in self._counting.duplicates(rule, path)):
                return None
            return _way_out(rule) or UNTRACED
        if rule in tracer.other_pairs:
            return SHARED
        if self._is_a_pairs(rule) or rule.cookie in tracer.announced:
            return None
        sends = _way_out(rule) or any(
            n <= wire.PORT_MAX for n in rule.instructions.targets(ActionKind.OUTPUT)
        )
        if not sends or names.is_control(rule.header):
            return None
        roots = self._roots_of(rule)
        if roots is not None:
            return None if any(rule in tracer.traces[root].own for root in roots) else SHARED
        return _way_out(rule) or AGGREGATE

    def _roots_of(self, rule: Rule) -> list[Rule] | None:
        """Return the roots of all the packets that can reach a rule, if they all have one."""
        roots, queue = [], [rule]
        for each in queue:
            if each in self._tracer.traces:
                roots.append(each)
            elif each not in self._tracer.passing:
                feeders = self._tracer.feeders(each)
                if not feeders or len(queue) > MAX_FEEDERS:
                    return None
                queue += [other for other in feeders if other not in queue]
        return roots


def _way_out(rule: Rule) -> str | None:
    """Return how a rule sends packets on, if that cannot be followed."""
    instructions = rule.instructions
    if instructions.targets(ActionKind.UNKNOWN):
        return REWRITE
    if instructions.targets(ActionKind.GROUP):
        return GROUP
    floods = any(
        wire.PORT_IN < n < wire.PORT_CONTROLLER for n in instructions.targets(ActionKind.OUTPUT)
    )
    return FLOOD if floods else None


def _stays_on_links(rule: Rule) -> bool:
    ports = [
        rule.switch.ports.get(number) for number in rule.instructions.targets(ActionKind.OUTPUT)
    ]
    return not _way_out(rule) and all(port is None or port.link for port in ports)
