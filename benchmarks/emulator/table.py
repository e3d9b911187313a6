"""A switch's rules, and the flows that advance their counters.

No packet of an established flow is ever moved. A flow and the rules on its path count at one rate
from one instant, so any count is a product, worked out when somebody asks.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from emulator import wire
from emulator.ledger import Ledger


@dataclass(frozen=True)
class Host:
    mac: bytes
    ip: bytes
    dpid: int
    port: int


class Counter:
    """Packets of one size: a whole number so far, and more at a steady rate."""

    __slots__ = ("packets", "rate", "since", "size")

    def __init__(self, size: int) -> None:
        self.packets = 0
        self.rate = 0.0
        self.since = 0.0
        self.size = size

    def count(self, now: float) -> int:
        return self.packets + int(self.rate * (now - self.since))

    def set_rate(self, rate: float, now: float) -> None:
        self.packets = self.count(now)
        self.rate = rate
        self.since = now


class Flow(Counter):
    """Counts what reached `dst`. `path` is empty unless rules lead all the way there."""

    __slots__ = ("src", "dst", "demand", "rules", "path")

    def __init__(self, src: Host, dst: Host, demand: float, size: int) -> None:
        super().__init__(size)
        self.src = src
        self.dst = dst
        self.demand = demand
        self.rules: list[Rule] = []
        self.path: list[Rule] = []

    def follow(self, path: list[Rule], now: float) -> None:
        for rule in self.path:
            rule.set_rate(0.0, now)
            rule.table.stale.add(rule)
        for rule in path:
            rule.set_rate(self.demand, now)
            rule.table.stale.add(rule)
        self.set_rate(self.demand if path else 0.0, now)
        self.path = path

    def rule_at(self, table: Table, in_port: int) -> Rule | None:
        best = None
        for rule in self.rules:
            if rule.table is not table or rule.in_port not in (None, in_port):
                continue
            if best is None or rule.priority > best.priority:
                best = rule
        return best

    def frame(self) -> bytes:
        return wire.udp(self.src.mac, self.src.ip, self.dst.mac, self.dst.ip, self.size)


class Rule(Counter):
    """`flow` is None in a rule that sends to the controller, whose counters stay at zero."""

    __slots__ = (
        "table", "row", "flow", "priority", "match", "in_port",
        "cookie", "idle", "flags", "out_port", "added", "tail",
    )  # fmt: skip

    def __init__(
        self, table: Table, flow: Flow | None, priority: int, match: bytes, in_port: int | None
    ) -> None:
        super().__init__(flow.size if flow else 0)
        self.table = table
        self.row = 0
        self.flow = flow
        self.priority = priority
        self.match = match
        self.in_port = in_port
        self.cookie = self.idle = self.flags = self.out_port = 0
        self.added = 0.0
        self.tail = b""  # The padded match and the instructions, as they came.

    def entry(self, now: float) -> bytes:
        age = now - self.added
        packets = self.count(now)
        head = wire.ENTRY.pack(
            48 + len(self.tail), 0, int(age), int(age % 1 * 1e9), self.priority, self.idle, 0,
            self.flags, self.cookie, packets, packets * self.size,
        )  # fmt: skip
        return head + self.tail

    def removed(self, reason: int, now: float) -> bytes:
        age = now - self.added
        packets = self.count(now)
        head = wire.REMOVED.pack(
            self.cookie, self.priority, reason, 0, int(age), int(age % 1 * 1e9), self.idle, 0,
            packets, packets * self.size,
        )  # fmt: skip
        return wire.message(wire.FLOW_REMOVED, 0, head + self.match + bytes(-len(self.match) % 8))


class Table:
    """Rules by priority and match and, as in Open vSwitch, by exact cookie."""

    def __init__(self, dpid: int) -> None:
        self.dpid = dpid
        self.rules: dict[tuple[int, bytes], Rule] = {}
        self.by_cookie: dict[int, list[Rule]] = {}
        self.to_controller: list[Rule] = []
        self.ledger = Ledger()
        # The rules that have changed since they were copied into the ledger.
        self.stale: set[Rule] = set()

    def add(self, rule: Rule) -> None:
        self.rules[rule.priority, rule.match] = rule
        self.by_cookie.setdefault(rule.cookie, []).append(rule)
        (rule.flow.rules if rule.flow else self.to_controller).append(rule)
        rule.row = self.ledger.take_row()
        self.stale.add(rule)

    def remove(self, rule: Rule) -> None:
        del self.rules[rule.priority, rule.match]
        self.by_cookie[rule.cookie].remove(rule)
        (rule.flow.rules if rule.flow else self.to_controller).remove(rule)
        self.ledger.free_row(rule.row)
        self.stale.discard(rule)

    def answer(self, reads: bytes, now: float) -> bytes | None:
        for rule in self.stale:
            reply = wire.part(wire.FLOW_STATS, 0, rule.entry(now))
            state = (rule.packets, rule.rate, rule.since, rule.size, rule.added)
            self.ledger.write(rule.row, reply, *state)
        self.stale.clear()
        return self.ledger.answer(reads, now)

    def select(self, cookie: int, mask: int, match: bytes) -> list[Rule]:
        """Return the rules that have this cookie and at least these match fields."""
        rules: Iterable[Rule]
        if mask == wire.EXACT:
            rules = self.by_cookie.get(cookie, ())
        else:
            rules = (rule for rule in self.rules.values() if not (rule.cookie ^ cookie) & mask)
        wanted = wire.match_fields(match).items()
        return [r for r in rules if not wanted or wanted <= wire.match_fields(r.match).items()]

    def catch(self, frame: bytes) -> Rule | None:
        """Return the rule that sends this frame to the controller."""
        present = {wire.ETH_DST: frame[:6], wire.ETH_SRC: frame[6:12], wire.ETH_TYPE: frame[12:14]}
        best = None
        for rule in self.to_controller:
            matches = wire.match_fields(rule.match).items() <= present.items()
            if matches and (best is None or rule.priority > best.priority):
                best = rule
        return best
