"""The traffic matrix: flows, and packets that the controller forwarded, summed by pair."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ryu_flowsampler.base.arrays import FLOWS_A_PIECE, Floats, Ints
from ryu_flowsampler.base.faults import FaultCounters
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.estimate.pairs import Key, Pairs
from ryu_flowsampler.estimate.rates import window_for
from ryu_flowsampler.model.flows import PACKETS, UNITS, Ends, Flow, FlowTable
from ryu_flowsampler.model.switches import DOMAIN

# In the tables of traffic between domains, the key of all other traffic.
NO_CROSSING: Key = ("", "")
# An estimate from before a lossy link can be too high, and a counter cannot take that back. So a
# flow that is young or has met loss adds only what its last hop has confirmed, unless that hop has
# gone unread for too long.
YOUNG_EPOCHS, WAIT_EPOCHS = 10, 25


class Cells(NamedTuple):
    """The figures of every row of a pair table."""

    totals: Floats
    rate: Floats
    age: Floats
    flows: Ints
    unreadable: Ints


class Matrix:
    """The tables of pairs, by host and by edge switch, and the counters that are exported."""

    def __init__(self, flows: FlowTable, settings: Settings, faults: FaultCounters) -> None:
        self._flows, self._settings = flows, settings
        # When the counters were last advanced, and the version of the estimates then.
        self._counted_at, self._version = -np.inf, 0
        window = float(window_for(settings.window, settings.epoch, settings.longest_interval))
        # Traffic between domains is also kept by its source's address and the edge switch here.
        # That address is all that two controllers have in common.
        self.by_host, self.by_edge, self.inbound, self._outbound = (
            Pairs(settings.max_pairs, window, faults, _spill) for _ in range(4)
        )
        # Each table, and the flows' column that points into it.
        self._columns = {self.by_host: "host_pair", self.by_edge: "edge_pair"}
        if settings.domain:
            self._columns |= {self.inbound: "inbound_pair", self._outbound: "outbound_pair"}
        self.on_settle: Callable[[Ints, float], None] | None = None

    def add(self, flow: Flow, now: float) -> None:
        for (pairs, name), key in zip(self._columns.items(), _keys(flow.ends)):
            row = getattr(self._flows, name)[flow.row] = pairs.row(key, now)
            pairs.flows[row] += 1

    def settle(self, rows: Ints, now: float) -> None:
        """Move these flows' totals into their pairs for good."""
        flows, counted = self._flows, self._flows.counted[rows]
        if self.on_settle:
            self.on_settle(rows, now)
        for pairs, name in self._columns.items():
            pair = getattr(flows, name)[rows]
            for unit in UNITS:
                np.add.at(pairs.settled[unit], pair, counted * flows.total[unit][rows])
                np.add.at(pairs.inherited[unit], pair, counted * flows.inherited[unit][rows])
            np.subtract.at(pairs.flows, pair, 1)
            pairs.settled_at[pair] = now

    def add_packets(self, ends: Ends, size: int, packets: int, now: float) -> None:
        """Count packets that the controller delivered itself, and that no last hop will count."""
        for pairs, key in zip(self._columns, _keys(ends)):
            pairs.add_packets(pairs.row(key, now), size, packets, now)
        self._version = -1

    def withdraw(self, flow: Flow, ends: Ends, now: float) -> None:
        """Stop counting a flow, whose packets are counted under these ends by another."""
        self._flows.counted[flow.row], self._version = False, -1
        for (pairs, name), key in zip(self._columns.items(), _keys(ends)):
            pairs.flows[getattr(self._flows, name)[flow.row]] -= 1
            row = getattr(self._flows, name)[flow.row] = pairs.row(key, now)
            pairs.flows[row] += 1

    def drop_if_empty(self, ends: Ends) -> None:
        for pairs, key in zip(self._columns, _keys(ends)):
            pairs.drop_if_empty(key)

    def rename(self, old: Key, new: Key, now: float) -> None:
        """Move all that a pair of hosts holds, its flows too, to other names."""
        if rows := self.by_host.merge(old, new, now):
            self._flows.host_pair[self._flows.host_pair == rows[0]] = rows[1]

    def expire(self, before: float) -> None:
        for pairs in self._columns:
            pairs.expire(before)

    def cells(self, pairs: Pairs, rates: Floats, unreadable: Ints, now: float) -> Cells:
        """Sum the flows into `pairs`. `rates` has one value for each row of the flow table."""
        flows, size = self._flows, pairs.size
        pair, active = self.pair_of_flows(pairs), flows.active_rows()
        stalest = np.full(size, np.inf)
        order = active[np.argsort(-flows.time[active])]
        stalest[pair[order]] = flows.time[order]
        count = np.bincount(pair[active], minlength=size)
        # A flow that has ended counts from its last reading until its final count is in.
        ending = np.flatnonzero((flows.length[: flows.size] > 0) & ~flows.active[: flows.size])
        since = pairs.settled_at[:size].copy()
        since[pair[ending]] = np.maximum(since[pair[ending]], flows.time[ending])
        return Cells(
            totals=self._sum(pairs, pairs.settled, flows.total),
            rate=np.bincount(pair, rates * flows.counted[: len(pair)], size)
            + pairs.forwarded_rates(now),
            age=np.maximum(now - np.where(count > 0, stalest, since), 0),
            flows=count,
            unreadable=np.bincount(pair[unreadable], minlength=size),
        )

    def advance_counters(self, version: int, now: float) -> None:
        """Bring the counters up to date. They leave out what adopted rules already held."""
        flows, settings = self._flows, self._settings
        # In a large network this is worth doing only once in an epoch.
        soon = 0.5 * min(settings.epoch, 1) if flows.size < FLOWS_A_PIECE else 0.9 * settings.epoch
        if now - self._counted_at < (soon if version > self._version else 4 * soon):
            return
        self._counted_at, self._version = now, version
        live = self._safe_totals(now) - flows.inherited
        for pairs in self._columns.keys() & {self.by_edge, self.inbound}:
            totals = self._sum(pairs, pairs.settled - pairs.inherited, live)
            pairs.advance_counters(totals, settings.max_series, now)

    def since_start(self, pairs: Pairs) -> Floats:
        """Return the pairs' totals, without what adopted rules already held."""
        flows = self._flows
        return self._sum(pairs, pairs.settled - pairs.inherited, flows.total - flows.inherited)

    def _safe_totals(self, now: float) -> Floats:
        """Return the flows' totals, less whatever may yet have to be taken back."""
        flows, hops, safe = self._flows, self._flows.hops, self._flows.total.copy()
        unsure = (flows.started > now - YOUNG_EPOCHS * self._settings.epoch) | (
            flows.drifts_until > now
        )
        rows = np.flatnonzero(unsure)
        latest = np.maximum(flows.confirmed_at[rows], flows.started[rows])
        rows = rows[latest > now - WAIT_EPOCHS * self._settings.epoch]
        last, confirmed = flows.last_hop(rows), flows.confirmed[:, rows]
        # The last hop's latest interval is added at its own pace, so that the counter is smooth.
        ahead = np.nan_to_num(hops.pace[last]) * np.maximum(
            hops.time[last] + hops.span[last] - now, 0
        )
        share = np.maximum(1 - ahead / np.maximum(confirmed[PACKETS], 1), 0)
        safe[:, rows] = np.clip(confirmed * share, flows.inherited[:, rows], safe[:, rows])
        return safe

    def senders(self, limit: int) -> list[Key]:
        """Return addresses that send to other domains, each with its latest edge switch."""
        pairs = self._outbound
        rows = np.flatnonzero(pairs.used & ~pairs.lasting)
        rows = rows[np.lexsort((pairs.settled_at[rows], pairs.flows[rows] > 0))]
        latest = {pairs.keys[row][0]: pairs.keys[row] for row in rows.tolist()}
        return list(latest.values())[-limit:]

    def _sum(self, pairs: Pairs, settled: Floats, live: Floats) -> Floats:
        pair = self.pair_of_flows(pairs)
        pair, live, counted = pair.astype(np.int64), live[:, : len(pair)], self._flows.counted
        if not counted.all():
            live = live * counted[: len(pair)]
        sums = settled[:, : pairs.size].copy()
        for unit in UNITS:
            sums[unit] += np.bincount(pair, live[unit], pairs.size)
        return sums

    def pair_of_flows(self, pairs: Pairs) -> Ints:
        return getattr(self._flows, self._columns[pairs])[: self._flows.size]


def _keys(ends: Ends) -> tuple[Key, Key, Key, Key]:
    enters, leaves = ends.src_edge.startswith(DOMAIN), ends.dst_edge.startswith(DOMAIN)
    # A multicast stream is counted by the domain where it starts.
    arrives = enters and not leaves and ends.dst_edge != ends.dst
    inbound = (ends.src, ends.dst_edge) if arrives else NO_CROSSING
    outbound = (ends.src, ends.src_edge) if leaves and not enters else NO_CROSSING
    hosts = (ends.src, ends.dst, str(ends.vlan)) if ends.vlan else ends[:2]
    return hosts, ends[2:4], inbound, outbound


def _spill(key: Key) -> Key:
    """Past a cap, traffic that crosses a border stays apart, or it would be counted twice."""
    src, dst = (
        end and (DOMAIN + "other" if end.startswith(DOMAIN) else "other") for end in key[:2]
    )
    return src, dst
