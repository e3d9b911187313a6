"""The answers of /api/v1/history and /api/v1/events."""

from __future__ import annotations

import math
import sqlite3
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.names import Names
from ryu_flowsampler.export import ends
from ryu_flowsampler.export.query import Query
from ryu_flowsampler.export.views import Listing, rounded
from ryu_flowsampler.history import reader
from ryu_flowsampler.history.file import HistoryError, reading
from ryu_flowsampler.history.span import Span, parse_span
from ryu_flowsampler.history.step import EVENT_KINDS, Event
from ryu_flowsampler.monitor.snapshot import Row, Snapshots

DEFAULT_SECONDS = 3600


class NoHistoryError(InputError):
    """The `history` setting is not set."""


class Past:
    """Reads the history file, through `off_loop`, which makes a call that may block."""

    def __init__(
        self, snapshots: Snapshots, path: str | None, off_loop: Callable[..., Any]
    ) -> None:
        self._snapshots, self._off_loop = snapshots, off_loop
        self._path = Path(path).resolve() if path else None

    def history(self, query: Query) -> Listing:
        if self._path is None:
            raise NoHistoryError("no history is kept: start the controller with history = FILE")
        span = parse_span(*query.span, self._snapshots.unix_time(), DEFAULT_SECONDS)
        switches, names = self._snapshots.switch_names(), self._snapshots.names()
        points = self._read(lambda file: _points(file, query, span, switches, names))
        return Listing("points", len(points), map(rounded, points), {"step_seconds": span.step})

    def events(self, query: Query) -> Listing:
        """The latest are in memory, and the file has those before them."""
        span = parse_span(*query.span, self._snapshots.unix_time())
        kinds = [each for each in EVENT_KINDS if each.startswith(query.kind)]
        if not kinds:
            raise InputError(f"kind must be one of {', '.join(EVENT_KINDS)}, or the start of one")
        latest = self._snapshots.events()
        found = [
            each
            for each in reversed(latest)
            if span.start <= each.time < span.end
            and each.kind in kinds
            and query.finds(f"{each.subject} {each.text}")
        ]
        total, rows, page = len(found), found[query.page], query.page
        if self._path is not None:
            older = span._replace(end=min(span.end, latest[0].time if latest else math.inf))
            stop = None if page.stop is None else max(page.stop - total, 0)
            rest = slice(max(page.start - total, 0), stop)
            try:
                count, more = self._read(
                    lambda file: reader.events(file, older, kinds, query.q, rest)
                )
                total, rows = total + count, rows + more
            except HistoryError:
                pass  # That is a fault, and among the latest events.
        return Listing("events", total, map(Event._asdict, rows), columns=Event._fields)

    def _read(self, query: Callable[[sqlite3.Connection], Any]) -> Any:
        def run() -> Any:
            assert self._path is not None
            with reading(self._path) as file:
                return query(file)

        return self._off_loop(run)


def _points(
    file: sqlite3.Connection, query: Query, span: Span, live: dict[str, str], names: Names
) -> list[Row]:
    if (query.switch and (query.link or query.src or query.dst)) or (query.link and query.src):
        raise InputError("ask for one of: src and dst, a switch, or a link")
    known = reader.switch_names(file) | live
    switch = partial(ends.switches, names=known)
    if query.switch:
        wanted = switch("switch", query.switch)
        dpids = [each for each in known if wanted(each, 0)]
        return reader.switch_load(file, span, _only("switch", query.switch, dpids, "its dpid"))
    if query.link:
        name, _, port = query.link.rpartition(":")
        if not (name and port.isascii() and port.isdigit()):
            raise InputError("link must be the switch and the port that send on it, such as s1:2")
        near, far = switch("link", name), query.ends(switch)[1]
        links = [
            each
            for each in reader.links(file)
            if near(each.src, 0) and each.src_port == int(port) and (not far or far(each.dst, 0))
        ]
        return reader.link_state(file, span, _only("link", query.link, links, "dst too"))
    if query.by == "switch":
        return reader.traffic(file, span, "switch", *query.ends(switch))
    select = partial(ends.groups if query.by == "group" else ends.hosts, names=names)
    return reader.traffic(file, span, "host", *query.ends(select))


def _only(what: str, text: str, found: list[Any], more: str) -> Any:
    if not found:
        raise InputError(f"the history has no {what} {text[:60]!r} yet")
    if len(found) > 1:
        raise InputError(f"the {what} {text[:60]!r} could be any of {len(found)}: give {more}")
    return found[0]
