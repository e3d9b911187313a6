"""Takes back packets that Open vSwitch credits to a rule that never forwarded them.

The cause is told in forwarding/overcounts.py. Here the table-miss rule is another app's, and sends
us our probes too, so its counter may also lag by whatever it has sent in the last moment.

The same habit works the other way when an app deletes a rule under traffic: the rule's last packets
are credited to the table-miss rule. They are given back to the flows that then begin to miss.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ryu_flowsampler.arrays import Floats
from ryu_flowsampler.forwarding.overcounts import SETTLE_SECONDS
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.observing.asking import Asker
from ryu_flowsampler.observing.headers import Header
from ryu_flowsampler.observing.names import Names
from ryu_flowsampler.observing.rules import Entry, Rules
from ryu_flowsampler.observing.walking import Walk
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.sampling.flows import BYTES, PACKETS
from ryu_flowsampler.sampling.tracker import Tracker

PATIENCE_SECONDS = 2.0
# Kinds of packet remembered for one switch.
MAX_SUSPECTS = 1000
# Packets whose sizes differ by less cannot be told apart by their sums.
_DISTINCT_BYTES = 20


@dataclass
class _Account:
    # The table-miss rule, and what it has sent us less what has been accounted for.
    rule: Entry | None = None
    sent: Floats = field(default_factory=lambda: np.zeros(2))
    recent: deque[tuple[float, int]] = field(default_factory=deque)
    # For each kind of packet that has missed: bytes, packets, and the latest time.
    suspects: dict[Header, tuple[int, int, float]] = field(default_factory=dict)


class Overcounts:
    def __init__(
        self, tracker: Tracker, rules: Mapping[Switch, Rules], names: Names, asker: Asker
    ) -> None:
        self._tracker, self._rules, self._names, self._asker = tracker, rules, names, asker
        self._accounts: dict[Switch, _Account] = defaultdict(_Account)
        self._due: dict[Switch, float] = {}
        self._sighted: dict[Switch, float] = {}

    def forget(self, switch: Switch) -> None:
        for each in (self._accounts, self._due, self._sighted):
            each.pop(switch, None)

    def table_missed(self, switch: Switch, size: int, now: float) -> None:
        account = self._accounts[switch]
        account.sent += size, 1
        account.recent.append((now, size))
        while account.recent[0][0] < now - SETTLE_SECONDS:
            account.recent.popleft()

    def suspect(self, switch: Switch, header: Header, size: int, now: float, last: bool) -> None:
        """Note a packet that has missed, and whether that was at its destination's switch."""
        account = self._accounts[switch]
        total, count, _ = account.suspects.get(header, (0, 0, now))
        if count or len(account.suspects) < MAX_SUSPECTS:
            account.suspects[header] = total + size, count + 1, now
        # A lone packet is worth a read only at the last hop, whose count is the total. Where the
        # rules come from outside, nothing can be done before the next dump.
        cut_off = now - self._rules[switch].removed_at < SETTLE_SECONDS
        if (count or last or cut_off) and self._rules[switch].served_here:
            self._due.setdefault(switch, now + 1.2 * SETTLE_SECONDS)

    def rule_changed(self, entry: Entry) -> None:
        if _is_table_miss(entry) and entry.ordered and entry.gone_at is None:
            self._open(entry)

    def rule_sighted(self, entry: Entry, asked: float) -> None:
        if _is_table_miss(entry):
            self._open(entry)
            account = self._accounts[entry.switch]
            if asked <= entry.switch.changed_at:
                account.sent = np.array(entry.seen, float)
            self._sighted[entry.switch] = entry.seen_at

    def tick(self, now: float) -> None:
        for switch, seen_at in self._sighted.items():
            self._balance(switch, self._accounts[switch], seen_at)
        self._sighted.clear()
        for switch in [each for each, due in self._due.items() if due <= now]:
            del self._due[switch]
            account = self._accounts[switch]
            if account.rule is None:
                account.suspects.clear()
                continue
            # An empty match would fit every rule.
            query = wire.flow_stats_query(table=account.rule.table, out_port=wire.PORT_CONTROLLER)
            self._asker.look_up(switch, query, self._rules[switch].reporting, now)

    def _open(self, rule: Entry) -> None:
        account = self._accounts[rule.switch]
        if account.rule is not None and account.rule is not rule:
            account.sent = np.array(rule.seen, float)
        account.rule = rule

    def _balance(self, switch: Switch, account: _Account, now: float) -> None:
        assert account.rule is not None
        ages = [now - latest for _, _, latest in account.suspects.values()]
        if ages and min(ages) < SETTLE_SECONDS <= max(ages) < PATIENCE_SECONDS:
            # Part of the shortfall may be of packets that are still missing.
            self._due[switch] = now + 1.2 * SETTLE_SECONDS - min(ages)
            return
        missed: dict[Entry, Floats] = defaultdict(lambda: np.zeros(2))
        for header, (size, count, latest) in list(account.suspects.items()):
            if now - latest >= SETTLE_SECONDS:
                del account.suspects[header]
                for entry in self._rule_for(switch, header):
                    missed[entry] += size, count
        recent = [size for time, size in account.recent if time > now - SETTLE_SECONDS]
        short = account.sent - account.rule.seen
        if missed:
            left = _credited(short, recent, sum(missed.values(), np.zeros(2)))
            removed = now - self._rules[switch].removed_at < 2 * PATIENCE_SECONDS
            account.sent -= self._share(missed, left if removed else max(left, 0))
        if any(self._rule_for(switch, header) for header in account.suspects):
            self._due.setdefault(switch, now + SETTLE_SECONDS)
        elif not account.suspects and not recent:
            # Whatever is left has another cause, such as packet-ins that never reached us.
            account.sent = np.array(account.rule.seen, float)

    def _rule_for(self, switch: Switch, header: Header) -> list[Entry]:
        """Return the rule that now sends these packets on from the switch, if there is one."""
        walk = Walk(self._rules, self._names)
        walk.from_table(switch, header)
        onward = [b for b in walk.branches if b.goes_on or b.steps[-1].switch is not switch]
        here = [s.entry for b in onward[:1] for s in b.steps if s.entry and s.switch is switch]
        return [entry for entry in here if entry.flow][:1] or here[-1:]

    def _share(self, missed: dict[Entry, Floats], packets: float) -> Floats:
        counts = np.array([each[PACKETS] for each in missed.values()])
        taken, packets = counts * min(packets, 0) / counts.sum(), max(packets, 0)
        # A burst's first packet fills the cache, and is the last to be suspected.
        for claims in (counts - 1, np.ones(len(counts))):
            granted = claims * min(packets / max(claims.sum(), 1), 1)
            taken, packets = taken + granted, packets - granted.sum()
        # Rounding the running sum keeps the total whole.
        taken = np.diff(np.rint(np.cumsum(taken)), prepend=0)
        total = np.zeros(2)
        for (entry, sums), count in zip(missed.items(), taken.tolist()):
            excess = sums * count / sums[PACKETS]
            total += excess
            if entry.flow is not None and entry not in entry.flow.unaligned:
                self._tracker.discount(entry.flow, entry.switch, excess)
            elif entry.base is not None and count:
                entry.base = tuple((entry.base + excess).tolist())
        return total


def _is_table_miss(entry: Entry) -> bool:
    return entry.priority == 0 and not entry.header.mask and entry.reports


def _credited(short: Floats, recent: list[int], suspected: Floats) -> float:
    """Return how many of the packets that a counter lacks are not merely late; below 0, spare."""
    most = float(short[PACKETS])
    least = most - len(recent)
    if recent:
        late, size = sum(recent) / len(recent), suspected[BYTES] / suspected[PACKETS]
        if abs(size - late) > _DISTINCT_BYTES:
            return float(np.clip((short[BYTES] - most * late) / (size - late), least, most))
    return float(np.clip(0, least, most))
