"""Takes back packets that Open vSwitch credits to a rule that never forwarded them.

It caches the decision to send a flow to the controller, and later credits the cache's packets to
whichever rule matches by then. So a burst that the controller carried is counted again by the rule
that it caused. Those packets are missing from the table-miss rule's counter, which says how many
they were. On a switch without this habit none is missing, and nothing is taken back.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ryu_flowsampler.forwarding.rules import Route
from ryu_flowsampler.matrix.totals import Counts
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.openflow.messages import Rule
from ryu_flowsampler.sampling.flows import PACKETS
from ryu_flowsampler.sampling.reads import Reads, Rules
from ryu_flowsampler.sampling.tracker import Tracker, counts_of

# A little over the longest step of the switch's counters.
SETTLE_SECONDS = 0.6


@dataclass
class _Suspect:
    """A flow's packets that missed at one switch, around the time its rule went in."""

    size: int = 0
    packets: int = 0
    at: float = 0.0
    # What its rule holds, if that has been read.
    held: Counts | None = None

    def claims(self) -> tuple[float, float, float]:
        """Return the packets that may have been credited to its rule, the surest first.

        The surest are all that a rule holds, if it holds no more than missed. The least likely is
        a burst's first packet, unless the cache has outlived the flow's previous rule.
        """
        if self.held is not None and self.held[PACKETS] < self.packets:
            return self.held[PACKETS], 0, 0
        return 0, self.packets - 1, 1


@dataclass
class _Account:
    suspects: dict[Route, _Suspect] = field(default_factory=dict)
    due: float = 0.0


class Overcounts:
    def __init__(self, tracker: Tracker, reads: Reads) -> None:
        self._tracker, self._reads = tracker, reads
        self._accounts: dict[Switch, _Account] = {}
        # The part of each table-miss rule's shortfall that has been dealt with.
        self._explained: dict[Switch, float] = {}

    def forget(self, switch: Switch) -> None:
        self._accounts.pop(switch, None)
        self._explained.pop(switch, None)

    def missed(self, flow: Route, switch: Switch, size: int, now: float) -> None:
        account = self._accounts.get(switch)
        if account is None:
            account = self._accounts[switch] = _Account(due=now + SETTLE_SECONDS)
        suspect = account.suspects.setdefault(flow, _Suspect())
        suspect.size, suspect.packets, suspect.at = suspect.size + size, suspect.packets + 1, now

    def tick(self, now: float) -> None:
        for switch, account in list(self._accounts.items()):
            if now < account.due:
                continue
            settled = {
                flow: suspect
                for flow, suspect in account.suspects.items()
                if now - suspect.at >= SETTLE_SECONDS
            }
            for flow in settled:
                del account.suspects[flow]
            if account.suspects:
                account.due = now + SETTLE_SECONDS / 3
            else:
                del self._accounts[switch]
            # A lone packet is worth a read only at the last hop, whose count is the total.
            wanted = {
                f: each for f, each in settled.items() if each.packets > 1 or switch is f.path[-1]
            }
            if switch.ready:
                self._ask(switch, wanted, now)

    def _ask(self, switch: Switch, settled: dict[Route, _Suspect], now: float) -> None:
        def bound(suspect: _Suspect, rules: list[Rule] | None, now: float) -> None:
            suspect.held = counts_of(rules[0]) if rules else None

        def share(rules: list[Rule] | None, now: float) -> None:
            if rules and counts_of(rules[0]):
                self._share(switch, settled, switch.missed - rules[0].packets)

        # Between several flows, what each rule holds helps to say which was credited.
        several = len(settled) > 1 or switch in self._accounts
        reads: dict[int, Rules] = {
            route.cookie: partial(bound, suspect) for route, suspect in settled.items() if several
        }
        reads[wire.MISS_COOKIE] = share
        if settled and self._tracker.sampler.scheduler.afford(switch.index, len(reads)):
            for cookie, then in reads.items():
                query = wire.flow_stats_query(cookie, wire.ALL_ONES)
                self._reads.query(switch, query, then, now, extra=True)

    def _share(self, switch: Switch, settled: dict[Route, _Suspect], shortfall: int) -> None:
        # Packet-ins that never reached us lower the shortfall, and must not hide later ones.
        left = max(shortfall - self._explained.get(switch, 0.0), 0.0)
        claims = np.array([each.claims() for each in settled.values()], float).T
        if switch in self._accounts:
            claims = claims[:-1]  # What is left is more likely to be a later burst's.
        taken = np.zeros(len(settled))
        for claim in claims:
            granted = claim * min(left / max(claim.sum(), 1), 1)
            taken, left = taken + granted, left - granted.sum()
        self._explained[switch] = shortfall - left
        for (route, suspect), packets in zip(settled.items(), np.rint(taken).tolist()):
            if packets:
                whole = suspect.held is not None and suspect.held[PACKETS] == packets
                counts = (
                    suspect.held if whole else (packets * suspect.size / suspect.packets, packets)
                )
                self._tracker.discount(route, switch, np.array(counts, float))
