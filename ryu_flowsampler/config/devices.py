"""The `devices` file: what the operator says about each switch."""

from __future__ import annotations

import difflib
import logging
import os
import re
import time
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import dpid_text, printable, read_text
from ryu_flowsampler.config.spreadsheet import SEPARATORS, Numbers, read_rows

LOG = logging.getLogger(__name__)

MAX_BYTES = 4_000_000
MAX_NAME = 200

# Seconds within which two writes may get the same timestamp.
_TIMESTAMP_STEP = 2
_MAX_TITLE_ROWS = 20
_MAX_TITLE_CHARACTERS = 100_000
_COLUMNS = ("dpid", "name", "capacity", "budget", "accuracy")
# Words that leave a title's meaning as it is. Another unit of time is not among them.
_FILLERS = frozenset(
    ("max", "maximum", "limit", "switch", "device", "read", "reads", "sampling", "relative",
     "entries", "per", "s", "sec", "second")
)  # fmt: skip
# Least, most, and how to say so. Capacities are squared, hence their modest range.
_RANGES = {
    "capacity": (1e-9, 1e9, "a number from 1e-9 to 1e9 (budget 0 spares a switch altogether)"),
    "budget": (0.0, 1e9, "a number from 0 to 1e9 entries a second, or empty for no limit"),
    "accuracy": (0.0, 1.0, "a number from 0 to 1"),
}


@dataclass(frozen=True)
class Device:
    """One row of the devices file."""

    name: str | None = None
    capacity: float = 1.0
    budget: float | None = None  # entries a second
    accuracy: float | None = None


class DeviceFile:
    """The last good contents of a `devices` file."""

    def __init__(self, path: str | Path) -> None:
        self._path = path
        self._stamp = self._look()
        self._text = read_text(path, MAX_BYTES)
        self.devices, self._rows = _parse(path, self._text)
        self._seen_once: set[int] | None = None
        self.ok = True

    def refresh(self) -> bool:
        """Read the file again if it has changed. Return whether new contents took effect."""
        stamp = self._look()
        if stamp is not None and stamp == self._stamp:
            return False
        self._stamp = stamp
        try:
            text = read_text(self._path, MAX_BYTES)
            if text == self._text:
                self.ok, self._seen_once = True, None
                return False
            devices, rows = _parse(self._path, text)
        except InputError as error:
            if self.ok:
                LOG.warning("%s; the last good devices file stays in force", printable(str(error)))
            self.ok = False
            return False
        # The first half of a file can be a good file too, and would lift the other half's budgets.
        # So one that has lost rows, or stops in mid-line, must be seen twice.
        cut_short = not (text.endswith("\n") and devices.keys() >= self.devices.keys())
        if cut_short and self._seen_once != set(devices):
            self._seen_once, self._stamp = set(devices), None
            return False
        changed = devices != self.devices
        self._text, self.devices, self._rows = text, devices, rows
        self.ok, self._seen_once = True, None
        return changed

    def unmatched(self, dpids: Iterable[int]) -> list[str]:
        """Describe the rows that match none of these switches."""
        known = set(dpids)
        return [
            f"row {row} (dpid {dpid_text(dpid)})"
            for dpid, row in self._rows.items()
            if dpid not in known
        ]

    def _look(self) -> tuple[int, ...] | None:
        """Return what any further write must change, or None if that cannot be told."""
        try:
            status = os.stat(self._path)
        except OSError:
            return None
        if abs(time.time() - status.st_ctime) < _TIMESTAMP_STEP:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def parse_dpid(text: str) -> int | None:
    """Return the dpid that `text` spells, if any. Exactly 16 digits are hexadecimal."""
    # Spreadsheets keep leading zeros in text that is written as '0001 or ="0001".
    text = text.lower().lstrip("='").strip('"')
    if re.fullmatch(r"0x[0-9a-f]{1,16}|[0-9a-f]{16}", text):
        return int(text, 16)
    if re.fullmatch(r"[0-9a-f]{1,2}(:[0-9a-f]{1,2}){1,7}", text):
        return int("".join(pair.zfill(2) for pair in text.split(":")), 16)
    # A column formatted as numbers gains decimals. Three of them could be thousands instead.
    decimal = re.fullmatch(r"([0-9]{1,20})([.,]00?)?", text)
    return int(decimal[1]) if decimal and int(decimal[1]) < 2**64 else None


def _parse(path: str | Path, text: str) -> tuple[dict[int, Device], dict[int, int]]:
    """Return the devices, and the row of each."""
    try:
        separator, records = _records(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    numbers = Numbers((cells.get(c, "") for cells in records.values() for c in _RANGES), separator)
    devices: dict[int, Device] = {}
    rows: dict[int, int] = {}
    for row, cells in records.items():
        try:
            dpid, device = _device(cells, numbers)
            if devices.setdefault(dpid, device) != device:
                raise InputError(f"dpid {dpid_text(dpid)} is in row {rows[dpid]} too; keep one")
        except InputError as error:
            raise InputError(f"{path}: row {row}: {error}") from None
        rows.setdefault(dpid, row)
    return devices, rows


def _records(text: str) -> tuple[str, dict[int, dict[str, str]]]:
    """Return the separator, and by row the cells that are in our columns and not empty."""
    separator, header_row, header = _header(text)
    for column in _COLUMNS:
        if header.count(column) > 1:
            raise InputError(f"row {header_row}: two columns are named {column}; keep one")
    for title in (each for each in header if each and each not in _COLUMNS):
        near = [each for each in _COLUMNS if each in title]
        near = near or difflib.get_close_matches(title, _COLUMNS, 1, 0.8)
        hint = f": is it {near[0]!r}?" if near and near[0] not in header else ""
        LOG.warning("the devices file's column %r is ignored%s", title[:60], hint)
    records = {}
    for row, cells in read_rows(text, separator):
        if row <= header_row or _titles(cells) == header:
            continue
        if separator == "," and any(cells[len(header) :]):
            raise InputError(f"row {row}: more cells than the header has; quote those with commas")
        record = {name: cell for name, cell in zip(header, cells) if cell and name in _COLUMNS}
        if record:
            records[row] = record
    return separator, records


def _header(text: str) -> tuple[str, int, list[str]]:
    """Return the separator and the row that name most of our columns, and its titles."""
    candidates = [
        (separator, row, _titles(cells))
        for separator in SEPARATORS
        for row, cells in islice(
            read_rows(text[:_MAX_TITLE_CHARACTERS], separator), _MAX_TITLE_ROWS
        )
    ]
    headers = [candidate for candidate in candidates if "dpid" in candidate[2]]
    if not headers:
        raise InputError(
            f"none of the first {_MAX_TITLE_ROWS} rows is a header with a dpid column, "
            f"such as {','.join(_COLUMNS)}"
        )
    return max(headers, key=lambda header: sum(column in header[2] for column in _COLUMNS))


def _titles(cells: list[str]) -> list[str]:
    """Reduce titles such as "Budget (entries/s)" to their column's name."""
    titles = [re.split(r"[(\[]", cell.lower())[0].strip(" #*:\n\xa0") for cell in cells]
    meant = [
        "".join(word for word in re.findall(r"[^\W_]+", e) if word not in _FILLERS) for e in titles
    ]
    meant = ["dpid" if each in ("datapath", "datapathid", "dpidid") else each for each in meant]
    # A column that has the plain name wins, and of two that are alike neither is guessed at.
    return [
        column if column in _COLUMNS and meant.count(column) == 1 else title
        for title, column in zip(titles, meant)
    ]


def _device(cells: dict[str, str], numbers: Numbers) -> tuple[int, Device]:
    dpid = parse_dpid(cells.get("dpid", ""))
    if dpid is None:
        raise InputError(
            "dpid must be decimal, or hexadecimal as 0x2a, as 16 digits or with colons, "
            f"not {cells.get('dpid', '')[:40]!r}"
        )
    name = " ".join(cells.get("name", "").split())
    if len(name) > MAX_NAME:
        raise InputError(f"a name may have up to {MAX_NAME} characters, not {len(name)}")
    values = {}
    for column, (least, most, allowed) in _RANGES.items():
        if column in cells:
            value = numbers.parse(cells[column])
            if value is None or not least <= value <= most:
                raise InputError(f"{column} must be {allowed}, not {cells[column][:40]!r}")
            values[column] = value
    return dpid, Device(name or None, **values)
