"""Keeps our copy of the rules true, from flow-mods, flow-removed messages and replies.

A reply shows a table as it was when the request arrived. So it says nothing about a rule that an
app has added, changed or deleted since the request was sent.
"""

from __future__ import annotations

import heapq
from collections import OrderedDict
from typing import Protocol

from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.observing import headers
from ryu_flowsampler.observing.asking import Asker
from ryu_flowsampler.observing.rules import Entry, Key, Rules
from ryu_flowsampler.openflow import orders, wire
from ryu_flowsampler.openflow.messages import Rule
from ryu_flowsampler.openflow.orders import FlowMod, Verb
from ryu_flowsampler.parts import Parts
from ryu_flowsampler.sampling.flows import BYTES, PACKETS
from ryu_flowsampler.sampling.tracker import counts_of

# A removed rule is remembered for longer than any reply that still shows it can take.
MEMORY_SECONDS = 30.0
# Apps add a rule again for each packet that raced it. No rule expires within this long.
RACE_SECONDS = 0.5
# A rule is read this long before its hard timeout.
LAST_READ_SECONDS = 0.15


class Listener(Protocol):
    def rule_changed(self, entry: Entry, now: float) -> None: ...
    def is_counted(self, entry: Entry) -> bool: ...
    def rule_sighted(
        self, entry: Entry, rule: Rule, gain: float, before: float, asked: float
    ) -> None: ...
    def rule_unseen(self, switch: Switch, rule: Rule) -> None: ...
    def table_seen(self, switch: Switch) -> None: ...


class Learner:
    def __init__(self, parts: Parts, rules: dict[Switch, Rules], asker: Asker, listener: Listener):
        self._rules, self._asker, self._listener = rules, asker, listener
        self._tally, self._limit = parts.tally, parts.settings.max_rules
        self._count = 0
        self._departed: OrderedDict[tuple[Switch, Key], Entry] = OrderedDict()
        # When to read rules that have hard timeouts. Some have been replaced since.
        self._expiring: list[tuple[float, int, Switch, Key]] = []

    def flow_mod(self, switch: Switch, mod: FlowMod, now: float) -> None:
        """Take a flow-mod that is about to be sent, so that a read can still go before it."""
        rules, header = self._rules[switch], headers.parse(mod.fields)
        key = mod.table, mod.priority, header
        if mod.command == wire.ADD:
            chosen = [rules.by_key[key]] if key in rules.by_key else []
        else:
            chosen = [each for each in self._named(rules, mod, key) if _selects(mod, each)]
        deletes = mod.command in (wire.DELETE, wire.DELETE_STRICT)
        ends = deletes or bool(mod.flags & wire.RESET_COUNTS)
        if ends:
            self._asker.peek(
                switch, [each for each in chosen if self._listener.is_counted(each)], now
            )
        elif mod.command == wire.ADD and chosen and now - chosen[0].changed_at > RACE_SECONDS:
            # Its counters go on if it is still there, and start afresh if it has expired.
            self._asker.peek(switch, chosen, now)
        for entry in chosen:
            if ends:
                entry.deleted = True
                self.remove(entry, now)
            if not deletes:
                self._change(self._successor(entry, now) if ends else entry, mod, now)
        if mod.command == wire.ADD and not chosen and self._has_room(now):
            self._change(Entry(switch, key, mod.fields, now), mod, now)

    def flow_removed(self, switch: Switch, rule: Rule, now: float) -> None:
        key = rule.table, rule.priority, headers.parse(rule.fields)
        entry, old = self._rules[switch].by_key.get(key), self._departed.get((switch, key))
        # An app may have put a new rule in the place of this one already.
        if entry is None or (old and not old.final and now - entry.learned_at < RACE_SECONDS):
            entry = old if old is not None and not old.final else None
        if entry is None:
            self._listener.rule_unseen(switch, rule)
            return
        if entry.gone_at is None:
            self.remove(entry, now)
        self._sight(entry, rule, now, now)
        entry.final = counts_of(rule) is not None

    def answered(self, switch: Switch, rules: list[Rule], asked: float, now: float) -> set[Entry]:
        found = set()
        for rule in rules:
            try:
                entry = self._entry_of(switch, rule, asked, now)
            except wire.Malformed as error:
                message = f"switch {switch.label} sent a malformed rule: {error}"
                self._tally.fault("malformed_message", now, message)
                continue
            if entry is not None:
                found.add(entry)
                self._sight(entry, rule, asked, now)
        return found

    def missing(self, entry: Entry, asked: float, now: float) -> None:
        if entry.learned_at >= asked:
            return
        # The switch's notice of the old rule's end may have been taken for the new one's.
        noticed = entry.final and entry.key not in self._rules[entry.switch].by_key
        if entry.gone_at is None:
            self.remove(entry, asked)
        elif not noticed:
            return
        if entry.born_at >= asked:
            self._add(self._successor(entry, asked))

    def dumped(self, switch: Switch, found: set[Entry], asked: float, now: float) -> None:
        rules = self._rules[switch]
        for entry in [each for each in rules.by_key.values() if each not in found]:
            self.missing(entry, asked, now)
        rules.complete = True
        self._listener.table_seen(switch)

    def remove(self, entry: Entry, when: float) -> None:
        self._take_out(entry)
        entry.gone_at = self._rules[entry.switch].removed_at = when
        self._asker.trust(entry)
        self._departed.pop((entry.switch, entry.key), None)
        self._departed[entry.switch, entry.key] = entry
        self._listener.rule_changed(entry, when)

    def tick(self, now: float) -> None:
        departed = self._departed
        while departed and (
            len(departed) > self._limit
            or now - (next(iter(departed.values())).gone_at or 0) > MEMORY_SECONDS
        ):
            departed.popitem(last=False)
        while self._expiring and self._expiring[0][0] <= now:
            _, _, switch, key = heapq.heappop(self._expiring)
            entry = self._rules[switch].by_key.get(key) if switch in self._rules else None
            if entry is not None and entry.hard_timeout and self._listener.is_counted(entry):
                if _last_read_at(entry) <= now + LAST_READ_SECONDS / 2:
                    self._asker.peek(switch, [entry], now)
                else:
                    self._watch_expiry(entry)

    @staticmethod
    def _named(rules: Rules, mod: FlowMod, key: Key) -> list[Entry]:
        strict = mod.command in (wire.MODIFY_STRICT, wire.DELETE_STRICT)
        if strict and mod.table != wire.ALL_TABLES:
            return [rules.by_key[key]] if key in rules.by_key else []
        if mod.cookie_mask == wire.ALL_ONES and not mod.fields:
            found = [
                each
                for each in rules.by_cookie.get(mod.cookie, ())
                if mod.table in (each.table, wire.ALL_TABLES)
            ]
        else:
            found = rules.within(key[2], mod.table)
        return [each for each in found if not strict or each.key[1:] == key[1:]]

    def _change(self, entry: Entry, mod: FlowMod, now: float) -> None:
        is_new = self._rules[entry.switch].by_key.get(entry.key) is not entry
        differs = is_new or entry.program != mod.program
        if mod.command == wire.ADD:
            differs |= entry.cookie != mod.cookie
            is_watched = bool(entry.hard_timeout) and not is_new
            entry.idle_timeout, entry.hard_timeout = mod.idle_timeout, mod.hard_timeout
            entry.born_at, entry.ordered = now, True
            if not is_watched and not differs:
                self._watch_expiry(entry)
        entry.changed_at = now
        if differs:
            if not is_new:
                self._take_out(entry)
            entry.program = mod.program
            entry.cookie = mod.cookie if mod.command == wire.ADD else entry.cookie
            self._add(entry)

    def _entry_of(self, switch: Switch, rule: Rule, asked: float, now: float) -> Entry | None:
        rules, program = self._rules[switch], orders.program(rule.instructions)
        key = rule.table, rule.priority, headers.parse(rule.fields)
        old, entry = self._departed.get((switch, key)), rules.by_key.get(key)
        if old is not None and (old.gone_at or 0) >= asked:
            return None if old.final or _fell(old, rule) else old
        if entry is not None and _fell(entry, rule):
            self.remove(entry, entry.seen_at)
            entry = self._successor(entry, now)
            self._add(entry)
        if entry is None:
            if not self._has_room(now):
                return None
            entry = Entry(switch, key, rule.fields, now)
        elif entry.changed_at >= asked or (entry.cookie, entry.program) == (rule.cookie, program):
            return entry
        else:
            self._take_out(entry)
        entry.cookie, entry.program, entry.born_at = rule.cookie, program, now - rule.duration
        entry.idle_timeout, entry.hard_timeout = rule.idle_timeout, rule.hard_timeout
        entry.ordered, entry.changed_at = False, asked
        self._add(entry)
        return entry

    def _sight(self, entry: Entry, rule: Rule, asked: float, now: float) -> None:
        self._asker.trust(entry)
        counts, met = counts_of(rule), self._rules[entry.switch].first_met_at
        gain, before = 0.0, entry.seen_at
        if counts is not None and not _fell(entry, rule):
            unseen = entry.seen_at <= entry.learned_at and not any(entry.seen)
            if unseen and (asked <= met or now - rule.duration < met - 1):
                entry.inherited = counts
            gain = counts[BYTES] - entry.seen[BYTES]
            entry.seen, entry.seen_at = counts, now
            if gain:
                entry.moved_at = now
            if entry.changed_at < asked:
                entry.born_at = now - rule.duration
        self._listener.rule_sighted(entry, rule, gain, before, asked)

    def _successor(self, entry: Entry, now: float) -> Entry:
        """Return the same rule, with its counters at zero."""
        new = Entry(entry.switch, entry.key, entry.fields, now)
        new.cookie, new.program, new.ordered = entry.cookie, entry.program, entry.ordered
        new.idle_timeout, new.hard_timeout = entry.idle_timeout, entry.hard_timeout
        return new

    def _add(self, entry: Entry) -> None:
        self._rules[entry.switch].add(entry)
        self._count += 1
        self._review_cookie(entry)
        self._watch_expiry(entry)
        self._listener.rule_changed(entry, entry.changed_at)

    def _take_out(self, entry: Entry) -> None:
        self._rules[entry.switch].remove(entry)
        self._count -= 1
        self._asker.review(entry)
        self._review_cookie(entry)

    def _review_cookie(self, entry: Entry) -> None:
        sharing = self._rules[entry.switch].by_cookie.get(entry.cookie, ())
        for each in sharing if len(sharing) <= 2 else (entry,):
            self._asker.review(each)

    def _watch_expiry(self, entry: Entry) -> None:
        if entry.hard_timeout and len(self._expiring) < self._limit:
            item = _last_read_at(entry), entry.switch.dpid, entry.switch, entry.key
            heapq.heappush(self._expiring, item)

    def _has_room(self, now: float) -> bool:
        if self._count >= self._limit:
            self._tally.cap("max_rules", now)
        return self._count < self._limit


def _last_read_at(entry: Entry) -> float:
    return entry.born_at + entry.hard_timeout - LAST_READ_SECONDS


def _fell(entry: Entry, rule: Rule) -> bool:
    return rule.packets < entry.seen[PACKETS] or rule.bytes < entry.seen[BYTES]


def _selects(mod: FlowMod, entry: Entry) -> bool:
    if (entry.cookie ^ mod.cookie) & mod.cookie_mask:
        return False
    if mod.command not in (wire.DELETE, wire.DELETE_STRICT):
        return True
    filters = (mod.out_port, Verb.OUTPUT), (mod.out_group, Verb.GROUP)
    return all(each == wire.ANY or each in entry.program.targets(verb) for each, verb in filters)
