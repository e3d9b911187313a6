"""One epoch's requests by cookie, and the matching of replies to the hops that they are for."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ryu_flowsampler.base.arrays import Flags, Ints
from ryu_flowsampler.model.flows import FlowTable
from ryu_flowsampler.openflow import cookies, stats, wire

# A masked request is tried against every rule. For so many rules that costs Open vSwitch as much as
# one more request by exact cookie.
RULES_A_REQUEST = 700
STALE_RULE_SECONDS = 5.0


class Batch:
    """The requests for some hops. A request's xid is `base` plus its number here."""

    def __init__(
        self, base: int, planned: Ints, audits: Ints, flows: FlowTable, dump: bool, now: float
    ) -> None:
        hops = flows.hops
        self._base, self._flows, self.asked = base, flows, now
        hop = self._hop = np.sort(np.concatenate([planned, audits]))
        self._switch, self._cookie = hops.switch[hop], hops.cookie[hop]
        # By switch: the entries of the latest replies that did not fit their request's cookie.
        self.unasked: dict[int, int] = {}
        self._dump = dump
        self._found = np.zeros(len(hop), bool)
        self._filter: tuple[ArrayLike, ArrayLike]
        if dump:
            self.asked_of, self._request = np.unique(self._switch, return_inverse=True)
            self._filter = np.uint64(wire.FLOW_COOKIE), np.uint64(wire.FLOW_COOKIE_MASK)
        else:
            self._group(hops.count_by_switch(0))
        self.pending = len(self.asked_of)
        # Which requests only audits wanted, and which have had their whole reply.
        self.extra, self._done = np.ones(self.pending, bool), np.zeros(self.pending, bool)
        self.extra[self._request[np.searchsorted(hop, planned)]] = False
        keys = _key(self._request, self._cookie, hops.digest[hop])
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]

    def _group(self, rules: Ints) -> None:
        """Give the hops of a bank, or of the shared cookie, one request, and each other its own."""
        switch, cookie, own = self._switch.astype(np.int64), self._cookie, cookies.BANKS
        banked, bank = cookies.banks(cookie)
        group = np.where(banked | (cookie == np.uint64(cookies.SHARED)), bank, own)
        group += switch * (own + 1)
        masked = banked & (np.bincount(group)[group] > 1 + rules[switch] / RULES_A_REQUEST)
        alone = ~masked & (cookie != np.uint64(cookies.SHARED))
        group[alone] = switch[alone] * (own + 1) + own
        # numpy sorts 16-bit keys by radix, which is several times faster than for wider ones.
        order = np.argsort(group.astype(np.min_scalar_type(group.max())), kind="stable")
        opens = (np.diff(group[order], prepend=-1) != 0) | alone[order]
        first, self._request = np.flatnonzero(opens), np.empty_like(order)
        self._request[order] = np.cumsum(opens) - 1
        joined = np.bitwise_or.reduceat(cookie[order], first)
        mask = np.where(masked[order[first]], cookies.mask_for(joined), np.uint64(wire.ALL_ONES))
        self.asked_of, self._filter = switch[order[first]], (joined & mask, mask)

    def requests(self) -> bytearray:
        """Return the requests, in the order of the switches that they are for."""
        serials = (self._base + np.arange(len(self.asked_of))) & wire.SERIAL_MASK
        return stats.requests(wire.TAG_READ << 24 | serials, *self._filter)

    def refused(self, switch: int, xid: int) -> Ints | None:
        """Close a request that was refused, and return its hops, if it is one of these."""
        at = (xid - self._base) & wire.SERIAL_MASK
        if at >= len(self._done) or self.asked_of[at] != switch or self._done[at]:
            return None
        self._done[at], self.pending = True, self.pending - 1
        return self._hop[self._unchanged(np.flatnonzero(self._request == at))]

    def match(
        self, replies: stats.Replies, entries: stats.Entries
    ) -> tuple[Flags, Ints, Ints, Ints]:
        """Return the awaited replies, the hops read, their entries, and the hops not found."""
        request = (replies.xid - self._base) & wire.SERIAL_MASK
        awaited = request < len(self._done)
        request[~awaited] = 0
        awaited &= (self.asked_of[request] == replies.switch) & ~self._done[request]
        mine = np.flatnonzero(awaited[entries.reply])
        keys = _key(request[entries.reply[mine]], entries.cookie[mine], entries.digest[mine])
        # Keys are found far faster in ascending order.
        order = np.argsort(keys)
        at = np.minimum(np.searchsorted(self._keys, keys[order]), len(self._keys) - 1)
        hit = self._keys[at] == keys[order]
        self._note_unasked(
            request[entries.reply[mine[order[~hit]]]], entries.cookie[mine[order[~hit]]]
        )
        # A slot that was given out again may still hold its old rule, on a switch that is slow.
        hops, held = self._flows.hops, self._hop[self._by_key[at]]
        older = entries.duration[mine[order]] > self.asked - hops.born[held] + STALE_RULE_SECONDS
        hit &= ~(older & (hops.reads[held] == 0) & cookies.banks(hops.cookie[held])[0])
        # Placing each entry at its hop drops repeats, and puts them in the order of the hops.
        entry = np.full(len(self._hop), -1)
        entry[self._by_key[at[hit]]] = mine[order[hit]]
        read = np.flatnonzero((entry >= 0) & ~self._found)
        self._found[read] = True

        closed = np.zeros(len(self._done), bool)
        closed[request[awaited & replies.last]] = True
        self._done |= closed
        self.pending -= int(closed.sum())
        missing = self._unchanged(np.flatnonzero(closed[self._request] & ~self._found))
        read = self._unchanged(read)
        return awaited, self._hop[read], entry[read], self._hop[missing]

    def _note_unasked(self, request: Ints, cookie: np.ndarray) -> None:
        wanted, mask = (np.broadcast_to(each, len(self._done))[request] for each in self._filter)
        switch, count = np.unique(
            self.asked_of[request[(cookie ^ wanted) & mask != 0]], return_counts=True
        )
        self.unasked = {} if self._dump else dict(zip(switch.tolist(), count.tolist()))

    def _unchanged(self, at: Ints) -> Ints:
        # Rows and slots are reused, so by the time of a late reply they may be another flow's.
        hop, hops = self._hop[at], self._flows.hops
        same = (hops.cookie[hop] == self._cookie[at]) & (hops.switch[hop] == self._switch[at])
        return at[same & (self._flows.routed_at[hops.flow[hop]] <= self.asked)]


def _key(request: Ints, cookie: np.ndarray, digest: np.ndarray) -> np.ndarray:
    within = np.where(cookie == np.uint64(cookies.SHARED), digest, cookie)
    return request.astype(np.uint64) * stats.SPREAD + within
