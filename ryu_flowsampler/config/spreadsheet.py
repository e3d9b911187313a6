"""Cells and numbers as spreadsheets write them, in any country."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterable, Iterator

from ryu_flowsampler.base.errors import InputError

SEPARATORS = ",;\t|"

_GROUPING_SPACE = re.compile(r"(?<=[0-9])[\s'’](?=[0-9]{3}(?![0-9]))")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?([1-9][0-9]{{0,2}}([{group}][0-9]{{3}})+|[0-9]*)([{mark}][0-9]*)?(e[+-]?[0-9]+)?"
    )
    for mark, group in (".,", ",.")
}


def read_rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's number and trimmed cells, leaving out empty rows and # comments."""
    number = 0
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for number, row in enumerate(reader, 1):
            cells = [cell.replace("\u200b", "").replace("\ufeff", "").strip() for cell in row]
            if any(cells) and not cells[0].startswith("# "):
                yield number, cells
    except csv.Error as error:
        raise InputError(f"row {number + 1} is not CSV: {error}") from None


class Numbers:
    """Reads the numbers of one file, which together show whether 1,250 is over a thousand."""

    def __init__(self, cells: Iterable[str], separator: str) -> None:
        self._usual_mark = "," if separator == ";" else "."
        readings = map(_readings, cells)
        self._marks_seen = {mark for found in readings if len(found) == 1 for mark in found}

    def parse(self, cell: str) -> float | None:
        """Return the number in `cell`, if any. Raise InputError if it could be either of two."""
        readings = _readings(cell)
        if len(set(readings.values())) < 2:
            return next(iter(readings.values()), None)
        if len(self._marks_seen) == 1:
            (mark,) = self._marks_seen
            if mark in cell or mark == self._usual_mark:
                return readings[mark]
        elif not self._marks_seen and self._usual_mark in cell:
            return readings[self._usual_mark]
        low, high = sorted(readings.values())
        raise InputError(f"{cell!r} could be {low:g} or {high:g}: write {low:.4f} or {high:g}")


def _readings(cell: str) -> dict[str, float]:
    """Return the cell's value for each decimal mark under which it is a number."""
    scale = 100 if cell.endswith("%") else 1
    text = _GROUPING_SPACE.sub("", cell.removesuffix("%").strip().lower().replace("−", "-"))
    readings = {}
    for mark, group in (".,", ",."):
        if _NUMBER[mark].fullmatch(text) and re.match(r"[^e]*[0-9]", text):
            readings[mark] = float(text.replace(group, "").replace(mark, ".")) / scale
    return readings
