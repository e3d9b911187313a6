"""Flows whose path and cookie an app has given, so that they need no tracing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ryu_flowsampler.network.packets import address_text
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.observing.asking import Asker
from ryu_flowsampler.observing.names import Pair
from ryu_flowsampler.observing.rules import Entry, Rules
from ryu_flowsampler.observing.tracing import Trace, Tracer
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.parts import Parts
from ryu_flowsampler.tally import LOG

# A rule that no flow-mod has shown us within this long is asked for.
WAIT_SECONDS = 0.5


class Announcement(NamedTuple):
    pair: Pair
    path: tuple[int, ...]


class Announced:
    def __init__(
        self, parts: Parts, rules: Mapping[Switch, Rules], tracer: Tracer, asker: Asker
    ) -> None:
        self._switches, self._tally = parts.topology.switches, parts.tally
        self._rules, self._tracer, self._asker = rules, tracer, asker
        self._flows: dict[int, Announcement] = {}
        self._traces: dict[int, Trace] = {}
        self._dirty: set[int] = set()
        self._due: dict[int, float] = {}

    def set(self, cookie: int, announcement: Announcement | None, now: float) -> None:
        """Announce a flow, give it a new path, or with None withdraw it."""
        old = self._flows.pop(cookie, None)
        self._tracer.announced.discard(cookie)
        self._due.pop(cookie, None)
        if announcement is not None:
            self._flows[cookie], self._due[cookie] = announcement, now + WAIT_SECONDS
            self._tracer.announced.add(cookie)
        self._dirty.add(cookie)
        if (old is None) != (announcement is None):
            for rules in self._rules.values():
                for entry in rules.by_cookie.get(cookie, ()):
                    self._tracer.rule_changed(entry)

    def rule_changed(self, entry: Entry) -> None:
        if entry.cookie in self._flows:
            self._dirty.add(entry.cookie)
        # A rule may have been given another cookie.
        if entry.flow is not None:
            self._dirty.update(e.cookie for e in entry.flow.entries if e.cookie in self._flows)

    def switch_changed(self, switch: Switch) -> None:
        self._dirty.update(self._rules[switch].by_cookie.keys() & self._flows.keys())

    def run(self, now: float) -> None:
        while self._dirty:
            cookie = self._dirty.pop()
            old, trace = self._traces.pop(cookie, None), self._trace(cookie, now)
            if trace is None:
                self._tracer.unanchor(old)
            else:
                self._traces[cookie] = trace
                self._tracer.anchor(trace, old)
        while self._due and next(iter(self._due.values())) <= now:
            cookie = next(iter(self._due))
            del self._due[cookie]
            for switch in self._route(cookie):
                if cookie not in self._rules[switch].by_cookie:
                    query = wire.flow_stats_query(cookie, wire.ALL_ONES)
                    self._asker.look_up(switch, query, 1, now)

    def _route(self, cookie: int) -> tuple[Switch, ...]:
        path = self._flows[cookie].path if cookie in self._flows else ()
        return tuple(self._switches[dpid] for dpid in path if dpid in self._switches)

    def _trace(self, cookie: int, now: float) -> Trace | None:
        route = self._route(cookie)
        own = [entry for switch in route if (entry := self._rule(switch, cookie, now))]
        # Until its last rule is in place, the packets that its first rules count may go nowhere.
        if not own or (own[-1].switch is not route[-1] and self._asker.can_dump(route[-1])):
            return None
        pair = self._flows[cookie].pair
        trace = Trace(own[0], pair, (address_text(pair.src), address_text(pair.dst)))
        trace.own, trace.route = tuple(own), route
        trace.links = tuple(
            port.link
            for entry in own
            for port in entry.switch.ports.values()
            if port.link and any(port.number == action.target for action in entry.program.applied)
        )
        trace.announced, trace.header = True, own[-1].header
        return trace

    def _rule(self, switch: Switch, cookie: int, now: float) -> Entry | None:
        entries = list(self._rules[switch].by_cookie.get(cookie, ()))
        last = [entry for entry in entries if entry.table == max(e.table for e in entries)]
        if len(last) > 1 and self._tally.may_log("announced cookie", now):
            LOG.warning(
                "switch %s has %d rules with the announced cookie %#x in one table, so that flow "
                "is not read there: give each flow a cookie of its own",
                switch.label, len(last), cookie,
            )  # fmt: skip
        return last[0] if len(last) == 1 else None
