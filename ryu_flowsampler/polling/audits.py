"""Reads beyond the policy's own, where its choices leave loss unseen.

A policy may read a flow at one switch for a long time. Then nothing shows what the links after it
lose. An audit reads one flow on both sides of such a link, or reads a drifting flow at its last
hop. Audits are paid for out of a small share of the policy's reads, in all and at each switch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.estimate.loss import LEAST_PACKETS, LinkLoss
from ryu_flowsampler.model.flows import NO_LINK, PACKETS, FlowTable

SHARE = 0.08
STALE_EPOCHS = 12
MOST_AN_EPOCH = 1000


class Audits:
    """Chooses each epoch's audits, and keeps the credit that pays for them."""

    def __init__(self, flows: FlowTable, loss: LinkLoss, epoch: float) -> None:
        self._flows, self._hops, self._loss = flows, flows.hops, loss
        self._stale_seconds = STALE_EPOCHS * epoch
        self._credit = 0.0
        self._switch_credit: Floats = np.zeros(0)
        self._tried_at: Floats = np.zeros(0)

    def choose(
        self, planned: Ints, switches: int, allowed: Callable[[int], bool], now: float
    ) -> Ints:
        """Return hops to read besides `planned`. `allowed` has the last word on each hop."""
        self._earn(np.bincount(self._hops.switch[planned], minlength=switches))
        if self._credit < 1:
            return planned[:0]
        asked = np.zeros(self._hops.size, bool)
        asked[planned] = True
        extra: list[int] = []
        for hops in self._wanted(planned, now):
            needed = [hop for hop in hops if not asked[hop]]
            at = self._hops.switch[needed]
            paid = len(needed) <= self._credit and (self._switch_credit[at] >= 1).all()
            if paid and all(map(allowed, needed)):
                self._switch_credit[at] -= 1
                self._credit -= len(needed)
                asked[needed] = True
                extra += needed
                self._tried_at[self._hops.link[hops[0]]] = now
                if self._credit < 1:
                    break
        return np.array(extra, np.int64)

    def _earn(self, reads: Ints) -> None:
        earned = SHARE * reads.sum()
        self._credit = min(self._credit + earned, earned + 2, MOST_AN_EPOCH)
        # A switch that the policy spares may be audited as much as one of average load.
        each = SHARE * np.maximum(reads, reads.sum() / len(reads))
        held = _fit(self._switch_credit, len(reads), 1.0)
        self._switch_credit = np.minimum(held[: len(reads)] + each, each + 1)

    def _wanted(self, planned: Ints, now: float) -> Iterator[list[int]]:
        flows, hops, loss = self._flows, self._hops, self._loss
        stale = now - self._stale_seconds
        # A flow is audited only when it is read anyway, and a slow one more rarely.
        stale_for = np.full(len(flows.active), -np.inf)
        read = hops.flow[planned]
        stale_for[read] = now - STALE_EPOCHS * flows.interval[read].astype(float)
        self._tried_at = _fit(self._tried_at, loss.size, -np.inf)
        seen = np.maximum(loss.sampled_at[: loss.size], self._tried_at)
        seen[NO_LINK] = now
        hop = np.flatnonzero((seen < stale)[hops.link[: hops.size]])
        flow = hops.flow[hop]
        # Of the flows with enough packets to show a loss, the largest on each link is read.
        packets = flows.total[PACKETS][flow]
        telling = (
            flows.active[flow]
            & (hops.gap_time[hop] < stale_for[flow])
            & (flows.pace[PACKETS][flow] > 0)
        )
        order = np.flatnonzero(telling & (packets >= LEAST_PACKETS))
        order = order[np.argsort(-packets[order], kind="stable")]
        links, largest = np.unique(hops.link[hop[order]], return_index=True)

        rows = np.flatnonzero(
            (flows.drifts_until > now) & (flows.confirmed_at < stale_for) & flows.active
        )
        firsts = np.concatenate([hop[order[largest]], flows.last_hop(rows)])
        since = np.concatenate([seen[links], flows.confirmed_at[rows]])
        for at in np.argsort(since, kind="stable")[:MOST_AN_EPOCH].tolist():
            first = int(firsts[at])
            yield [first, first + 1] if at < len(links) else [first]


def _fit(values: Floats, size: int, blank: float) -> Floats:
    return np.append(values, np.full(size - len(values), blank)) if len(values) < size else values
