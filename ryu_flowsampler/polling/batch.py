"""One epoch's requests by cookie, and the matching of replies to the hops that they are for."""

from __future__ import annotations

import numpy as np

from ryu_flowsampler.base.arrays import Flags, Ints
from ryu_flowsampler.model.flows import HopTable
from ryu_flowsampler.openflow import stats, wire

# Multiplying by this odd number spreads small numbers over all 64 bits.
_SPREAD = np.uint64(0x9E3779B97F4A7C15)


class Batch:
    """The requests for some hops. A request's xid is `base` plus its number here."""

    def __init__(
        self, base: int, planned: Ints, audits: Ints, hops: HopTable, dump: bool, now: float
    ) -> None:
        self._base, self._hops, self.asked = base, hops, now
        hop = self._hop = np.sort(np.concatenate([planned, audits]))
        self._switch, self._cookie = hops.switch[hop], hops.cookie[hop]
        self._found = np.zeros(len(hop), bool)
        if dump:
            self.asked_of, self._request = np.unique(self._switch, return_inverse=True)
            self._filter = np.uint64(wire.FLOW_COOKIE), np.uint64(wire.FLOW_COOKIE_MASK)
        else:
            # A first hop's rule is longer, and replies of one length are cut out together.
            keys = 2 * self._switch + (hops.flow[hop - 1] != hops.flow[hop])
            # numpy sorts 16-bit keys by radix, which is several times faster than for wider ones.
            order = np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
            self.asked_of, self._request = self._switch[order], np.empty_like(order)
            self._request[order] = np.arange(len(hop))
            self._filter = self._cookie[order], np.uint64(wire.ALL_ONES)
        self.pending = len(self.asked_of)
        # Which requests only audits wanted, and which have had their whole reply.
        self.extra, self._done = np.zeros((2, self.pending), bool)
        self.extra[self._request[np.searchsorted(hop, audits)]] = True
        keys = _key(self._request, self._cookie)
        self._by_key = np.argsort(keys)
        self._keys = keys[self._by_key]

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
        keys = _key(request[entries.reply[mine]], entries.cookie[mine])
        # Keys are found far faster in ascending order.
        order = np.argsort(keys)
        at = np.minimum(np.searchsorted(self._keys, keys[order]), len(self._keys) - 1)
        hit = self._keys[at] == keys[order]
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

    def _unchanged(self, at: Ints) -> Ints:
        # Rows are reused, so by the time of a late reply a row may be another rule's.
        hop, hops = self._hop[at], self._hops
        return at[(hops.cookie[hop] == self._cookie[at]) & (hops.switch[hop] == self._switch[at])]


def _key(request: Ints, cookie: np.ndarray) -> np.ndarray:
    return request.astype(np.uint64) * _SPREAD + cookie
