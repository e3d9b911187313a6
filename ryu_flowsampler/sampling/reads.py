"""Asks switches about hops, and matches what comes back with what was asked.

Nothing is assumed of a reply: it may be late, repeated, in parts, an error, or from another switch.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from ryu_flowsampler.arrays import Ints, pieces
from ryu_flowsampler.matrix.totals import Readings, Totals
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.network.topology import Topology
from ryu_flowsampler.openflow import messages, stats, wire
from ryu_flowsampler.sampling.flows import HopTable
from ryu_flowsampler.sampling.load import Load
from ryu_flowsampler.tally import Tally

# A reply is still welcome after this many epochs, or this many seconds if that is longer.
PATIENCE = 5
# Replies are decoded together once all are in, or after this many seconds.
GATHER_SECONDS = 0.25
# Epochs for which a hop is read no more, after an error and after a count of all ones.
AFTER_ERROR, AFTER_UNAVAILABLE = 5, 60

# Called with the rules that a query returned, or None if it failed, and the time.
Rules = Callable[["list[messages.Rule] | None", float], None]


class Troubles(Protocol):
    def rule_missing(self, hops: Ints, now: float) -> None: ...
    def shun(self, hops: Ints, epochs: int, now: float) -> None: ...


class _Batch:
    """The reads of one epoch. A read's xid is `base` plus its index here."""

    def __init__(self, base: int, hop: Ints, hops: HopTable, now: float, layer: int) -> None:
        self.base, self.hop, self.asked, self.layer = base, hop, now, layer
        self.switch, self.cookie = hops.switch[hop], hops.cookie[hop]
        self.found, self.done = np.zeros(len(hop), bool), np.zeros(len(hop), bool)
        self.pending = len(hop)


class Reads:
    troubles: Troubles

    def __init__(
        self,
        topology: Topology,
        hops: HopTable,
        load: Load,
        totals: Totals,
        tally: Tally,
        epoch: float,
    ) -> None:
        self._topology, self._hops, self._load = topology, hops, load
        self._totals, self._tally = totals, tally
        self._patience = PATIENCE * max(epoch, 1)
        self.replies = stats.Replies()
        # The layer of the flows' logs that this epoch's readings go into.
        self.layer = 0
        self._batches: deque[_Batch] = deque()
        self._serial = 0
        self._gathering_since: float | None = None

    def ask(self, hop: Ints, extra: Ints, now: float) -> None:
        """Read the policy's hops and the extra ones, by exact cookie, in one write a switch."""
        self._load.asked(self._hops.switch[hop], now, extra=False)
        self._load.asked(self._hops.switch[extra], now, extra=True)
        hop = np.sort(np.concatenate([hop, extra]))
        if not len(hop):
            return
        batch = _Batch(self._serial, hop, self._hops, now, self.layer)
        self._batches.append(batch)
        self._serial = (self._serial + len(hop)) & wire.SERIAL_MASK
        # A first hop's rule is longer, and replies of one length are cut from the stream together.
        is_first = self._hops.flow[hop - 1] != self._hops.flow[hop]
        # numpy sorts 16-bit keys by radix, several times faster than wider ones.
        keys = (2 * batch.switch + is_first).astype(np.min_scalar_type(2 * self._load.size))
        order = np.argsort(keys, kind="stable")
        xids = wire.TAG_READ << 24 | (batch.base + order) & wire.SERIAL_MASK
        data, start = memoryview(stats.requests(xids, batch.cookie[order])), 0
        for index, size in enumerate((np.bincount(batch.switch) * stats.REQUEST_SIZE).tolist()):
            if size:
                self._topology.by_index[index].send(data[start : start + size])
                start += size

    def ask_tables(self, hop: Ints, now: float) -> None:
        """Read the hops as a monitor that polls everything would: one dump of each switch."""
        for index in np.unique(self._hops.switch[hop]).tolist():
            self._ask_table(
                self._topology.by_index[index], hop[self._hops.switch[hop] == index], now
            )

    def query(self, switch: Switch, query: bytes, then: Rules, now: float, *, extra: bool) -> None:
        """Ask for the rules that fit a query, counting the request and its entries as load."""

        def answer(body: bytes | None, then_now: float) -> None:
            rules = None
            if body is None:
                self._tally.fault("unanswered_read", then_now)
            else:
                try:
                    rules = list(messages.rules(body))
                except wire.Malformed as error:
                    message = f"switch {switch.label} sent a malformed reply: {error}"
                    self._tally.fault("malformed_message", then_now, message)
                else:
                    self._load.entries[switch.index] += len(rules)
                    self._load.waiting_since[switch.index] = np.inf
                    self._load.latency.observe([then_now - now])
            then(rules, then_now)

        self._load.asked(np.array([switch.index]), now, extra=extra)
        self._topology.questions.ask(switch, query, answer, now)

    def record(
        self, found: Sequence[tuple[int, messages.Rule]], asked: float, layer: int, now: float
    ) -> None:
        """Take readings that came by `query`: each a hop's row, and its rule."""
        rows = [
            (0, 0, now, rule.duration, 0, rule.packets, rule.bytes, True, True) for _, rule in found
        ]
        hop, order = np.unique([hop for hop, _ in found], return_index=True)
        if len(hop):
            self._use(hop, np.array(rows, stats.ANSWER)[order], asked, layer, now)

    def refused(self, switch: Switch, xid: int, now: float) -> None:
        """Take an error in reply to a read."""
        for batch in self._batches:
            at = (xid - batch.base) & wire.SERIAL_MASK
            if at < len(batch.hop) and batch.switch[at] == switch.index and not batch.done[at]:
                batch.done[at] = True
                batch.pending -= 1
                self._load.waiting_since[switch.index] = np.inf
                self._tally.fault("read_error", now, f"switch {switch.label} refused a read")
                self.troubles.shun(self._standing(batch, np.array([at])), AFTER_ERROR, now)
                return
        self._tally.fault("stray_reply", now)

    def tick(self, now: float) -> None:
        if self.replies.waiting:
            if self._gathering_since is None:
                self._gathering_since = now
            complete = not self._batches or self.replies.waiting >= self._batches[-1].pending
            if complete or now - self._gathering_since >= GATHER_SECONDS:
                self.digest(now)

    def digest(self, now: float) -> None:
        """Turn the replies that have come into readings."""
        self._gathering_since = None
        if self.replies.waiting:
            answers, malformed = self.replies.decode()
            self._tally.fault("malformed_message", now, "a reply was malformed", malformed)
            switch, size = answers["switch"], self._load.size
            self._load.entries[:size] += np.bincount(switch[answers["present"]], minlength=size)
            self._load.waiting_since[switch] = np.inf
            matched = sum(self._match(batch, answers, now) for batch in self._batches)
            self._tally.fault("stray_reply", now, count=len(answers) - matched)
        while self._batches and (
            not self._batches[0].pending or now - self._batches[0].asked > self._patience
        ):
            self._tally.fault("unanswered_read", now, count=self._batches.popleft().pending)

    def _match(self, batch: _Batch, answers: np.ndarray, now: float) -> int:
        """Use the answers that belong to this batch, and return how many those were."""
        at = (answers["xid"] - batch.base) & wire.SERIAL_MASK
        mine = np.flatnonzero(at < len(batch.hop))
        at = at[mine]
        awaited = (batch.switch[at] == answers["switch"][mine]) & ~batch.done[at]
        mine, at = mine[awaited], at[awaited]
        if not len(at):
            return 0
        # Scattering by read both drops repeats and puts the answers in the order of the hops.
        right = (answers["cookie"][mine] == batch.cookie[at]) & answers["present"][mine]
        source = np.full(len(batch.hop), -1)
        source[at[right]] = mine[right]
        read = np.flatnonzero((source >= 0) & ~batch.found)
        batch.found[read] = True
        closed = at[answers["last"][mine]]
        batch.done[closed] = True
        batch.pending = len(batch.hop) - int(np.count_nonzero(batch.done))

        self._load.latency.observe(answers["received"][source[read]] - batch.asked)
        read = read[self._still_stands(batch, read)]
        for piece in self._whole_flows(batch.hop[read]):
            some = read[piece]
            self._use(batch.hop[some], answers[source[some]], batch.asked, batch.layer, now)
        missing = self._standing(batch, closed[~batch.found[closed]])
        if len(missing):
            self.troubles.rule_missing(missing, now)
        return len(at)

    def _whole_flows(self, hop: Ints) -> list[slice]:
        """Cut sorted hops into pieces, such that each flow's readings stay together."""
        first = np.flatnonzero(np.diff(self._hops.flow[hop], prepend=-1))
        edges = [*(int(first[piece.start]) for piece in pieces(len(first))), len(hop)]
        return list(map(slice, edges, edges[1:]))

    def _still_stands(self, batch: _Batch, at: Ints) -> np.ndarray:
        # Rows are reused, so the row of a late reply may by now be another rule's.
        hop = batch.hop[at]
        hops = self._hops
        return (hops.cookie[hop] == batch.cookie[at]) & (hops.switch[hop] == batch.switch[at])

    def _standing(self, batch: _Batch, at: Ints) -> Ints:
        return batch.hop[at[self._still_stands(batch, at)]]

    def _use(self, hop: Ints, answers: np.ndarray, asked: float, layer: int, now: float) -> None:
        ones = np.uint64(wire.ALL_ONES)
        blank = (answers["bytes"] == ones) | (answers["packets"] == ones)
        if blank.any():
            message = "a switch cannot count a flow, which will be read elsewhere"
            self._tally.fault("counter_unavailable", now, message, int(blank.sum()))
            self.troubles.shun(hop[blank], AFTER_UNAVAILABLE, now)
            hop, answers = hop[~blank], answers[~blank]
        counts = answers["bytes"].astype(float), answers["packets"].astype(float)
        duration, received = answers["duration"].copy(), answers["received"].copy()
        self._totals.apply(Readings(hop, counts, duration, received, asked, layer))

    def _ask_table(self, switch: Switch, hop: Ints, now: float) -> None:
        batch = _Batch(0, hop, self._hops, now, self.layer)

        def answer(rules: list[messages.Rule] | None, then: float) -> None:
            if rules is not None:
                by_cookie = {rule.cookie: rule for rule in rules}
                wanted = self._standing(batch, np.arange(len(hop)))
                rows = zip(wanted.tolist(), map(by_cookie.get, self._hops.cookie[wanted].tolist()))
                found = [(row, rule) for row, rule in rows if rule]
                self.record(found, now, batch.layer, then)
                if len(found) < len(wanted):
                    self.troubles.rule_missing(
                        np.setdiff1d(wanted, [row for row, _ in found]), then
                    )

        query = wire.flow_stats_query(wire.FLOW_COOKIE, wire.FLOW_COOKIE_MASK)
        self.query(switch, query, answer, now, extra=False)
