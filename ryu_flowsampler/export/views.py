"""The JSON routes' answers. Rows are made lazily, so a long answer is written in pieces."""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ryu_flowsampler import __version__
from ryu_flowsampler.base.addresses import Addresses
from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.export import ends as selecting
from ryu_flowsampler.export.formats import matrix_columns
from ryu_flowsampler.export.query import Query
from ryu_flowsampler.monitor.snapshot import Row, Snapshots, fairness, figures
from ryu_flowsampler.openflow.purposes import PURPOSES

# A measured figure is rounded to three decimals, unless it is named here. None leaves it as it is.
_DECIMALS = {
    "loss": 4,
    "round_trip_seconds": 6,
    "delay_seconds": 6,
    "capacity": None,
    "budget": None,
}
_STATUS = (
    "uptime_seconds", "epochs", "overruns", "links", "hosts", "flows", "unreadable_flows",
    "max_age_seconds", "accuracy", "cost", "caps_reached",
)  # fmt: skip


class Listing(NamedTuple):
    """One page of a list: its name, its length before paging, and what else the answer holds."""

    name: str
    total: int
    rows: Iterable[Row]
    beside: Row = {}
    columns: tuple[str, ...] = ()


class Views:
    """Filters, sorts and pages snapshots, with one method for each route."""

    def __init__(self, snapshots: Snapshots) -> None:
        self._snapshots = snapshots

    def matrix(self, query: Query) -> Listing:
        by_switch = query.by == "switch"
        rows, keys, cells, names, lumped = self._snapshots.pairs(by_switch)
        short = Addresses(lumped)
        rate = np.where(cells.unreadable > 0, math.nan, cells.rate)

        test = query.admitting(self._selector(by_switch))

        def admits(row: int) -> bool:
            src, dst = keys[row][:2]
            return test(src, dst, f"{src}\n{dst}\n{names.get(src, '')}\n{names.get(dst, '')}")

        def made(row: int) -> Row:
            src, dst, *vlan = keys[row]
            ends: Row = {"src": src, "dst": dst}
            if by_switch:
                ends.update(src_name=names.get(src, src), dst_name=names.get(dst, dst))
            else:
                ends["vlan"] = int(vlan[0]) if vlan else None
            counts = {"flows": int(cells.flows[row]), "unreadable": int(cells.unreadable[row])}
            # A pair that has rules of its own just now is counted by them.
            is_short = (
                not counts["flows"]
                and bool(lumped)
                and (by_switch or "any" in short or dst in short)
            )
            measured = figures(cells.totals[:, row], rate[row], cells.age[row])
            return {**ends, **measured, **counts, "partial": is_short}

        listing = _ranked("pairs", rows, cells.totals[0], rate, query, admits, made)
        return listing._replace(columns=matrix_columns(query.by))

    def flows(self, query: Query) -> Listing:
        rows, flows, size, rate, describe = self._snapshots.flows()

        def made(row: int) -> Row:
            flow = flows[row]
            transport = zip(("protocol", "src_port", "dst_port"), flow.transport or (None,) * 3)
            ends = {
                "id": flow.id,
                "src": flow.ends.src,
                "dst": flow.ends.dst,
                "vlan": flow.ends.vlan,
            }
            return {**ends, **dict(transport), **describe(row)}

        test = query.admitting(self._selector(query.by == "switch"))

        def admits(row: int) -> bool:
            src, dst, first, last = flows[row].ends[:4]
            return test(*((first, last) if query.by == "switch" else (src, dst)), f"{src}\n{dst}")

        return _ranked("flows", rows, size, rate, query, admits, made)

    def switches(self, query: Query) -> Listing:
        return _paged("switches", self._snapshots.switches(), query)

    def ledger(self, query: Query) -> Listing:
        return _paged("ledger", self._snapshots.ledger(), query)

    def links(self, query: Query) -> Listing:
        listing = _paged(
            "links", self._snapshots.links(with_traffic=True), query, self._selector(True)
        )
        return listing._replace(
            beside={"borders": self._snapshots.borders(), "one_way": self._snapshots.one_way()}
        )

    def unattributed(self, query: Query) -> Listing:
        return _paged("rules", self._snapshots.unattributed(), query)

    def _selector(self, by_switch: bool) -> Callable[[str, str], Container[str]]:
        if by_switch:
            return partial(selecting.switches, names=self._snapshots.switch_names())
        return selecting.hosts

    def status(self) -> Row:
        summary, switches = self._snapshots.summary(), self._snapshots.switches()
        settings = summary["settings"]
        measured = {
            "switches": sum(each["connected"] for each in switches),
            **{name: summary[name] for name in _STATUS},
            "bytes_per_second": self._snapshots.bytes_per_second(),
            "fairness": fairness(switches),
        }
        for name in ("load", "last_hop_load", "poll_all_load"):
            loads = [each[name] for each in switches]
            measured[name] = _rounded(
                {"busiest": max(loads, default=0.0), "total": sum(loads, 0.0)}
            )
        measured["control"] = _control(self._snapshots.ledger(), switches, settings)
        measured["unattributed"] = _rounded(self._snapshots.unattributed_share())
        return {
            "version": __version__,
            "mode": summary["mode"],
            "policy": settings.policy,
            "domain": settings.domain,
            "epoch_seconds": settings.epoch,
            "max_age_limit_seconds": summary["max_age_limit_seconds"],
            "rate_window_seconds": settings.window,
            **_rounded(measured),
        }


def _control(ledger: list[Row], switches: list[Row], settings: Settings) -> Row:
    """Return the whole network's control traffic, and poll-all's with the same upkeep."""
    units = ("messages", "bytes")
    by_purpose = {
        purpose: dict.fromkeys((f"{u}_per_second" for u in units), 0.0) for purpose in PURPOSES
    }
    for row in ledger:
        for name in by_purpose[row["purpose"]]:
            by_purpose[row["purpose"]][name] += row[name]
    total, each_epoch, each_max_age = {}, {}, {}
    for unit in units:
        name, dump = f"{unit}_per_second", sum(each[f"dump_{unit}"] for each in switches)
        total[name] = sum(each[name] for each in by_purpose.values())
        upkeep = total[name] - by_purpose["reads"][name]
        each_epoch[name] = upkeep + dump / settings.epoch
        each_max_age[name] = upkeep + dump / settings.longest_interval
    return {
        **_rounded(total),
        "purposes": {purpose: _rounded(each) for purpose, each in by_purpose.items()},
        "poll_all": _rounded(each_epoch),
        "poll_all_at_max_age": _rounded(each_max_age),
    }


def _paged(
    name: str,
    rows: list[Row],
    query: Query,
    select: Callable[[str, str], Container[str]] | None = None,
) -> Listing:
    if select is None and (query.src or query.dst):
        raise InputError(f"the list of {name} has no src or dst: search it with q")
    if query.filters:
        test = query.admitting(select or selecting.hosts)
        rows = [
            row
            for row in rows
            if test(
                row.get("src", ""),
                row.get("dst", ""),
                "\n".join(e for e in row.values() if type(e) is str),
            )
        ]
    return Listing(name, len(rows), map(_rounded, rows[query.page]))


def _ranked(
    name: str,
    rows: Ints,
    size: Floats,
    rate: Floats,
    query: Query,
    admits: Callable[[int], bool],
    made: Callable[[int], Row],
) -> Listing:
    """Return the query's page of the rows that it admits, the largest first."""
    if query.filters:
        rows = rows[np.array([admits(row) for row in rows.tolist()], bool)]
    key = -(np.nan_to_num(rate[rows], nan=-1) if query.sort == "rate" else size[rows])
    total, end = len(rows), query.page.stop
    if end is not None and 0 < end < len(rows):
        top = key <= np.partition(key, end - 1)[end - 1]
        rows, key = rows[top], key[top]
    page = rows[np.argsort(key, kind="stable")][query.page]
    return Listing(name, total, (_rounded(made(row)) for row in page.tolist()))


def _rounded(row: Row) -> Row:
    """Add the rate in bits. JSON has no nan, so a figure that is not known becomes null."""
    if "bytes_per_second" in row:
        row["bits_per_second"] = 8 * row["bytes_per_second"]
    for name, value in row.items():
        if type(value) is float and (decimals := _DECIMALS.get(name, 3)):
            row[name] = round(value, decimals) if math.isfinite(value) else None
    return row
