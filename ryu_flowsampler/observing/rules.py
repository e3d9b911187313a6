"""Our copy of each switch's rules."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ryu_flowsampler.matrix.totals import Counts
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.observing.classifier import Classifier
from ryu_flowsampler.observing.headers import Header
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.openflow.orders import Program, Verb

if TYPE_CHECKING:
    from ryu_flowsampler.observing.hops import Observed

NOTHING: Counts = (0, 0)

# What makes a rule the same rule: its table, priority and match.
Key = tuple[int, int, Header]


class Entry:
    """One installation of a rule, from when its counters were zero until it is removed."""

    __slots__ = (
        "base", "born_at", "changed_at", "cookie", "deleted", "fields", "final", "flow", "gone_at",
        "hard_timeout", "header", "idle_timeout", "inherited", "learned_at", "moved_at", "ordered",
        "priority", "program", "seen", "seen_at", "switch", "table",
    )  # fmt: skip

    def __init__(self, switch: Switch, key: Key, fields: bytes, now: float) -> None:
        self.switch, self.fields = switch, fields
        self.table, self.priority, self.header = key
        self.cookie = self.idle_timeout = self.hard_timeout = 0
        self.program = Program()
        # An app in this process added it, so we expect to hear of changes as they are made.
        self.ordered = False
        self.learned_at = self.born_at = self.changed_at = now
        self.gone_at: float | None = None
        # An app removed it at `gone_at`. Otherwise that is only when it was found to be gone.
        self.deleted = False
        # Its counts when they were last seen, when they were last seen to have grown, and whether
        # they are its last word.
        self.seen, self.seen_at = NOTHING, now
        self.moved_at = -math.inf
        self.final = False
        # What it has counted beyond `base` is owed to the matrix, and `inherited` of that is from
        # before our time. None: the same packets may have been counted at another rule.
        self.base: Counts | None = NOTHING
        self.inherited = NOTHING
        self.flow: Observed | None = None

    @property
    def key(self) -> Key:
        return self.table, self.priority, self.header

    @property
    def reports(self) -> bool:
        return wire.PORT_CONTROLLER in self.program.targets(Verb.OUTPUT)

    @property
    def rewrites(self) -> bool:
        return any(each.verb < Verb.GROUP for each in self.program.applied + self.program.written)


class Rules:
    """One switch's."""

    def __init__(self, now: float) -> None:
        self.first_met_at = now
        # It has been dumped, so a rule that is not here was not there then.
        self.complete = False
        # An app in this process gives it rules. Otherwise they all come unseen.
        self.served_here = False
        self.removed_at = -math.inf
        self.by_key: dict[Key, Entry] = {}
        self.by_cookie: dict[int, dict[Entry, None]] = {}
        # How many of them change packets, and how many send to the controller.
        self.rewriting = self.reporting = 0
        self._tables: dict[int, Classifier[Entry]] = {}

    def add(self, entry: Entry) -> None:
        self.by_key[entry.key] = entry
        self.by_cookie.setdefault(entry.cookie, {})[entry] = None
        self._tables.setdefault(entry.table, Classifier()).add(entry.header, entry)
        self.rewriting += entry.rewrites
        self.reporting += entry.reports

    def remove(self, entry: Entry) -> None:
        del self.by_key[entry.key], self.by_cookie[entry.cookie][entry]
        if not self.by_cookie[entry.cookie]:
            del self.by_cookie[entry.cookie]
        self._tables[entry.table].remove(entry.header, entry)
        self.rewriting -= entry.rewrites
        self.reporting -= entry.reports

    def overlapping(self, header: Header, table: int = wire.ALL_TABLES) -> list[Entry]:
        return [entry for each in self._chosen(table) for entry in each.overlapping(header)]

    def within(self, header: Header, table: int = wire.ALL_TABLES) -> list[Entry]:
        """Return the rules that a request or a flow-mod with this match would select."""
        return [entry for each in self._chosen(table) for entry in each.within(header)]

    def _chosen(self, table: int) -> list[Classifier[Entry]]:
        if table == wire.ALL_TABLES:
            return list(self._tables.values())
        return [self._tables[table]] if table in self._tables else []
