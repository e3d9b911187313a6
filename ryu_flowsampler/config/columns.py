"""Finds a CSV file's header and its columns, however people have titled them."""

from __future__ import annotations

import difflib
import logging
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from itertools import islice

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.config.spreadsheet import SEPARATORS, read_rows

LOG = logging.getLogger(__name__)

MAX_NAME = 200
_MAX_TITLE_ROWS = 20
_MAX_TITLE_CHARACTERS = 100_000


@dataclass(frozen=True)
class Columns:
    """The columns of one kind of file. The first of them must be there."""

    what: str
    names: tuple[str, ...]
    # Words that leave a title's meaning as it is, and other titles for a column.
    fillers: Collection[str]
    aliases: Mapping[str, str]
    # Words for a column's unit. A title that has another in brackets is of some other column.
    units: Mapping[str, Collection[str]] = field(default_factory=dict)

    def records(self, text: str) -> tuple[str, dict[int, dict[str, str]]]:
        """Return the separator, and by row the cells that are in our columns and not empty."""
        separator, header_row, header = self._header(text)
        for column in self.names:
            if header.count(column) > 1:
                raise InputError(f"row {header_row}: two columns are named {column}; keep one")
        for title in (each for each in header if each and each not in self.names):
            near = [each for each in self.names if each in title]
            near = near or difflib.get_close_matches(title, self.names, 1, 0.8)
            hint = f": is it {near[0]!r}?" if near and near[0] not in header else ""
            LOG.warning("the %s file's column %r is ignored%s", self.what, title[:60], hint)
        records, key = {}, header.index(self.names[0])
        for row, cells in read_rows(text, separator):
            # The header may be repeated. Most rows are told from it by a digit in their key.
            titled = not re.search("[0-9]", "".join(cells[key : key + 1]))
            if row <= header_row or (titled and self._titles(cells) == header):
                continue
            if separator == "," and any(cells[len(header) :]):
                raise InputError(
                    f"row {row}: more cells than the header has; quote those with commas"
                )
            if record := {n: cell for n, cell in zip(header, cells) if cell and n in self.names}:
                records[row] = record
        return separator, records

    def _header(self, text: str) -> tuple[str, int, list[str]]:
        """Return the separator and the row that name most of our columns, and its titles."""
        candidates = [
            (separator, row, self._titles(cells))
            for separator in SEPARATORS
            for row, cells in islice(
                read_rows(text[:_MAX_TITLE_CHARACTERS], separator), _MAX_TITLE_ROWS
            )
        ]
        key = self.names[0]
        headers = [candidate for candidate in candidates if key in candidate[2]]
        if not headers:
            raise InputError(
                f"none of the first {_MAX_TITLE_ROWS} rows is a header with "
                f"{'an' if key[0] in 'aeiou' else 'a'} {key} column, such as {','.join(self.names)}"
            )
        return max(headers, key=lambda header: sum(column in header[2] for column in self.names))

    def _titles(self, cells: list[str]) -> list[str]:
        """Reduce titles such as "Budget (entries/s)" to their column's name."""
        titles = [re.split(r"[(\[]", cell.lower())[0].strip(" #*:\n\xa0") for cell in cells]
        meant = [
            "".join(word for word in re.findall(r"[^\W_]+", title) if word not in self.fillers)
            for title in titles
        ]
        meant = [self.aliases.get(each, each) for each in meant]
        for at, cell in enumerate(map(str.lower, cells)):
            unit = set(re.findall(r"\w+", "".join(re.split(r"[(\[]", cell, maxsplit=1)[1:])))
            ours = self.units.get(meant[at])
            if ours and (unit or "%" in cell) and unit.isdisjoint(ours):
                titles[at] = meant[at] = cell
        # A column that has the plain name wins, and of two that are alike neither is guessed at.
        return [
            column if column in self.names and meant.count(column) == 1 else title
            for title, column in zip(titles, meant)
        ]


def name_in(cells: Mapping[str, str], column: str) -> str | None:
    """Return a name as one line, or None if its cell is empty."""
    name = " ".join(cells.get(column, "").split())
    if len(name) > MAX_NAME:
        raise InputError(f"a {column} may have up to {MAX_NAME} characters, not {len(name)}")
    return name or None
