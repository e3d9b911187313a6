"""Queries of an open history file. Each may take long, and none changes the file."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.names import HostRow, Names
from ryu_flowsampler.history.file import ALL, in_batches, value
from ryu_flowsampler.history.rollup import DAY, ENERGY_FIGURES, JOINED, LINK_FIGURES
from ryu_flowsampler.history.span import Point, Span, points_of
from ryu_flowsampler.history.step import Event

Row = dict[str, Any]
# Whether an end of a pair, in this VLAN or 0, is wanted.
Wanted = Callable[[str, int], bool]
# A query for more pairs times steps than this would take over ten seconds or so.
MOST_LOOKUPS = 20_000_000
_WITHIN = "steps.time BETWEEN ? AND ?"


class StoredLink(NamedTuple):
    """One direction of a link that the file has known."""

    id: int
    src: str
    src_port: int
    dst: str
    dst_port: int
    speed: float | None


def read_names(file: sqlite3.Connection) -> Names:
    names, rows = Names(), _rows(file, "SELECT * FROM names", "source, address, name, host_group")
    names.set_rows({key: HostRow(*rest) for source, key, *rest in rows if source == "file"})
    names.dhcp = {mac: name for source, mac, name, _ in rows if source == "dhcp"}
    macs = _rows(file, "SELECT * FROM macs", "address, vlan, mac")
    names.macs = {(address, vlan): mac for address, vlan, mac in macs}
    return names


def switch_names(file: sqlite3.Connection) -> dict[str, str]:
    return dict(_rows(file, "SELECT * FROM switches", "dpid, name"))


def links(file: sqlite3.Connection) -> list[StoredLink]:
    return [
        StoredLink(*row) for row in _rows(file, "SELECT * FROM links", ",".join(StoredLink._fields))
    ]


def points(file: sqlite3.Connection, span: Span) -> list[Point]:
    query = "SELECT * FROM steps WHERE time > ?1 - ?3 AND time + seconds > ?1 AND time < ?2"
    steps = _rows(file, query, "time, seconds, measured_seconds", span.start, span.end, DAY)
    return points_of(sorted(steps), span.step)


def traffic(
    file: sqlite3.Connection, span: Span, level: str, src: Wanted | None, dst: Wanted | None
) -> list[Row]:
    """Return the sum of the wanted pairs at each point."""
    found = points(file, span)
    file.execute("CREATE TEMP TABLE chosen (id INTEGER PRIMARY KEY)")
    if src is None and dst is None:
        file.execute("INSERT INTO chosen VALUES (?)", (ALL,))
    else:
        _choose_pairs(file, level, {"src": src, "dst": dst})
    pairs = value(file, "SELECT count(*) FROM chosen")
    steps = value(file, f"SELECT count(*) FROM steps WHERE {_WITHIN}", *_bounds(found))
    if pairs * steps > MOST_LOOKUPS:
        raise InputError(
            f"that is {pairs:,} pairs in {steps:,} steps, and the limit is {MOST_LOOKUPS:,} in "
            "all: ask for a shorter time, or use flowsampler export"
        )
    source = "traffic ON traffic.time = steps.time AND pair IN chosen"
    return _summed(file, found, source, {"bytes": "bytes", "packets": "packets"})


def switch_load(file: sqlite3.Connection, span: Span, dpid: str) -> list[Row]:
    found, which = points(file, span), f"dpid = '{int(dpid, 16):016x}'"
    source = f"switch_load ON switch_load.time = steps.time AND {which}"
    columns = {"requests": "requests", "entries_read": "entries", "control_bytes": "control_bytes"}
    relaying = f"switch_energy ON switch_energy.time = steps.time AND {which}"
    parts = zip(
        _summed(file, found, source, columns),
        _summed(file, found, relaying, {"relayed_bytes": "relayed_bytes"}),
        _means(file, found, "switch_energy", which, ENERGY_FIGURES),
    )
    return [load | relayed | energy for load, relayed, energy in parts]


def link_state(file: sqlite3.Connection, span: Span, link: StoredLink) -> list[Row]:
    rows = _means(file, points(file, span), "link_state", f"link = {link.id}", LINK_FIGURES)
    return [{**row, "utilisation": utilisation(row["bytes_per_second"], link)} for row in rows]


def _means(
    file: sqlite3.Connection, found: list[Point], table: str, which: str, names: tuple[str, ...]
) -> list[Row]:
    query = f"SELECT * FROM steps CROSS JOIN {table} USING (time) WHERE {_WITHIN} AND {which}"
    columns = f"time, measured_seconds, {', '.join(names)}"
    rows = []
    for point, steps in _by_point(found, _rows(file, query, columns, *_bounds(found))):
        row = _head(point)
        for at, name in enumerate(names, 2):
            known = [each for each in steps if each[at] is not None]
            weight = sum(each[1] for each in known)
            row[name] = sum(each[1] * each[at] for each in known) / weight if weight else None
        rows.append(row)
    return rows


def utilisation(bytes_per_second: float | None, link: StoredLink) -> float | None:
    return None if bytes_per_second is None or not link.speed else 8 * bytes_per_second / link.speed


def events(
    file: sqlite3.Connection, span: Span, kinds: list[str], text: str, page: slice
) -> tuple[int, list[Event]]:
    """Return how many events match, and a page of them, the newest first."""
    marks = ",".join("?" * len(kinds))
    where = f"""FROM events WHERE time >= ? AND time < ? AND kind IN ({marks})
        AND instr(lower(subject || ' ' || text), ?)"""
    given = (span.start, span.end, *kinds, text)
    limit = -1 if page.stop is None else page.stop - page.start
    query = f"SELECT time, kind, subject, text {where} ORDER BY time DESC, id DESC LIMIT ? OFFSET ?"
    rows = file.execute(query, (*given, limit, page.start))
    return value(file, f"SELECT count(*) {where}", *given), list(map(Event._make, rows))


def pairs(file: sqlite3.Connection, level: str) -> dict[int, tuple[str, str, int]]:
    rows = file.execute("SELECT id, src, dst, vlan FROM pairs WHERE level = ?", (level,))
    return {row[0]: row[1:] for row in rows}


def all_at(file: sqlite3.Connection, point: Point, table: str) -> list[Any]:
    """Return every pair's, switch's or link's figures at one point, each after its key."""
    query = f"""SELECT {JOINED[table]} FROM steps CROSS JOIN {table} USING (time)
        WHERE {_WITHIN} GROUP BY 1"""
    return file.execute(query, (point.first, point.last)).fetchall()


def _choose_pairs(file: sqlite3.Connection, level: str, ends: dict[str, Wanted | None]) -> None:
    where = "level = ?"
    for end, wanted in ends.items():
        if wanted is not None:
            query = f"SELECT DISTINCT {end}, vlan FROM pairs WHERE {where}"
            taken = [each for each in _rows(file, query, f"{end}, vlan", level) if wanted(*each)]
            file.execute(f"CREATE TEMP TABLE {end}s (name TEXT, vlan INTEGER)")
            in_batches(file, f"INSERT INTO {end}s VALUES {{}}", taken, 2)
            where += f" AND {end} IN (SELECT name FROM {end}s) AND ({end}, vlan) IN {end}s"
    file.execute(f"INSERT INTO chosen SELECT id FROM pairs WHERE {where}", (level,))


def _summed(
    file: sqlite3.Connection, found: list[Point], source: str, columns: dict[str, str]
) -> list[Row]:
    sums = ", ".join(f"sum({each}) AS {each}" for each in columns.values())
    query = f"""SELECT steps.time AS time, {sums} FROM steps CROSS JOIN {source}
        WHERE {_WITHIN} GROUP BY steps.time"""
    rows = _rows(file, query, ", ".join(["time", *columns.values()]), *_bounds(found))
    return [
        _head(point) | {name: sum(each[at] for each in steps) for at, name in enumerate(columns, 1)}
        for point, steps in _by_point(found, rows)
    ]


def _by_point(found: list[Point], rows: list[Any]) -> Iterator[tuple[Point, list[Any]]]:
    rest = sorted(rows, key=lambda row: -row[0])
    for point in found:
        steps = []
        while rest and rest[-1][0] <= point.last:
            steps.append(rest.pop())
        yield point, steps


def _head(point: Point) -> Row:
    measured = round(point.measured_seconds, 1)
    return {"time": point.time, "seconds": point.seconds, "measured_seconds": measured}


def _bounds(found: list[Point]) -> tuple[int, int]:
    return (found[0].first, found[-1].last) if found else (0, -1)


def _rows(file: sqlite3.Connection, query: str, columns: str, *arguments: object) -> list[Any]:
    """Return a query's rows, in any order, from one call of SQLite: see `in_batches` for why."""
    whole = f"SELECT json_group_array(json_array({columns})) FROM ({query})"
    return json.loads(value(file, whole, *arguments))
