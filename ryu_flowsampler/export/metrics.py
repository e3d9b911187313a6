"""The Prometheus collector. Series are made at each scrape, so they go with their subjects."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from prometheus_client.core import HistogramMetricFamily, Metric
from prometheus_client.samples import Sample

from ryu_flowsampler import __version__
from ryu_flowsampler.export.views import Views
from ryu_flowsampler.matrix.matrix import DOMAIN, NO_CROSSING
from ryu_flowsampler.matrix.pairs import Key, Pairs
from ryu_flowsampler.sampling.flows import BYTES, PACKETS
from ryu_flowsampler.sampling.load import SECONDS_BOUNDS, Histogram

PREFIX = "flowsampler_"
SAMPLES_A_TURN = 500

# Each series' label values, and its value.
Series = Iterable[tuple[Sequence[str], float]]


def family(name: str, about: str, labels: Sequence[str], series: Series) -> Metric:
    """Return a counter if the name ends in `_total`, and otherwise a gauge."""
    name, taken = PREFIX + name, list(series)
    stem = name.removesuffix("_total")
    metric = Metric(stem, about, "gauge" if stem == name else "counter")

    def samples() -> Iterator[Sample]:
        for number, (values, value) in enumerate(taken, 1):
            if number % SAMPLES_A_TURN == 0:
                time.sleep(0)  # Under green threads, an epoch may be due.
            if not math.isnan(value):
                yield Sample(name, dict(zip(labels, values)), value)

    metric.samples = samples()  # type: ignore[assignment]
    return metric


def single(name: str, about: str, value: float) -> Metric:
    return family(name, about, (), [((), value)])


def _histogram(name: str, about: str, histogram: Histogram) -> Metric:
    bounds = [*map(str, SECONDS_BOUNDS), "+Inf"]
    buckets = list(zip(bounds, accumulate(histogram.counts.tolist())))
    return HistogramMetricFamily(PREFIX + name, about, buckets, histogram.sum)


def _by_label(counts: dict[str, Any]) -> Series:
    return [((label,), count) for label, count in counts.items()]


class Collector:
    def __init__(self, views: Views) -> None:
        self._views, self._monitor = views, views.monitor

    def collect(self) -> Iterator[Metric]:
        for group in (self._matrix, self._network, self._switches, self._sampling, self._domains):
            with self._views.lock:
                families = list(group(self._views.clock()))
            yield from families

    def _counters(self, pairs: Pairs, now: float) -> list[tuple[Key, list[float]]]:
        totals = self._monitor.matrix.counted_here(pairs)
        rows = pairs.advance_counters(totals, self._monitor.settings.max_series, now)
        return list(zip(map(pairs.keys.__getitem__, rows.tolist()), pairs.counter.T[rows].tolist()))

    @staticmethod
    def _traffic(
        stem: str, about: str, labels: Key, counters: list[tuple[Key, list[float]]]
    ) -> Iterator[Metric]:
        for unit, word in ((BYTES, "bytes"), (PACKETS, "packets")):
            series = [(key, counts[unit]) for key, counts in counters]
            yield family(f"{stem}_{word}_total", f"{word.title()} {about}.", labels, series)

    def _matrix(self, now: float) -> Iterator[Metric]:
        monitor = self._monitor
        counters = self._counters(monitor.matrix.by_edge, now)
        delivered = [each for each in counters if not each[0][1].startswith(DOMAIN)]
        yield from self._traffic("traffic", "delivered, by edge switch", ("src", "dst"), delivered)
        if transit := [each for each in counters if each[0][1].startswith(DOMAIN)]:
            yield from self._traffic("transit", "handed to another domain", ("src", "dst"), transit)
        age = self._views.figures.max_age(now)
        yield single("matrix_age_seconds", "Time since the stalest active flow was read.", age)
        yield single("active_flows", "Flows that are being read.", monitor.tracker.active)
        unreadable = len(monitor.sampler.scheduler.unreadable())
        yield single("unreadable_flows", "Flows with no switch that may be read.", unreadable)
        unattributed = _by_label(monitor.driver.unattributed_bytes())
        about = "Bytes counted by rules that belong to no one pair."
        yield family("unattributed_bytes_total", about, ("reason",), unattributed)

    def _network(self, now: float) -> Iterator[Metric]:
        monitor, topology, loss = self._monitor, self._monitor.topology, self._monitor.loss
        links = [topology.links[index] for index in np.flatnonzero(loss.known).tolist()]
        ends = [
            (a.switch.label, str(a.number), b.switch.label, str(b.number))
            for a, b in ((link.src, link.dst) for link in links)
        ]
        labels, series = (
            ("src", "src_port", "dst", "dst_port"),
            zip(ends, loss.loss[loss.known].tolist()),
        )
        yield family("link_loss_ratio", "Share of packets that a link loses.", labels, series)
        yield single("links", "Known links, once for each direction.", len(topology.links))
        yield single("link_failures_total", "Links lost.", topology.link_failures)
        yield single("hosts", "Known hosts.", len(topology.hosts.by_mac))
        packet_ins = monitor.dispatcher.packet_ins
        yield single(
            "packet_ins_total", "Packets sent to the controller, probes apart.", packet_ins
        )
        caps, faults = _by_label(monitor.tally.caps), _by_label(monitor.tally.faults)
        yield family("cap_hits_total", "Times that a cap refused something.", ("cap",), caps)
        yield family("faults_total", "Faults met and handled.", ("kind",), faults)
        yield single("devices_file_ok", "0 while the devices file is bad.", monitor.devices_ok)

    def _switches(self, now: float) -> Iterator[Metric]:
        monitor, figures = self._monitor, self._views.figures.switches()
        switches = list(monitor.topology.switches.values())
        rows, dpids = [each.index for each in switches], [(each.label,) for each in switches]
        devices = [each.device for each in switches]
        columns: dict[str, tuple[str, Sequence[float]]] = {
            "connected": ("1 if it has a connection.", [bool(each.channel) for each in switches]),
            "responsive": (
                "1 if it answers reads.",
                [bool(each.channel) and each.responsive for each in switches],
            ),
            "requests_total": ("Statistics requests sent.", monitor.load.requests[rows].tolist()),
            "entries_read_total": ("Entries returned.", monitor.load.entries[rows].tolist()),
            "slots_since_read": (
                "The paper's counter: slots since it was last picked.",
                monitor.sampler.scheduler.counters()[rows].tolist(),
            ),
            "flows": ("Flows that cross it.", figures.flows[rows].tolist()),
            "last_hop_flows": ("Flows that end at it.", figures.last_hop_flows[rows].tolist()),
            "capacity": (
                "Its relative share of load, if not 1.",
                [math.nan if each.capacity == 1 else each.capacity for each in devices],
            ),
            "budget_entries_per_second": (
                "The most that may be read from it.",
                [math.nan if each.budget is None else each.budget for each in devices],
            ),
        }
        for name, (about, values) in columns.items():
            yield family(f"switch_{name}", about, ("dpid",), zip(dpids, values))
        names = [((each.label, each.name), 1) for each in switches]
        yield family("switch_info", "A switch's name.", ("dpid", "name"), names)
        control = [((each.label, "sent"), each.bytes_sent) for each in switches]
        control += [((each.label, "received"), each.bytes_received) for each in switches]
        yield family(
            "switch_control_bytes_total", "OpenFlow bytes.", ("dpid", "direction"), control
        )
        yield single("load_fairness_ratio", "Jain's index of load over capacity.", figures.fairness)

    def _sampling(self, now: float) -> Iterator[Metric]:
        monitor, settings, plan = self._monitor, self._monitor.settings, self._monitor.sampler.plan
        info = (__version__, settings.policy, monitor.driver.mode, settings.domain or "")
        labels = ("version", "policy", "mode", "domain")
        yield family("info", "How the controller runs.", labels, [(info, 1)])
        reads = _by_label({"policy": monitor.load.policy_reads, "extra": monitor.load.extra_reads})
        yield family("reads_total", "Statistics requests, by who wanted them.", ("kind",), reads)
        cost, accuracy = (plan.cost, plan.accuracy) if plan else (math.nan, math.nan)
        yield single(
            "sampling_cost", "Sum of accuracy times counter on a path; mean of flows.", cost
        )
        yield single("mean_accuracy_ratio", "Mean accuracy of the last epoch's reads.", accuracy)
        deferred = plan.deferred if plan else 0
        yield single("deferred_flows", "Flows that waited for a budget last epoch.", deferred)
        yield single("epoch_interval_seconds", "The epoch setting.", settings.epoch)
        yield single("epochs_total", "Epochs run.", monitor.epochs)
        yield single("epoch_overruns_total", "Epochs that were late or skipped.", monitor.overruns)
        about = "Time taken to plan and send an epoch's reads."
        yield _histogram("epoch_duration_seconds", about, monitor.epoch_duration)
        about = "Time from a read to its reading."
        yield _histogram("reply_latency_seconds", about, monitor.load.latency)

    def _domains(self, now: float) -> Iterator[Metric]:
        monitor, matrix = self._monitor, self._monitor.matrix
        if not monitor.settings.domain:
            return
        borders = [
            ((switch.label, str(port.number), port.border), 1)
            for switch in monitor.topology.switches.values()
            for port in switch.ports.values()
            if port.border
        ]
        labels = ("dpid", "port", "peer")
        yield family("border_port_info", "A port that leads to another domain.", labels, borders)
        inbound = [each for each in self._counters(matrix.inbound, now) if each[0] != NO_CROSSING]
        about = "from other domains delivered here, by source address"
        yield from self._traffic("inbound", about, ("host", "dst"), inbound)
        about = "The edge switch of an address that sends to another domain."
        senders = matrix.senders(monitor.settings.max_series)
        yield family("outbound_host_info", about, ("host", "src"), [(key, 1) for key in senders])
