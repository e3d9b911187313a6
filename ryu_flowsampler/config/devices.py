"""The `devices` file: what the operator says about each switch."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import dpid_text
from ryu_flowsampler.config.columns import Columns, name_in
from ryu_flowsampler.config.spreadsheet import Numbers
from ryu_flowsampler.config.watched import WatchedFile

MAX_BYTES = 4_000_000

_COLUMNS = Columns(
    "devices",
    ("dpid", "name", "capacity", "budget", "accuracy", "battery"),
    # Another unit of time is not among these.
    ("max", "maximum", "limit", "switch", "device", "read", "reads", "sampling", "relative",
     "entries", "per", "s", "sec", "second", "joules", "j", "left"),
    dict.fromkeys(("datapath", "datapathid", "dpidid"), "dpid"),
    {"battery": ("j", "joule", "joules")},
)  # fmt: skip
# Least, most, and how to say so. Capacities are squared, hence their modest range.
_RANGES = {
    "capacity": (1e-9, 1e9, "a number from 1e-9 to 1e9 (budget 0 spares a switch altogether)"),
    "budget": (0.0, 1e9, "a number from 0 to 1e9 entries a second, or empty for no limit"),
    "accuracy": (0.0, 1.0, "a number from 0 to 1"),
    "battery": (0.0, 1e12, "the joules left, from 0 to 1e12, or mains"),
}


@dataclass(frozen=True)
class Device:
    """One row of the devices file."""

    name: str | None = None
    capacity: float = 1.0
    budget: float | None = None  # entries a second
    accuracy: float | None = None
    battery: float | None = None  # joules left; infinity on mains

    def joules(self, usual: float) -> float:
        """Return its battery. One that is not given is `usual` times its capacity."""
        return usual * self.capacity if self.battery is None else self.battery


class DeviceFile(WatchedFile[int, Device]):
    """The last good contents of a `devices` file."""

    def __init__(self, path: str | Path) -> None:
        super().__init__(path, "devices", MAX_BYTES, _parse)

    @property
    def devices(self) -> dict[int, Device]:
        return self.entries

    def unmatched(self, dpids: Iterable[int]) -> list[str]:
        """Describe the rows that match none of these switches."""
        known = set(dpids)
        return [
            f"row {row} (dpid {dpid_text(dpid)})"
            for dpid, row in self.rows.items()
            if dpid not in known
        ]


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


def parse_switch(text: str) -> int | None:
    """Return the dpid that `text` spells, if any, also as Mininet names a switch: s12."""
    return parse_dpid(text.lower().removeprefix("s"))


def _parse(text: str) -> tuple[dict[int, Device], dict[int, int]]:
    """Return the devices, and the row of each."""
    separator, records = _COLUMNS.records(text)
    numbers = Numbers((cells.get(c, "") for cells in records.values() for c in _RANGES), separator)
    devices: dict[int, Device] = {}
    rows: dict[int, int] = {}
    for row, cells in records.items():
        try:
            dpid, device = _device(cells, numbers)
            if devices.setdefault(dpid, device) != device:
                raise InputError(f"dpid {dpid_text(dpid)} is in row {rows[dpid]} too; keep one")
        except InputError as error:
            raise InputError(f"row {row}: {error}") from None
        rows.setdefault(dpid, row)
    return devices, rows


def _device(cells: dict[str, str], numbers: Numbers) -> tuple[int, Device]:
    dpid = parse_dpid(cells.get("dpid", ""))
    if dpid is None:
        raise InputError(
            "dpid must be decimal, or hexadecimal as 0x2a, as 16 digits or with colons, "
            f"not {cells.get('dpid', '')[:40]!r}"
        )
    name = name_in(cells, "name")
    values = {}
    for column, (least, most, allowed) in _RANGES.items():
        if column == "battery" and cells.get(column, "").lower() == "mains":
            values[column] = math.inf
        elif column in cells:
            # A battery's percentage would pass for a fraction of a joule.
            is_share = column == "battery" and "%" in cells[column]
            value = None if is_share else numbers.parse(cells[column])
            if value is None or not least <= value <= most:
                raise InputError(f"{column} must be {allowed}, not {cells[column][:40]!r}")
            values[column] = value
    return dpid, Device(name, **values)
