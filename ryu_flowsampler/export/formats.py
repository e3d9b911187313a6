"""Listings as JSON and CSV, a piece at a time."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

ROWS_A_PIECE = 250
_FIGURES = ("bytes", "packets", "bytes_per_second", "age_seconds", "flows", "unreadable")


def _pieces(rows: Iterable[dict[str, Any]]) -> Iterator[list[dict[str, Any]]]:
    rest = iter(rows)
    while piece := list(islice(rest, ROWS_A_PIECE)):
        yield piece


def as_json(head: dict[str, Any], name: str, rows: Iterable[dict[str, Any]]) -> Iterator[str]:
    """Yield the object `head`, with the rows added to it under `name`."""
    yield json.dumps({**head, name: []})[:-2]
    for number, piece in enumerate(_pieces(rows)):
        yield (", " if number else "") + json.dumps(piece)[1:-1]
    yield "]}\n"


def matrix_csv(rows: Iterable[dict[str, Any]], by: str) -> Iterator[str]:
    fields = ("src", "dst", *(("src_name", "dst_name") if by == "switch" else ()), *_FIGURES)
    fields += () if by == "switch" else ("vlan",)
    yield ",".join(fields) + "\r\n"
    for piece in _pieces(rows):
        text = io.StringIO()
        csv.writer(text).writerows([_inert(row.get(name)) for name in fields] for row in piece)
        yield text.getvalue()


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if formula else cell
