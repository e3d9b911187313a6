"""Finds the packets that Open vSwitch credits to a rule that never forwarded them.

It caches the decision to send a flow to the controller, and later credits the cache's packets to
whichever rule matches by then. So a burst that the controller forwarded is counted again by the
rule that it caused. Those packets are missing from the table-miss rule's counter, which tells how
many they were. On a switch without this habit none is missing, and nothing is taken back.

The habit also works the other way. When a rule is deleted under traffic, its last packets are
credited to the table-miss rule, and they are given back to the flows that then begin to miss.
"""

from __future__ import annotations

import math
from collections import defaultdict, deque
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ryu_flowsampler.base.arrays import Floats
from ryu_flowsampler.model.flows import BYTES, PACKETS, Counts
from ryu_flowsampler.model.network import NetworkListener
from ryu_flowsampler.model.steps import FAST_STEP
from ryu_flowsampler.model.switches import Switch

# A burst has been credited to one rule or another after a little over a step of the counters.
SETTLE_SECONDS = 1.2 * FAST_STEP
# A switch's oldest burst waits at most this long for its later ones to settle.
TIMEOUT_SECONDS = 2.0
MAX_BURSTS = 1000
# Packets whose sizes differ by less than this cannot be told apart by their sums.
_DISTINCT_BYTES = 20


@dataclass
class Burst:
    """Packets of one kind that have missed at one switch."""

    size: int = 0
    packets: int = 0
    latest: float = 0.0
    # Whether a rule has taken such packets over, and what that rule has counted if it was read.
    has_rule: bool = False
    counted: Counts | None = None
    # The rule's duration at that reading.
    counted_after: float = 0.0
    # After a second reading: the first one's packets and duration, and the rate between the two.
    first: tuple[float, float, float] | None = None

    def read(self, counts: Counts, duration: float) -> None:
        """Take a reading of its rule. A second one shows what the rule has really forwarded."""
        span = duration - self.counted_after
        if self.counted is None or span <= SETTLE_SECONDS:
            self.counted, self.counted_after = counts, duration
            return
        rate = (counts[PACKETS] - self.counted[PACKETS]) / span
        self.first = self.counted[PACKETS], self.counted_after, rate
        # A burst is mostly credited whole or not at all, and the first reading may have lagged.
        if (
            rate
            and self.counted[PACKETS] - rate * (self.counted_after - 0.7 * FAST_STEP)
            < self.packets / 2
        ):
            self.counted = 0, 0
        self.counted_after = math.inf

    def claims(self) -> tuple[float, float, float]:
        """Return the packets that may have been credited to its rule, the likeliest first.

        A rule that has counted fewer packets than missed has surely counted only those. A burst's
        first packet is the least likely, since that one fills the cache.
        """
        if self.counted is not None and self.counted[PACKETS] < self.packets:
            return self.counted[PACKETS], 0, 0
        return 0, self.packets - 1, 1


@dataclass
class _Account:
    """What one switch's table-miss rule has sent us, less what has been accounted for."""

    size: float = 0
    packets: float = 0
    recent: deque[tuple[float, int]] = field(default_factory=deque)
    bursts: dict[Any, Burst] = field(default_factory=dict)


class Overcounts(NetworkListener):
    """Sets each table-miss rule's counter against its packet-ins. A source names the bursts."""

    def __init__(self) -> None:
        self._accounts: dict[Switch, _Account] = defaultdict(_Account)
        self._due: dict[Switch, float] = {}

    def switch_disconnected(self, switch: Switch, alive_at: float, now: float) -> None:
        self._accounts.pop(switch, None)
        self._due.pop(switch, None)

    def switch_forgotten(self, switch: Switch, now: float) -> None:
        self._accounts.pop(switch, None)

    def table_restored(self, switch: Switch, now: float) -> None:
        self._accounts.pop(switch, None)

    def start_from(self, switch: Switch, counter: Counts) -> None:
        """Take the table-miss rule's counter to hold all that it has sent so far."""
        self._accounts[switch].size, self._accounts[switch].packets = counter

    def table_miss(self, switch: Switch, size: int, now: float) -> None:
        account = self._accounts[switch]
        account.size, account.packets = account.size + size, account.packets + 1
        account.recent.append((now, size))
        while account.recent[0][0] < now - SETTLE_SECONDS:
            account.recent.popleft()

    def bursts(self, switch: Switch) -> dict[Any, Burst]:
        return self._accounts[switch].bursts

    def add(self, switch: Switch, key: Hashable, size: int, packets: int, now: float) -> Burst:
        """Add missed packets to the burst with this key, and return that burst."""
        bursts = self.bursts(switch)
        if key not in bursts and len(bursts) >= MAX_BURSTS:
            del bursts[next(iter(bursts))]
        burst = bursts.setdefault(key, Burst())
        burst.size, burst.packets = burst.size + size, burst.packets + packets
        burst.latest = max(burst.latest, now)
        return burst

    def want_read(self, switch: Switch, now: float, wait: float = 1.2 * SETTLE_SECONDS) -> None:
        self._due.setdefault(switch, now + wait)

    def take_due(self, now: float) -> list[Switch]:
        """Return the switches whose table-miss rules should be read now."""
        due = [switch for switch, time in self._due.items() if time <= now]
        for switch in due:
            del self._due[switch]
        return due

    def expire(self, before: float) -> None:
        for account in self._accounts.values():
            account.bursts = {k: each for k, each in account.bursts.items() if each.latest > before}

    def balance(
        self, switch: Switch, counter: Counts, now: float, *, after_removal: bool = False
    ) -> list[tuple[Any, Floats]]:
        """Take a reading of the table-miss rule, and return what to take back from which burst."""
        account = self._accounts[switch]
        ages = [now - burst.latest for burst in account.bursts.values()]
        if ages and min(ages) < SETTLE_SECONDS <= max(ages) < TIMEOUT_SECONDS:
            # Part of the shortfall may be of packets that are still missing.
            self._due[switch] = now + 1.2 * SETTLE_SECONDS - min(ages)
            return []
        old = [key for key, age in zip(account.bursts, ages) if age >= SETTLE_SECONDS]
        settled = {key: burst for key in old if (burst := account.bursts.pop(key)).has_rule}
        recent = [size for time, size in account.recent if time > now - SETTLE_SECONDS]
        taken = []
        if settled:
            bursts = list(settled.values())
            shortfall = account.size - counter[BYTES], account.packets - counter[PACKETS]
            packets = _credited_elsewhere(shortfall, recent, bursts)
            taken = _share(bursts, packets if after_removal else max(packets, 0))
            account.size, account.packets = (account.size, account.packets) - np.sum(taken, axis=0)
        if any(burst.has_rule for burst in account.bursts.values()):
            self.want_read(switch, now)
        elif not account.bursts and not recent:
            # Whatever is left has another cause, such as packet-ins that never reached us.
            self.start_from(switch, counter)
        return [(key, counts) for key, counts in zip(settled, taken) if counts[PACKETS]]


def _credited_elsewhere(shortfall: Counts, recent: list[int], bursts: list[Burst]) -> float:
    """Return how many packets of the shortfall are not merely late. A surplus is below zero."""
    most, least = shortfall[PACKETS], shortfall[PACKETS] - len(recent)
    if recent:
        late = sum(recent) / len(recent)
        size = sum(each.size for each in bursts) / sum(each.packets for each in bursts)
        if abs(size - late) > _DISTINCT_BYTES:
            return float(np.clip((shortfall[BYTES] - most * late) / (size - late), least, most))
    return float(np.clip(0, least, most))


def _share(bursts: list[Burst], packets: float) -> list[Floats]:
    taken = _by_rate(bursts, packets) if packets > 0 else None
    if taken is None:
        taken = _by_claims(bursts, packets)
    # Rounding the running sum keeps the total whole.
    taken = np.diff(np.rint(np.cumsum(taken)), prepend=0)
    missed = sum(each.size for each in bursts), sum(each.packets for each in bursts)
    return [_counts(each, count, missed) for each, count in zip(bursts, taken.tolist())]


def _counts(burst: Burst, packets: float, missed: Counts) -> Floats:
    """Return the bytes and packets to take back. Those beyond its own were the other bursts'."""
    if burst.counted is not None and burst.counted[PACKETS] == packets:
        return np.array(burst.counted, float)
    own = min(packets, burst.packets)
    their_size = (missed[BYTES] - burst.size) / max(missed[PACKETS] - burst.packets, 1)
    return np.array([own * burst.size / burst.packets + (packets - own) * their_size, packets])


def _by_claims(bursts: list[Burst], packets: float) -> Floats:
    sizes = np.array([each.packets for each in bursts])
    taken, packets = sizes * min(packets, 0) / sizes.sum(), max(packets, 0)
    for claims in np.array([each.claims() for each in bursts], float).T:
        granted = claims * min(packets / max(claims.sum(), 1), 1)
        taken, packets = taken + granted, packets - granted.sum()
    return taken


def _by_rate(bursts: list[Burst], packets: float) -> Floats | None:
    """Return what each rule had counted beyond its own rate, if that can add up to `packets`.

    One switch's counters all lag alike, so the sum shows by how much. One cache entry can hold all
    that misses at a port, so a rule may be credited with more than its own burst.
    """
    if any(each.first is None for each in bursts):
        return None
    counted, duration, rate = np.array([each.first for each in bursts], float).T
    lag = np.clip((packets - (counted - rate * duration).sum()) / max(rate.sum(), 1), 0, None)
    forwarded = rate * np.maximum(duration - lag, 0)
    best = np.clip(counted - forwarded, 0, sum(each.packets for each in bursts))
    return best if abs(best.sum() - packets) < 1 else None
