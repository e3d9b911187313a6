"""The monitor's state as the API gives it.

Arrays are copied under the lock. Rows are made from them afterwards and lazily, so that a long
answer is written in pieces, between which the event loop runs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from ryu_flowsampler import __version__
from ryu_flowsampler.arrays import Floats, Ints
from ryu_flowsampler.export.figures import Figures
from ryu_flowsampler.export.query import Query
from ryu_flowsampler.monitor import Monitor
from ryu_flowsampler.sampling.flows import BYTES, PACKETS, Flow

Row = dict[str, Any]


class Listing(NamedTuple):
    name: str
    total: int
    rows: Iterable[Row]
    # Whatever else the answer holds.
    beside: Row = {}


class Views:
    def __init__(
        self, monitor: Monitor, lock: AbstractContextManager[Any], clock: Callable[[], float]
    ) -> None:
        self.monitor, self.lock, self.clock = monitor, lock, clock
        self.figures = Figures(monitor)

    def healthy(self) -> bool:
        return self.clock() - self.monitor.last_epoch_at < 3 * self.monitor.settings.epoch + 2

    def matrix(self, query: Query) -> Listing:
        monitor, by_switch = self.monitor, query.by == "switch"
        pairs = monitor.matrix.by_edge if by_switch else monitor.matrix.by_host
        with self.lock:
            unreadable = monitor.sampler.scheduler.unreadable()
            cells = monitor.matrix.cells(pairs, self.figures.rates(), unreadable, self.clock())
            rows, keys = np.flatnonzero(pairs.used), pairs.keys.copy()
            names = {each.label: each.name for each in monitor.topology.switches.values()}
        if query.filters:
            named = (
                (lambda key: "\n".join(names.get(end, "") for end in key)) if by_switch else None
            )
            rows = rows[
                np.array(
                    [
                        query.admits(*keys[row], named(keys[row]) if named else "")
                        for row in rows.tolist()
                    ],
                    bool,
                )
            ]
        rate = np.where(cells.unreadable > 0, math.nan, cells.rate)

        def made(row: int) -> Row:
            src, dst = keys[row]
            ends = {"src": src, "dst": dst}
            if by_switch:
                ends.update(src_name=names.get(src, src), dst_name=names.get(dst, dst))
            figures = _figures(cells.totals[:, row], rate[row], cells.age[row])
            return {
                **ends,
                **figures,
                "flows": int(cells.flows[row]),
                "unreadable": int(cells.unreadable[row]),
            }

        page = _ranked(rows, cells.totals[BYTES], rate, query)
        return Listing("pairs", len(rows), map(made, page.tolist()))

    def flows(self, query: Query) -> Listing:
        table = self.monitor.flows
        with self.lock:
            rows, rate = table.active_rows(), self.figures.rates()
            rate[self.monitor.sampler.scheduler.unreadable()] = math.nan
            if query.filters:
                wanted = [query.admits(*table.objects[row].ends[:2]) for row in rows.tolist()]
                rows = rows[np.array(wanted, bool)]
            page = _ranked(rows, table.total[BYTES], rate, query)
            chosen = [table.objects[row] for row in page.tolist()]
        return Listing("flows", len(rows), self._flow_rows(chosen, rate))

    def _flow_rows(self, chosen: list[Flow], rate: Floats) -> Iterator[Row]:
        table = self.monitor.flows
        for flow in chosen:
            with self.lock:
                if table.objects.get(flow.row) is not flow:
                    continue
                protocol, src_port, dst_port = flow.transport or (None, None, None)
                at, age = table.read_at[flow.row], self.clock() - table.time[flow.row]
                route = flow.route or flow.path
                reads = dict(zip(flow.path, table.hops.reads[table.hop_rows(flow)].tolist()))
                row = {
                    "id": flow.id,
                    "src": flow.ends.src,
                    "dst": flow.ends.dst,
                    "protocol": protocol,
                    "src_port": src_port,
                    "dst_port": dst_port,
                    "path": [switch.label for switch in route],
                    "reads": [reads.get(switch, 0) for switch in route],
                    "read_at": flow.path[at].label if at >= 0 else None,
                    "readable": not math.isnan(rate[flow.row]),
                    **_figures(table.total[:, flow.row], rate[flow.row], max(age, 0)),
                }
            yield row

    def switches(self, query: Query) -> Listing:
        monitor, load, epoch = self.monitor, self.monitor.load, self.monitor.settings.epoch
        with self.lock:
            figures, counters = self.figures.switches(), monitor.sampler.scheduler.counters()
            hosts, known = monitor.topology.hosts.count_by_switch(), monitor.topology.switches
            rows = [
                {
                    "dpid": switch.label,
                    "name": switch.name,
                    "connected": switch.channel is not None,
                    "responsive": switch.channel is not None and switch.responsive,
                    "counter": int(counters[switch.index]),
                    "requests": int(load.requests[switch.index]),
                    "entries_read": int(load.entries[switch.index]),
                    "extra_requests": int(load.extra[switch.index]),
                    "load": _number(figures.load[switch.index]),
                    "last_hop_load": _number(figures.last_hop_flows[switch.index] / epoch),
                    "poll_all_load": _number(figures.flows[switch.index] / epoch),
                    "capacity": switch.device.capacity,
                    "budget": switch.device.budget,
                    "control_bytes": switch.bytes_sent + switch.bytes_received,
                    "round_trip_seconds": _number(switch.round_trip, 6),
                    "hosts": hosts[switch],
                }
                for switch in map(known.__getitem__, sorted(known)[query.page])
            ]
            return Listing("switches", len(known), rows)

    def links(self, query: Query) -> Listing:
        topology, loss = self.monitor.topology, self.monitor.loss
        with self.lock:
            rates, flows = self.figures.link_traffic()
            lost, links = np.where(loss.known, loss.loss, math.nan), list(topology.links.values())
            borders = [
                {"dpid": switch.label, "port": port.number, "domain": port.border}
                for switch in topology.switches.values()
                for port in switch.ports.values()
                if port.border
            ]
        links.sort(key=lambda link: (link.src.switch.dpid, link.src.number))
        rows = (
            {
                "src": link.src.switch.label,
                "src_port": link.src.number,
                "dst": link.dst.switch.label,
                "dst_port": link.dst.number,
                "loss": _number(lost[link.index], 4),
                "bytes_per_second": _number(rates[link.index]),
                "flows": int(flows[link.index]),
            }
            for link in links[query.page]
        )
        return Listing("links", len(links), rows, {"borders": borders})

    def unattributed(self, query: Query) -> Listing:
        with self.lock:
            rules = self.monitor.driver.unattributed()
        return Listing("rules", len(rules), rules[query.page])

    def status(self) -> Row:
        monitor, settings, topology = self.monitor, self.monitor.settings, self.monitor.topology
        with self.lock:
            now, figures, plan = self.clock(), self.figures.switches(), monitor.sampler.plan
            carried = monitor.matrix.by_edge.carried_rates(now).sum()
            loads = {
                "load": figures.load,
                "last_hop_load": figures.last_hop_flows / settings.epoch,
                "poll_all_load": figures.flows / settings.epoch,
            }
            return {
                "version": __version__,
                "mode": monitor.driver.mode,
                "policy": settings.policy,
                "domain": settings.domain,
                "epoch_seconds": settings.epoch,
                "rate_window_seconds": settings.window,
                "uptime_seconds": _number(now - monitor.started_at),
                "epochs": monitor.epochs,
                "overruns": monitor.overruns,
                "switches": sum(each.channel is not None for each in topology.switches.values()),
                "links": len(topology.links),
                "hosts": len(topology.hosts.by_mac),
                "flows": monitor.tracker.active,
                "unreadable_flows": len(monitor.sampler.scheduler.unreadable()),
                "bytes_per_second": _number(self.figures.rates().sum() + carried),
                "max_age_seconds": _number(self.figures.max_age(now)),
                "fairness": _number(figures.fairness),
                "accuracy": _number(plan.accuracy) if plan else None,
                "cost": _number(plan.cost) if plan else None,
                **{
                    name: {"busiest": _number(each.max(initial=0)), "total": _number(each.sum())}
                    for name, each in loads.items()
                },
                "caps_reached": monitor.tally.caps_reached(now),
            }


def _ranked(rows: Ints, size: Floats, rate: Floats, query: Query) -> Ints:
    """Return the query's page of the rows, the largest first."""
    key = -(np.nan_to_num(rate[rows], nan=-1) if query.sort == "rate" else size[rows])
    end = query.page.stop
    if end is not None and 0 < end < len(rows):
        top = key <= np.partition(key, end - 1)[end - 1]
        rows, key = rows[top], key[top]
    return rows[np.argsort(key, kind="stable")][query.page]


def _figures(totals: Floats, rate: float, age: float) -> Row:
    return {
        "bytes": round(totals[BYTES]),
        "packets": round(totals[PACKETS]),
        "bytes_per_second": _number(rate),
        "age_seconds": _number(age),
    }


def _number(value: float, digits: int = 3) -> float | None:
    return round(float(value), digits) if math.isfinite(value) else None
