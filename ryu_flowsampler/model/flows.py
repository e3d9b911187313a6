"""Flows and their hops, as columns.

A flow owns one row of the flow table and a run of rows of the hop table, one for each switch that
has a rule of its own, from the source to the destination. Stacked columns hold bytes in layer
BYTES and packets in layer PACKETS.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ryu_flowsampler.base.arrays import Flags, Floats, Ints, spans
from ryu_flowsampler.base.sharing import Shared
from ryu_flowsampler.base.table import Table, column
from ryu_flowsampler.model.switches import Switch

BYTES, PACKETS = UNITS = 0, 1
NO_LINK = 0
# Bytes and packets.
Counts = tuple[float, float]


class Ends(NamedTuple):
    """Whose traffic it is: host addresses, and edge switches or `domain:NAME`.

    A multicast stream has its group's address as both its destination and its last edge.
    """

    src: str
    dst: str
    src_edge: str
    dst_edge: str
    vlan: int | None = None


class Hop(NamedTuple):
    """A flow's rule at one switch, and the link from there to its next hop."""

    switch: Switch
    cookie: int
    link: int = NO_LINK


class Flow:
    """What a flow is, as opposed to what has been measured of it."""

    __slots__ = ("accuracy", "ends", "first_size", "id", "full_path", "path", "row", "transport")

    def __init__(self, ends: Ends, transport: tuple[int, int | None, int | None] | None) -> None:
        self.ends = ends
        # Its protocol, source port and destination port, if its rules match them.
        self.transport = transport
        self.path: tuple[Switch, ...] = ()
        # Every switch that it crosses, if it has no hop at some of them.
        self.full_path: tuple[Switch, ...] = ()
        self.accuracy: Sequence[float] = ()
        self.id = self.row = -1
        # The size of its first packet, or failing that a middling one.
        self.first_size = 500

    def match_at(self, switch: Switch) -> bytes:
        """Return the match of its rule on a switch, if that rule is ours."""
        raise NotImplementedError

    @property
    def read_within(self) -> float:
        """The longest that it may go unread, if its rules can vanish with their counts."""
        return math.inf


class HopTable(Table):
    """One row for each rule at which a flow can be read.

    The columns with no blank value here are added by whoever needs them.
    """

    flow: Ints = column(-1, np.int32)
    switch: Ints = column(-1, np.int32)
    link: Ints = column(NO_LINK, np.int32)
    cookie: np.ndarray = column(0, np.uint64)
    # A hash of its match as its switch reports it, which tells rules with one cookie apart.
    digest: np.ndarray
    # The latest epoch in which it was picked, and in how many epochs in a row until then.
    picked_in: Ints
    streak: Ints
    # For another app's rule: how it is read, and a hash of its entry apart from the counters.
    way: Ints
    signature: np.ndarray
    reads: Ints = column(0, np.int32)

    # The latest reading: when it was asked for and taken, its counts, and how much of the flow had
    # then been delivered, by this hop's own estimate.
    asked: Floats = column(-math.inf)
    time: Floats = column(0.0)
    count: Floats
    delivered: Floats
    # When the rule's duration was zero, on our clock.
    born: Floats = column(0.0)
    # Packets a second between the latest two readings, and the seconds between them.
    pace: Floats = column(math.nan, np.float32)
    span: Floats = column(0.0, np.float32)
    # By how many packets the latest reading differed from what the pace before it predicted.
    surprise: Floats = column(math.nan, np.float32)
    # The latest reading that showed growth, and the earliest that its last packet can have passed.
    grew_at: Floats = column(-math.inf)
    passed_at: Floats = column(-math.inf)
    # Its counter or duration has restarted, so its count may have a hole in it.
    broken: Flags = column(False)
    # We have added it again since its latest reading, so its duration will have restarted.
    added_again: Flags = column(False)
    # The time that its latest reading is as of is not known.
    unplaced: Flags = column(False)
    # What its counters have lost by wrapping, and the mean size of its latest packets.
    wrapped: Floats
    packet_size: Floats = column(math.nan, np.float32)

    # The latest comparison with the next hop: both packet counts at one time, and how far off they
    # may be. An infinite error means that there is none yet. With `from_start`, it is of new rules.
    gap_here: Floats = column(0.0)
    gap_next: Floats = column(0.0)
    gap_time: Floats = column(0.0)
    gap_error: Floats = column(math.inf, np.float32)
    from_start: Flags = column(False)

    def __init__(self) -> None:
        super().__init__()
        self.add_column("count", 0.0, float, depth=2)
        self.add_column("delivered", 0.0, float, depth=2)
        # The hops at each switch, and the switches of new hops that have yet to be added to that.
        self._by_switch, self._uncounted = np.zeros(0, np.int64), array("q")

    def set_cookie(self, row: int, cookie: int) -> None:
        self.cookie[row] = cookie
        self.version += 1

    def set_switches(self, rows: slice, switches: list[int]) -> None:
        self.switch[rows] = switches
        self._uncounted.extend(switches)

    def blank(self, rows: int | slice | Ints) -> None:
        np.subtract.at(self._counts(), self.switch[rows], 1)
        super().blank(rows)

    def count_by_switch(self, switches: int) -> Ints:
        counts = self._counts()
        return np.pad(counts, (0, max(switches - len(counts), 0)))

    def _counts(self) -> Ints:
        if self._uncounted:
            counts = np.bincount(self._uncounted, minlength=len(self._by_switch))
            counts[: len(self._by_switch)] += self._by_switch
            self._by_switch, self._uncounted = counts, array("q")
        return self._by_switch


class FlowTable(Table):
    """One row for each flow. Its hops are `length` rows of the hop table, from `first` on."""

    first: Ints = column(0, np.int64)
    length: Ints = column(0, np.int64)
    # Active flows are read. One that has ended keeps its rows until its final counts are in.
    active: Flags = column(False)
    # It is left out of the matrix if a router sends its packets on as another flow.
    counted: Flags = column(True)
    started: Floats = column(-math.inf)
    # The seconds between its reads.
    interval: Floats = column(0.0, np.float32)
    # When it was given its present path.
    routed_at: Floats = column(-math.inf)
    # Its rows in the matrix's tables of pairs.
    host_pair: Ints = column(0, np.int32)
    edge_pair: Ints = column(0, np.int32)
    inbound_pair: Ints = column(0, np.int32)
    outbound_pair: Ints = column(0, np.int32)

    # The best estimate of what was delivered, when that was, and which read it came from.
    total: Floats
    time: Floats = column(0.0)
    asked: Floats = column(-math.inf)
    read_at: Ints = column(-1, np.int32)
    # Discovery has yet to look at that reading.
    unweighed: Flags = column(False)
    # What was delivered in a second, just before `time`.
    pace: Floats
    # The part of `total` that was counted before we knew of the flow.
    inherited: Floats
    # What the latest reading at the last hop has confirmed. That needs no scaling for loss.
    confirmed: Floats
    confirmed_at: Floats = column(-math.inf)
    # The usual surprise of its hops' readings, the greatest recent one, and a count of the first.
    usual_surprise: Floats = column(math.nan, np.float32)
    peak_surprise: Floats = column(math.nan, np.float32)
    surprises: Ints = column(0, np.int8)
    # Until then its hops are expected to disagree, because of loss or a change of path.
    drifts_until: Floats = column(-math.inf)

    # The layer of its latest reading in the log, and the run of epochs that the layer is for.
    log_layer: Ints = column(0, np.int8)
    log_run: Ints = column(-1, np.int32)
    # Recent readings, in a ring of layers: when, the estimate then, which hop, and that hop's
    # own bytes and seconds since its previous reading.
    log_time: Floats
    log_total: Floats
    log_position: Ints
    log_bytes: Floats
    log_span: Floats
    # Older estimates than the log holds, the newest first, and their times.
    past_time: Floats
    past_total: Floats

    def __init__(self, log_depth: int) -> None:
        super().__init__()
        self.hops = HopTable()
        self.objects: dict[int, Flow] = {}
        self._paths: Shared[tuple[Switch, ...]] = Shared(self.objects)
        for name in ("total", "pace", "inherited", "confirmed"):
            self.add_column(name, 0.0, float, depth=2)
        self.add_column("log_time", -math.inf, float, log_depth)
        self.add_column("log_total", 0.0, float, log_depth)
        self.add_column("log_position", 0, np.int16, log_depth)
        self.add_column("log_bytes", 0.0, np.float32, log_depth)
        self.add_column("log_span", 0.0, np.float32, log_depth)
        self.add_column("past_time", -math.inf, float, 3)
        self.add_column("past_total", 0.0, float, 3)

    def assign_hops(self, flow: Flow, hops: Sequence[Hop], now: float) -> slice:
        """Give the flow new hop rows, for rules that start counting now."""
        table, first = self.hops, self.hops.take(len(hops))
        rows = slice(first, first + len(hops))
        path, table.cookie[rows], table.link[rows] = zip(*hops)
        flow.path = self._paths(path)
        table.set_switches(rows, [switch.index for switch in flow.path])
        table.flow[rows] = flow.row
        table.time[rows] = table.born[rows] = table.gap_time[rows] = now
        self.first[flow.row], self.length[flow.row] = first, len(hops)
        self.routed_at[flow.row] = now
        return rows

    def hop_rows(self, flow: Flow) -> slice:
        first = int(self.first[flow.row])
        return slice(first, first + len(flow.path))

    def hops_of(self, rows: Ints) -> Ints:
        return spans(self.first[rows], self.length[rows])

    def last_hop(self, rows: Ints) -> Ints:
        return self.first[rows] + self.length[rows] - 1

    def active_rows(self) -> Ints:
        return np.flatnonzero(self.active[: self.size])

    def at_switch(self, switch: Switch) -> list[Flow]:
        return self._owners(self.hops.switch == switch.index)

    def on_link(self, link: int) -> list[Flow]:
        return self._owners(self.hops.link == link)

    def _owners(self, hops: Flags) -> list[Flow]:
        return [self.objects[row] for row in np.unique(self.hops.flow[hops]).tolist()]
