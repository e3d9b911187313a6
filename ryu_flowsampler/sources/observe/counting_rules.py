"""Keeps counting rules on the switches that can have them, so each pair has a counter."""

from __future__ import annotations

import math

from ryu_flowsampler.base.faults import LOG, FaultCounters
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.model.switches import Switch
from ryu_flowsampler.openflow import headers, match, nicira, wire
from ryu_flowsampler.polling.sampler import Sampler
from ryu_flowsampler.rules.mirror import Mirror, MirrorListener
from ryu_flowsampler.rules.tables import Rule, Tables
from ryu_flowsampler.sources.observe.makers import Makers

# In dump intervals: how long the rules outlive us, when they are renewed, and a pair's least life.
LEASE, RENEWAL, IDLE = 20, 8, 3
# Rules that somebody keeps deleting are put back no more often than this.
RESTORE_SECONDS = 0.5
_HIGHEST_TABLE = 250
_QUIRK = "no_counting_rules"


class CountingRules(MirrorListener):
    """Adds, renews and withdraws them. docs/counting.md says why they cannot alter forwarding."""

    def __init__(
        self,
        settings: Settings,
        mirror: Mirror,
        makers: Makers,
        sampler: Sampler,
        faults: FaultCounters,
    ) -> None:
        self._settings, self._mirror, self._makers = settings, mirror, makers
        self._sampler, self._faults = sampler, faults
        self._due: dict[Switch, float] = {}
        self._sent: dict[Switch, tuple[float, tuple[int, int]]] = {}
        self._refusing: set[Switch] = set()

    def forget(self, switch: Switch) -> None:
        self._due.pop(switch, None)
        self._sent.pop(switch, None)
        self._refusing.discard(switch)

    def table_dumped(self, switch: Switch) -> None:
        self._due[switch] = -math.inf

    def rule_changed(self, rule: Rule, now: float) -> None:
        if rule.gone_at is None or not nicira.is_counting(rule.cookie):
            return
        # A pair's rule that goes while it is in use was deleted, and the others probably with it.
        if rule.cookie != nicira.PAIR_COOKIE or now - rule.moved_at < rule.idle_timeout / 2:
            sent_at, _ = self._sent.pop(rule.switch, (-math.inf, None))
            self._due.setdefault(rule.switch, sent_at + RESTORE_SECONDS)

    def refused(self, switch: Switch, now: float) -> None:
        self._refusing.add(switch)
        self._due[switch] = now

    def tick(self, now: float) -> None:
        for switch in [each for each, due in self._due.items() if due <= now and each.channel]:
            is_ovs = self._sampler.may_read(switch) and self._makers.is_open_vswitch(switch, now)
            if is_ovs is not None:
                del self._due[switch]
                self._put_right(switch, is_ovs, now)

    def _put_right(self, switch: Switch, is_ovs: bool, now: float) -> None:
        tables, interval = self._mirror[switch], self._settings.dump_interval
        limit = self._limit(switch, tables)
        if reason := self._obstacle(switch, tables, is_ovs, limit):
            switch.found(_QUIRK, f"has no counting rules, because {reason}")
            if tables.counting_table is not None:
                self._mirror.send(switch, nicira.DELETE_ALL, now)
                self._due.pop(switch, None)
            return
        switch.quirks.pop(_QUIRK, None)
        if len(tables.by_cookie[nicira.PAIR_COOKIE]) >= limit:
            self._faults.cap("max_counting_rules", now, f"switch {switch.label}")
        if tables.counting_table is not None and _is_outranked(tables):
            self._mirror.send(switch, nicira.DELETE_ALL, now)
        table = tables.counting_table or _spare_table(tables)
        sent_at, sent = self._sent.get(switch, (-math.inf, None))
        if sent == (table, limit) and now - sent_at < RENEWAL * interval:
            return
        if tables.counting_table is None:
            LOG.info("switch %s: adding counting rules, in tables 0 and %d", switch.label, table)
        lease, idle = LEASE * interval, max(IDLE * interval, self._settings.idle_timeout, 10)
        self._sent[switch] = now, (table, limit)
        for message in nicira.counting_rules(table, _seconds(lease), _seconds(idle), limit):
            self._mirror.send(switch, message, now)

    def _limit(self, switch: Switch, tables: Tables) -> int:
        """Return how many rules it may learn. A table that outgrows its budget is not dumped."""
        budget, cap = self._sampler.budget(switch), self._settings.max_counting_rules
        if budget is None:
            return cap
        others = sum(not nicira.is_counting(rule.cookie) for rule in tables.by_key.values())
        return min(cap, math.ceil(budget) - others - nicira.STANDING_RULES)

    def _obstacle(self, switch: Switch, tables: Tables, is_ovs: bool, limit: int) -> str | None:
        if limit < 1:
            return "its budget has no room to read them"
        if not is_ovs:
            return "it is not Open vSwitch"
        if switch in self._refusing:
            return "it refused them"
        if any(map(_matches_our_register, tables.by_key.values())):
            return "its other rules use register 15"
        return None


def _matches_our_register(rule: Rule) -> bool:
    return (
        rule.header.exact(headers.FOREIGN) is not None
        and not wire.is_ours(rule.cookie)
        and not nicira.REGISTER_NAMES.isdisjoint(match.decode(rule.fields))
    )


def _is_outranked(tables: Tables) -> bool:
    """Whether another rule has come into our table, so high that packets could meet it there."""
    sharing = tables.overlapping(headers.Header(), tables.counting_table or 0)
    return any(not rule.only_counts and rule.priority >= nicira.MISS_PRIORITY for rule in sharing)


def _spare_table(tables: Tables) -> int:
    """Return a table with no rules. The highest is the least likely to be wanted later."""
    used = {rule.table for rule in tables.by_key.values() if not nicira.is_counting(rule.cookie)}
    return max(set(range(1, _HIGHEST_TABLE + 1)) - used, default=_HIGHEST_TABLE)


def _seconds(timeout: float) -> int:
    return min(math.ceil(timeout), 65_000)
