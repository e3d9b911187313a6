"""A stretch of the history as rows, for export."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from ryu_flowsampler.base.names import Names
from ryu_flowsampler.history import reader
from ryu_flowsampler.history.reader import Row
from ryu_flowsampler.history.rollup import ENERGY_FIGURES
from ryu_flowsampler.history.span import Point, Span, iso_time
from ryu_flowsampler.history.step import EVENT_KINDS

_TIME = ("time", "utc", "seconds", "measured_seconds")
COLUMNS = {
    "traffic": (*_TIME, "src", "dst", "vlan", "src_name", "dst_name", "bytes", "packets"),
    "switches": (*_TIME, "dpid", "name", "requests", "entries_read", "control_bytes"),
    "energy": (*_TIME, "dpid", "name", *ENERGY_FIGURES, "relayed_bytes"),
    "links": (
        *_TIME, "src", "src_port", "dst", "dst_port", "src_name", "dst_name", "loss",
        "delay_seconds", "bytes_per_second", "utilisation",
    ),
    "events": ("time", "utc", "kind", "subject", "text"),
}  # fmt: skip


class Node(NamedTuple):
    """An end of a pair: a host in a VLAN or 0, a switch or a group, and what it is called."""

    id: str
    vlan: int
    name: str | None


class Tables:
    """`by` is host, switch or group."""

    def __init__(self, file: sqlite3.Connection, span: Span, by: str, names: Names) -> None:
        self._file, self._span, self._by = file, span, by
        self.points, self.switch_names = reader.points(file, span), reader.switch_names(file)

        @cache
        def node(end: str, vlan: int) -> Node:
            if by == "group":
                return Node(names.group_of(end, vlan), 0, None)
            name = self.switch_names.get(end) if by == "switch" else names.of(end, vlan).name
            return Node(end, vlan, name)

        stored = reader.pairs(file, "switch" if by == "switch" else "host")
        self._pairs = {n: (node(a, vlan), node(b, vlan)) for n, (a, b, vlan) in stored.items()}

    def matrix(self, point: Point) -> dict[tuple[Node, Node], tuple[int, int]]:
        """Return the bytes and packets of each pair that has any at a point."""
        sums: dict[tuple[Node, Node], tuple[int, int]] = {}
        for pair, size, packets in reader.all_at(self._file, point, "traffic"):
            if ends := self._pairs.get(pair):
                before = sums.get(ends, (0, 0))
                sums[ends] = before[0] + size, before[1] + packets
        return sums

    def whole(self) -> Point:
        """Return one point that stands for all of them."""
        first, last = self.points[0], self.points[-1]
        measured = sum(each.measured_seconds for each in self.points)
        seconds = last.time + last.seconds - first.time
        return Point(first.time, seconds, measured, first.first, last.last)

    def stored_links(self, point: Point) -> list[reader.StoredLink]:
        present = {row[0] for row in reader.all_at(self._file, point, "link_state")}
        return [each for each in reader.links(self._file) if each.id in present]

    def rows(self, table: str) -> Iterator[Row]:
        return (dict(zip(COLUMNS[table], row)) for row in getattr(self, f"_{table}")())

    def _traffic(self) -> Iterator[tuple[object, ...]]:
        for point in self.points:
            when = _when(point)
            for (src, dst), amounts in self.matrix(point).items():
                yield (*when, src.id, dst.id, src.vlan or None, src.name, dst.name, *amounts)

    def _switches(self) -> Iterator[tuple[object, ...]]:
        for point in self.points:
            for dpid, *load in reader.all_at(self._file, point, "switch_load"):
                yield (*_when(point), dpid, self.switch_names.get(dpid), *load)

    def _energy(self) -> Iterator[tuple[object, ...]]:
        for point in self.points:
            for dpid, *figures, relayed in reader.all_at(self._file, point, "switch_energy"):
                shown = (each and float(f"{each:.6g}") for each in figures)
                yield (*_when(point), dpid, self.switch_names.get(dpid), *shown, relayed)

    def _links(self) -> Iterator[tuple[object, ...]]:
        links = {each.id: each for each in reader.links(self._file)}
        for point in self.points:
            for number, *figures in reader.all_at(self._file, point, "link_state"):
                link = links[number]
                names = map(self.switch_names.get, (link.src, link.dst))
                figures.append(reader.utilisation(figures[-1], link))
                shown = (each and float(f"{each:.6g}") for each in figures)
                yield (*_when(point), *link[1:5], *names, *shown)

    def _events(self) -> Iterator[tuple[object, ...]]:
        _, events = reader.events(self._file, self._span, list(EVENT_KINDS), "", slice(0, None))
        return ((each.time, iso_time(each.time), *each[1:]) for each in reversed(events))


def _when(point: Point) -> tuple[int, str, int, float]:
    return point.time, iso_time(point.time), point.seconds, round(point.measured_seconds, 1)
