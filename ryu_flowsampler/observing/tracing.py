"""Keeps a trace of every pair's packets, from the first rule of their own to the last.

A rule of one pair that no trace passes is a root, and has a trace. The last rule that names the
pair and that all of a trace's packets pass is its anchor. Every packet meets exactly one anchor, so
the anchors' counters add up to the matrix; the trace's other rules are more places to read it.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from ryu_flowsampler.network.hosts import Host
from ryu_flowsampler.network.links import Link
from ryu_flowsampler.network.switches import Port, Switch
from ryu_flowsampler.observing import names as naming
from ryu_flowsampler.observing.classifier import Classifier
from ryu_flowsampler.observing.headers import LOCAL, Header
from ryu_flowsampler.observing.names import Names, Pair
from ryu_flowsampler.observing.rules import Entry, Rules
from ryu_flowsampler.observing.walking import Branch, Fate, Step, Walk
from ryu_flowsampler.openflow import match, wire
from ryu_flowsampler.openflow.orders import Verb

# So that a large table holds up no epoch.
TRACES_A_TICK = 150

K = TypeVar("K")


class Trace:
    __slots__ = (
        "announced", "exit", "fate", "header", "links", "live", "looked_at", "names",
        "orphaned_at", "own", "pair", "root", "route", "visited",
    )  # fmt: skip

    def __init__(self, root: Entry, pair: Pair, names: tuple[str, str]) -> None:
        self.root, self.pair, self.names = root, pair, names
        # The rules at which it can be read, one a switch and the anchor last, and its own match.
        self.own: tuple[Entry, ...] = ()
        self.header = root.header
        # The switches that it crosses, the links between them if it does not branch, and its end.
        self.route: tuple[Switch, ...] = ()
        self.links: tuple[Link, ...] = ()
        self.fate = Fate.DROPPED
        self.exit: Port | None = None
        # Other rules of single pairs that it passes, and whether each is of its own pair.
        self.visited: dict[Entry, bool] = {}
        self.looked_at: tuple[tuple[Switch, Header], ...] = ()
        # When its root was left behind by another trace, and whether traffic starts at that root.
        self.orphaned_at: float | None = None
        self.live = self.announced = False


class Tracer:
    def __init__(
        self,
        rules: Mapping[Switch, Rules],
        names: Names,
        may_read: Callable[[Switch], bool],
        renamed: Callable[[tuple[str, str], tuple[str, str], float], None],
    ) -> None:
        self._rules, self._names, self._may_read, self._renamed = rules, names, may_read, renamed
        self.traces: dict[Entry, Trace] = {}
        self.by_anchor: dict[Entry, dict[Trace, None]] = {}
        self.visitors: dict[Entry, dict[Trace, None]] = {}
        # How many of a rule's visitors are of another pair, as they are after a rewrite.
        self.strangers: dict[Entry, int] = {}
        self.by_address: dict[bytes, dict[Trace, None]] = {}
        # Anchors whose traces have changed, for the caller to take.
        self.changed: dict[Entry, None] = {}
        # Switches at which traces have found no rule, likewise.
        self.dead_ends: set[Switch] = set()
        # Rules with these cookies are left to the app that announced them.
        self.announced: set[int] = set()
        self._watchers: dict[Switch, Classifier[Trace]] = {}
        # Rules to look at again, and whether a trace has just left them.
        self._dirty: OrderedDict[Entry, bool] = OrderedDict()
        self._newest_first = True

    @property
    def busy(self) -> bool:
        return bool(self._dirty)

    def rule_changed(self, entry: Entry) -> None:
        self._dirty.setdefault(entry, False)
        self._touch(self._watching(entry.switch, entry.header))

    def switch_changed(self, switch: Switch) -> None:
        self._touch(self._watching(switch, Header()))
        self._reconsider(self._rules[switch].by_key.values())

    def port_changed(self, port: Port) -> None:
        """A link has come or gone, or the hosts have changed."""
        arriving = Header().setting(match.IN_PORT, port.number)
        self._reconsider(self._rules[port.switch].within(arriving))

    def link_changed(self, link: Link) -> None:
        self.port_changed(link.src)
        for trace in self._watching(link.src.switch, Header()):
            plain = trace.fate is Fate.EXIT and len(trace.links) + 1 == len(trace.route)
            if not plain or link in trace.links or trace.exit is link.src:
                self._dirty.setdefault(trace.root, False)

    def host_changed(self, host: Host) -> None:
        self.port_changed(host.port)
        for address in (host.mac, *host.addresses):
            self._touch(self.by_address.get(address, ()))

    def forget(self, switch: Switch) -> None:
        self._watchers.pop(switch, None)

    def run(self, now: float, most: float = TRACES_A_TICK) -> None:
        traced: set[Entry] = set()
        while self._dirty and most > 0:
            entry, orphaned = self._dirty.popitem(last=self._newest_first)
            if trace := self._retrace(entry, orphaned, now):
                # An app adds a path's rules from one end or the other. Starting at the wrong one
                # makes a trace from every hop, each swallowed by the next.
                self._newest_first ^= not traced.isdisjoint(trace.visited)
                traced.add(entry)
                most -= 1

    def feeders(self, entry: Entry) -> list[Entry] | None:
        """Return the rules of the switch before that can send to this one, if that can be told."""
        port = entry.switch.ports.get(entry.header.exact(match.IN_PORT) or 0)
        if port is None or port.link is None or self._rules[port.link.dst.switch].rewriting:
            return None
        far = port.link.dst
        return [
            other
            for other in self._rules[far.switch].overlapping(entry.header.without(LOCAL))
            if other.program.targets(Verb.GROUP)
            or any(
                number == far.number or wire.PORT_MAX < number < wire.PORT_CONTROLLER
                for number in other.program.targets(Verb.OUTPUT)
            )
        ]

    def anchor(self, trace: Trace, old: Trace | None) -> None:
        """Put a trace in the place of an old one, among its anchor's."""
        self.unanchor(old)
        # An anchor must be read to be of any use.
        readable = [at for at, entry in enumerate(trace.own) if self._may_read(entry.switch)]
        if readable:
            trace.own = trace.own[: readable[-1] + 1]
        if trace.own:
            _join(self.by_anchor, trace.own[-1], trace)
            self.changed[trace.own[-1]] = None

    def unanchor(self, trace: Trace | None) -> None:
        if trace is not None and trace.own:
            _leave(self.by_anchor, trace.own[-1], trace)
            self.changed[trace.own[-1]] = None

    def _watching(self, switch: Switch, header: Header) -> list[Trace]:
        return self._watchers[switch].overlapping(header) if switch in self._watchers else []

    def _touch(self, traces: Iterable[Trace]) -> None:
        self._reconsider(trace.root for trace in traces)

    def _reconsider(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            self._dirty.setdefault(entry, False)

    def _retrace(self, entry: Entry, orphaned: bool, now: float) -> Trace | None:
        old, trace = self.traces.pop(entry, None), None
        is_root = entry.gone_at is None and not self.visitors.get(entry)
        traced = is_root and entry.cookie not in self.announced
        if traced and (pair := self._names.pair(entry.switch, entry.header)):
            trace = self.traces[entry] = Trace(entry, pair, self._names.of(pair))
            trace.orphaned_at = now if orphaned else None
        if old is not None and trace is not None:
            trace.live, trace.orphaned_at = old.live, old.orphaned_at
            if old.pair == trace.pair and naming.improves(old.names, trace.names):
                self._renamed(old.names, trace.names, now)
        self._exchange(old, trace)
        return trace

    def _exchange(self, old: Trace | None, trace: Trace | None) -> None:
        were_shared = {each: each in self.strangers for each in old.visited} if old else {}
        if old is not None:
            self._withdraw(old)
        if trace is not None:
            branches = self._walk(trace, old.own if old else ())
            for each in trace.visited:
                were_shared.setdefault(each, each in self.strangers)
            self._enter(trace)
            self._settle_course(trace, branches)
            self.anchor(trace, old)
        else:
            self.unanchor(old)
        for each, was_shared in were_shared.items():
            if each not in self.visitors:
                self._dirty[each] = True
            elif each in self.traces:
                self._dirty.setdefault(each, False)
            elif was_shared != (each in self.strangers):
                self._touch(other for other in self.visitors[each] if other is not trace)

    def _walk(self, trace: Trace, was_own: tuple[Entry, ...]) -> list[Branch]:
        root, walk = trace.root, Walk(self._rules, self._names)
        header = root.header
        if not naming.source(header):
            header = header.setting(match.ETH_SRC, int.from_bytes(trace.pair.src, "big"))
        walk.from_rule(root, header)
        anchor = was_own[-1] if was_own else None if naming.source(root.header) else root
        for branch in walk.branches:
            if not branch.goes_on and branch.steps[-1].switch is not root.switch:
                self.dead_ends.add(branch.steps[-1].switch)
            for switch, link, entry in branch.steps[1:]:
                if entry is None or entry in trace.visited:
                    continue
                if pair := self._names.pair(switch, entry.header):
                    trace.visited[entry] = self._names.of(pair) == trace.names
                elif link and entry.ordered and naming.destination(entry.header):
                    # Whether it is this pair's alone depends on other pairs' rules too.
                    walk.looked_at[link.src.switch, entry.header.without(LOCAL)] = None
        trace.looked_at = tuple(walk.looked_at)
        onward = [branch for branch in walk.branches if branch.goes_on] or [
            # An app that is sent packets beyond their anchor forwards them itself for a moment.
            branch
            for branch in walk.branches
            if branch.fate is Fate.CONTROLLER
            and any(
                s.entry is anchor and s.switch is not branch.steps[-1].switch for s in branch.steps
            )
        ]
        return [
            branch
            for branch in onward
            if not any(s.entry and s.entry.cookie in self.announced for s in branch.steps)
        ]

    def _settle_course(self, trace: Trace, branches: list[Branch]) -> None:
        if not branches:
            return
        home = self._names.port(trace.pair.dst)
        main = min(branches, key=lambda b: (b.port is not home, bin(b.header.mask).count("1")))
        trace.fate, trace.exit, trace.route = main.fate, main.port, _route(main)
        if all(_route(branch) == trace.route for branch in branches):
            trace.links = tuple(dict.fromkeys(step.link for step in main.steps if step.link))
        common = set.intersection(*({step.entry for step in each.steps} for each in branches))
        own: dict[Switch, Entry] = {trace.root.switch: trace.root}
        anchor = trace.root
        for step in main.steps[1:]:
            switch, _, entry = step
            if entry is None or entry not in common:
                continue
            if trace.visited.get(entry) and entry not in self.strangers:
                trace.header, anchor = entry.header, entry
            elif entry in trace.visited or not self._is_exclusive(step, own):
                continue
            own.pop(switch, None)
            own[switch] = entry
        # Another source may join a rule that names none at any time, so it is never the anchor.
        trace.own = (*(own[each] for each in own if each is not anchor.switch), anchor)

    def _is_exclusive(self, step: Step, own: dict[Switch, Entry]) -> bool:
        """Whether a rule that names no source can get packets only from one of these."""
        _, link, entry = step
        # Between two dumps, another source could begin to use it without our knowing.
        if not (link and entry and entry.ordered and naming.destination(entry.header)):
            return False
        return link.src.switch in own and self.feeders(entry) == [own[link.src.switch]]

    def _enter(self, trace: Trace) -> None:
        for switch, header in trace.looked_at:
            self._watchers.setdefault(switch, Classifier()).add(header, trace)
        for address in set(trace.pair):
            _join(self.by_address, address, trace)
        for entry, same_pair in trace.visited.items():
            _join(self.visitors, entry, trace)
            if not same_pair:
                self.strangers[entry] = self.strangers.get(entry, 0) + 1

    def _withdraw(self, trace: Trace) -> None:
        for switch, header in trace.looked_at:
            self._watchers[switch].remove(header, trace)
        for address in set(trace.pair):
            _leave(self.by_address, address, trace)
        for entry, same_pair in trace.visited.items():
            _leave(self.visitors, entry, trace)
            if not same_pair:
                self.strangers[entry] -= 1
                if not self.strangers[entry]:
                    del self.strangers[entry]


def _route(branch: Branch) -> tuple[Switch, ...]:
    return tuple(dict.fromkeys(step.switch for step in branch.steps))


def _join(groups: dict[K, dict[Trace, None]], key: K, trace: Trace) -> None:
    groups.setdefault(key, {})[trace] = None


def _leave(groups: dict[K, dict[Trace, None]], key: K, trace: Trace) -> None:
    del groups[key][trace]
    if not groups[key]:
        del groups[key]
