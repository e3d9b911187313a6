"""Sends an epoch's reads and the slow dumps, each in the cheapest way that the budget allows."""

from __future__ import annotations

import math
import struct
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ryu_flowsampler.arrays import Ints
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.observing import costs
from ryu_flowsampler.observing.costs import Request
from ryu_flowsampler.observing.hops import Hops
from ryu_flowsampler.observing.rules import Entry, Rules
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.openflow.messages import Rule
from ryu_flowsampler.parts import Parts
from ryu_flowsampler.tally import LOG

# A dump that is hurried comes no sooner than this share of the interval after the one before.
HURRIED = 1 / 6
# Epochs for which a hop is read elsewhere, after a request for it has failed or been too dear.
SHUNNED_EPOCHS = 5
_GOLDEN = (math.sqrt(5) - 1) / 2
_EVERYTHING = wire.flow_stats_query()
# The same question, of which the answer is only the rules' number and their sums.
_HOW_MANY = b"\0\2" + _EVERYTHING[2:]
_NUMBER = struct.Struct("!16xI")


class Listener(Protocol):
    def answered(self, switch: Switch, rules: list[Rule], asked: float, now: float) -> set[Entry]:
        """Take a reply, and return the rules that were in it."""

    def missing(self, entry: Entry, asked: float, now: float) -> None: ...
    def dumped(self, switch: Switch, found: set[Entry], asked: float, now: float) -> None: ...


@dataclass
class _Dumps:
    due: float
    asked_at: float = -math.inf
    # The size of its table, if it has a budget and has said so since the dump came due.
    size: int | None = None
    too_large: bool = False


class Asker:
    listener: Listener

    def __init__(self, parts: Parts, rules: Mapping[Switch, Rules], hops: Hops) -> None:
        self._parts, self._rules, self._hops = parts, rules, hops
        self._sampler, self._scheduler = parts.sampler, parts.sampler.scheduler
        self._interval = parts.settings.dump_interval
        self._dumps: dict[Switch, _Dumps] = {}
        self._wanted: dict[Entry, None] = {}
        self._doubted: set[Entry] = set()

    def connected(self, switch: Switch, now: float) -> None:
        self._dumps[switch] = _Dumps(now)
        if self._budget(switch) is None:
            self._dump(switch, now, extra=True)

    def forget(self, switch: Switch) -> None:
        del self._dumps[switch]

    def can_dump(self, switch: Switch) -> bool:
        return self._sampler.may_read(switch) and not self._dumps[switch].too_large

    def hurry(self, switch: Switch) -> None:
        """Dump a switch early, because somebody outside seems to have changed its rules."""
        dumps = self._dumps[switch]
        if not dumps.too_large and not self._rules[switch].served_here:
            dumps.due = min(dumps.due, dumps.asked_at + HURRIED * self._interval)

    def want(self, entry: Entry) -> None:
        """Read a rule in the next epoch too, if its switch's budget has room."""
        self._wanted[entry] = None

    def doubt(self, entry: Entry) -> None:
        """Find out whether a rule is gone, which its cookie has failed to find."""
        if entry.gone_at is None:
            self._doubted.add(entry)
            self.review(entry)
            self.want(entry)

    def trust(self, entry: Entry) -> None:
        if entry in self._doubted:
            self._doubted.remove(entry)
            self.review(entry)

    def review(self, entry: Entry) -> None:
        """Work out whether a rule can be read in bulk, where only its cookie tells it apart."""
        if entry.flow is not None:
            sharing = self._rules[entry.switch].by_cookie.get(entry.cookie, ())
            # Zero is the cookie of every rule whose maker gave it no thought.
            alone = entry.ordered and entry.cookie != 0 and len(sharing) == 1 and entry in sharing
            plain = entry not in self._doubted and entry not in entry.flow.unaligned
            row = self._hops.row(entry)
            self._hops.notes.by_cookie[row] = alone and plain
            self._parts.flows.hops.cookie[row] = entry.cookie

    def peek(self, switch: Switch, entries: Collection[Entry], now: float) -> None:
        """Read some rules at once, if the budget has room."""
        if entries and self._answers(switch):
            rules = self._rules[switch]
            requests = costs.one_by_one(rules, entries, entries if len(entries) == 1 else ())
            self._send_cheapest(switch, requests, 0, (), now)

    def look_up(self, switch: Switch, query: bytes, entries: int, now: float) -> None:
        """Ask at once for about so many rules, if the budget has room."""
        if self._answers(switch) and self._scheduler.afford(switch.index, entries):
            self._send(switch, Request(query, (), (), 0), entries, now, extra=True)

    def ask(self, planned: Ints, audits: Ints, now: float) -> None:
        """Take the place of the sampler's own way. Both kinds of hop have been paid for."""
        parts, table = self._parts, self._parts.flows.hops
        hop = np.concatenate([planned, audits])
        switch, in_bulk = table.switch[hop], self._hops.notes.by_cookie[hop]
        paid = np.bincount(switch, minlength=parts.load.size).tolist()
        bulk = np.bincount(switch[in_bulk], minlength=parts.load.size).tolist()
        policy = np.bincount(table.switch[planned], minlength=parts.load.size).tolist()
        wanted: dict[Switch, dict[Entry, bool]] = defaultdict(dict)
        extras, self._wanted = self._wanted, {}
        for at in np.flatnonzero(~in_bulk).tolist():
            entry = self._hops.entry(int(hop[at]))
            wanted[entry.switch][entry] = at < len(planned)
        read_in_bulk = set(hop[in_bulk].tolist()) if extras else set()
        for entry in extras:
            if entry.flow is None or self._hops.row(entry) not in read_in_bulk:
                wanted[entry.switch].setdefault(entry, False)

        dumped = np.zeros(parts.load.size, bool)
        for each in self._dumps:
            at = each.index
            if not self._answers(each):
                continue
            if (self._sampler.polls_all and policy[at]) or self._dump_is_due(each, paid[at], now):
                self._dump(each, now, extra=not policy[at])
                dumped[at] = True
            elif bulk[at] or each in wanted:
                entries = [entry for entry in wanted.get(each, ()) if entry.gone_at is None]
                requests = costs.one_by_one(self._rules[each], entries, self._doubted)
                chosen = [entry for entry in entries if wanted[each][entry]]
                dumped[at] = self._send_cheapest(each, requests, paid[at], chosen, now, bulk[at])
        in_bulk &= ~dumped[switch]
        parts.reads.ask(planned[in_bulk[: len(planned)]], audits[in_bulk[len(planned) :]], now)

    def _send_cheapest(
        self,
        switch: Switch,
        requests: list[Request],
        paid: int,
        chosen: Collection[Entry],
        now: float,
        bulk: int = 0,
    ) -> bool:
        """Send the requests, or else a dump and return True. `chosen` are the policy's rules."""
        rules, afford = self._rules[switch], self._scheduler.afford
        cost = bulk * (costs.COOKIE_REQUEST + costs.ENTRY) + sum(each.cost for each in requests)
        if costs.whole_table_cost(rules) < cost and self._pay(switch, len(rules.by_key), paid):
            self._dump(switch, now, extra=not (chosen or bulk))
            return True
        # What the plan set aside for these is handed back, and each request pays for all it gets.
        self._scheduler.charge(switch.index, bulk - paid)
        chosen = set(chosen)
        for request in sorted(requests, key=lambda each: chosen.isdisjoint(each.wanted)):
            if afford(switch.index, len(request.expected)):
                parts = [request]
            else:
                singly = (costs.by_match(rules, entry) for entry in request.wanted)
                parts = [each for each in singly if afford(switch.index, len(each.expected))]
                served = {entry for each in parts for entry in each.wanted}
                self._shun([e for e in request.wanted if e in chosen and e not in served], now)
            for each in parts:
                extra = chosen.isdisjoint(each.wanted)
                self._send(switch, each, len(each.expected), now, extra=extra)
        return False

    def _pay(self, switch: Switch, entries: int, paid: int) -> bool:
        return self._scheduler.afford(switch.index, entries - paid)

    def _answers(self, switch: Switch) -> bool:
        return switch.channel is not None and switch.responsive and self._sampler.may_read(switch)

    def _budget(self, switch: Switch) -> float | None:
        budget = None if self._sampler.polls_all else switch.device.budget
        return None if budget is None else budget * self._parts.settings.epoch

    def _dump_is_due(self, switch: Switch, paid: int, now: float) -> bool:
        """Whether to dump now. If so, it has been paid for."""
        dumps, budget = self._dumps[switch], self._budget(switch)
        if now < dumps.due or budget is None:
            return now >= dumps.due
        if dumps.size is None:
            self._ask_size(switch, dumps, budget, now)
            return False
        if dumps.size > math.ceil(budget):
            dumps.size = None
            return False
        return self._pay(switch, dumps.size, paid)

    def _ask_size(self, switch: Switch, dumps: _Dumps, budget: float, now: float) -> None:
        load = self._parts.load

        def answer(body: bytes | None, then: float) -> None:
            if body is None or len(body) < _NUMBER.size:
                self._parts.tally.fault("unanswered_read", then)
                return
            load.waiting_since[switch.index] = math.inf
            (size,) = _NUMBER.unpack_from(body)
            if size <= math.ceil(budget):
                dumps.size, dumps.due, dumps.too_large = size, then, False
            elif not dumps.too_large:
                dumps.too_large = True
                LOG.warning(
                    "switch %s has %d rules and a budget of %g an epoch, so it is not dumped: "
                    "only rules that apps in this process add will be known",
                    switch.label, size, budget,
                )  # fmt: skip

        dumps.due = now + self._interval
        load.asked(np.array([switch.index]), now, extra=True)
        self._parts.topology.questions.ask(switch, _HOW_MANY, answer, now)

    def _dump(self, switch: Switch, now: float, *, extra: bool) -> None:
        dumps = self._dumps[switch]
        paid = len(self._rules[switch].by_key) if dumps.size is None else dumps.size
        # Each switch keeps its own phase, and these are spread evenly however many there are.
        phase = switch.index * _GOLDEN % 1 * self._interval
        wait = (phase - now) % self._interval
        dumps.due = now + wait + self._interval * (wait < HURRIED * self._interval)
        dumps.asked_at, dumps.size, dumps.too_large = now, None, False

        def answer(rules: list[Rule] | None, then: float) -> None:
            if rules is not None:
                self._scheduler.charge(switch.index, max(len(rules) - paid, 0))
                self.listener.dumped(
                    switch, self.listener.answered(switch, rules, now, then), now, then
                )

        self._parts.reads.query(switch, _EVERYTHING, answer, now, extra=extra)

    def _send(self, switch: Switch, request: Request, paid: int, now: float, extra: bool) -> None:
        def answer(rules: list[Rule] | None, then: float) -> None:
            if rules is None:
                self._shun(request.wanted, then)
                return
            self._scheduler.charge(switch.index, max(len(rules) - paid, 0))
            found = self.listener.answered(switch, rules, now, then)
            for entry in request.expected:
                if entry in found:
                    continue
                if request.conclusive:
                    self.listener.missing(entry, now, then)
                else:
                    self.doubt(entry)

        self._parts.reads.query(switch, request.query, answer, now, extra=extra)

    def _shun(self, entries: Collection[Entry], now: float) -> None:
        rows = [self._hops.row(entry) for entry in entries if entry.flow is not None]
        if rows:
            self._sampler.shun(np.array(rows), SHUNNED_EPOCHS, now)
