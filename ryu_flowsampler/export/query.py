"""What a request may ask of a list: which rows, in what order, and in what form."""

from __future__ import annotations

from collections.abc import Callable, Container
from dataclasses import dataclass
from urllib.parse import parse_qsl

from ryu_flowsampler.base.errors import InputError

DEFAULT_LIMIT, MAX_LIMIT = 10_000, 100_000
_CHOICES = {"by": ("host", "switch"), "sort": ("bytes", "rate"), "format": ("json", "csv")}


@dataclass(frozen=True)
class Query:
    """The parameters of a request for a list."""

    by: str = "host"
    sort: str = "bytes"
    format: str = "json"
    q: str = ""
    src: str = ""
    dst: str = ""
    offset: int = 0
    limit: int | None = DEFAULT_LIMIT

    @property
    def page(self) -> slice:
        return slice(self.offset, None if self.limit is None else self.offset + self.limit)

    @property
    def filters(self) -> bool:
        return bool(self.q or self.src or self.dst)

    def admitting(
        self, select: Callable[[str, str], Container[str]]
    ) -> Callable[[str, str, str], bool]:
        """Return a test of a row's ends and text. `select` says what `src` and `dst` mean."""
        sources = select("src", self.src) if self.src else None
        destinations = select("dst", self.dst) if self.dst else None
        return lambda src, dst, text: (
            (sources is None or src.lower() in sources)
            and (destinations is None or dst.lower() in destinations)
            and (not self.q or self.q in text.lower())
        )


def parse_query(text: str) -> Query:
    given = {name.lower(): value.strip().lower() for name, value in parse_qsl(text)}
    for name, value in given.items():
        if name not in Query.__dataclass_fields__:
            allowed = ", ".join(Query.__dataclass_fields__)
            raise InputError(f"unknown parameter {name[:40]!r}: use {allowed}")
        if name in _CHOICES and value not in _CHOICES[name]:
            raise InputError(f"{name} must be {' or '.join(_CHOICES[name])}")
    offset = _whole("offset", given.pop("offset", "0"), 10**9)
    limit = None if given.get("format") == "csv" else DEFAULT_LIMIT
    if "limit" in given:
        limit = _whole("limit", given.pop("limit"), MAX_LIMIT)
    return Query(**given, offset=offset, limit=limit)


def _whole(name: str, text: str, most: int) -> int:
    if not (text.isascii() and text.isdigit() and len(text) < 12 and int(text) <= most):
        raise InputError(f"{name} must be a whole number from 0 to {most}")
    return int(text)
