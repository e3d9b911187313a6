"""One policy's run on real Open vSwitch: first with traffic, and then with reads alone.

Forwarding in user space costs far more than answering, and varies by more too. So the CPU is
measured once the hosts are silent, while their rules stay and are read as before.
"""

from __future__ import annotations

import statistics
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import networkx as nx
from lone_switch import LoneSwitch, lone_switch
from processes import cpu_seconds, sleep_until

from mininet_topos import graphs, streams
from mininet_topos.controller import Controller
from mininet_topos.lab import Lab
from mininet_topos.streams import Stream
from mininet_topos.tap import Message
from mininet_topos.traffic import Count, Pair
from mininet_topos.waiting import wait_for
from ryu_flowsampler.openflow import wire

EPOCH = 0.1
TRAFFIC_SECONDS = 5
WINDOWS, WINDOW_SECONDS = 5, 2
SETTINGS = {"epoch": EPOCH, "idle_timeout": 600, "flow_key": "5-tuple"}
FLOWS_PER_SENSOR = 10
PACKETS_PER_SECOND = 400


@dataclass(frozen=True)
class Network:
    graph: nx.Graph
    streams: list[Stream]


def sensor_mesh() -> Network:
    graph = graphs.mesh(50)
    each = streams.from_demands(graph, PACKETS_PER_SECOND / FLOWS_PER_SENSOR, size=110)
    return Network(graph, each * FLOWS_PER_SENSOR)


def geant() -> Network:
    graph = graphs.topohub("sndlib/geant")
    return Network(graph, streams.from_demands(graph, PACKETS_PER_SECOND))


def long_paths() -> Network:
    """Every switch has 700 rules, and every path has seven switches."""
    return Network(
        graphs.line(7), [Stream("h1", "h7", PACKETS_PER_SECOND / 700) for _ in range(700)]
    )


NETWORKS = {"mesh": sensor_mesh, "geant": geant, "line": long_paths}


@dataclass(frozen=True)
class Run:
    """Means for one epoch over all switches, but for the matrix's errors."""

    requests: float
    entries: float
    busiest_entries: float
    control_bytes: float
    cpu_seconds: float
    cpu_standard_error: float
    live_error: float
    settled_error: float
    flow_mods: float
    # To answer on a switch alone, beyond the cost of waking: all switches, and the dearest.
    alone_cpu_seconds: float = 0
    busiest_cpu_seconds: float = 0


def run_in_lab(network: Network, settings: Mapping[str, object]) -> Run:
    with Lab(network.graph) as lab:
        tap = lab.tap()
        controller = lab.controller(settings={**SETTINGS, **settings}).wait_for_links()
        # All start at one rate, or the smallest demands would never send and have no rules.
        even = PACKETS_PER_SECOND / len(network.streams)
        running = [replace(stream, rate=even) for stream in network.streams]
        traffic = lab.traffic(running)
        wait_for(lambda: controller.get("/api/v1/status")["flows"] >= len(running), "every flow")
        for stream, wanted in zip(running, network.streams):
            stream.rate = wanted.rate
        time.sleep(TRAFFIC_SECONDS)
        live_error = _error(traffic.received(), controller)
        truth = traffic.stop()
        # Until they expire, Open vSwitch goes on revalidating the flows in its datapath's cache.
        lab.run("ovs-appctl revalidator/purge")
        time.sleep(1)

        since = time.monotonic()
        epochs, before = _totals(controller)
        windows = _cpu_by_window(lab.vswitchd_pid)
        later_epochs, after = _totals(controller)
        epochs = later_epochs - epochs
        per_window = min(WINDOW_SECONDS / EPOCH, epochs / WINDOWS)
        cpu = [window / per_window for window in windows]

        def each(field: str) -> list[float]:
            return [(b[field] - a[field]) / epochs for a, b in zip(before, after)]

        run = Run(
            requests=sum(each("requests")),
            entries=sum(each("entries_read")),
            busiest_entries=max(each("entries_read")),
            control_bytes=sum(each("control_bytes")),
            cpu_seconds=statistics.mean(cpu),
            cpu_standard_error=statistics.stdev(cpu) / WINDOWS**0.5,
            live_error=live_error,
            settled_error=_error(truth, controller),
            flow_mods=len(tap.messages(since, "rules")) / epochs,
        )
        messages, until = tap.messages(), time.monotonic()
    read = {each.dpid for each in messages if each.purpose == "reads" and each.time >= since}
    if not read:
        return run
    with lone_switch() as switch:
        spent = [
            _alone(switch, [each for each in messages if each.dpid == dpid], since, until)
            for dpid in read
        ]
    return replace(run, alone_cpu_seconds=sum(spent), busiest_cpu_seconds=max(spent))


def _alone(switch: LoneSwitch, messages: list[Message], since: float, until: float) -> float:
    flow_mods = b"".join(each.data for each in messages if each.data[1] == wire.FLOW_MOD)
    epochs: list[bytes] = []
    latest, replies = 0.0, 0
    for each in messages:
        if each.time >= since and each.purpose == "reads" and each.way == "sent":
            epochs += [b""] * (each.time - latest > EPOCH / 4)
            epochs[-1], latest = epochs[-1] + each.data, each.time
        elif epochs and each.purpose == "reads":
            replies += len(each.data)
    if not epochs:
        return 0
    share = min(len(epochs) * EPOCH / (until - since), 1)
    return share * switch.cpu_seconds(flow_mods, epochs, replies / len(epochs))


def _totals(controller: Controller) -> tuple[int, list[dict[str, Any]]]:
    epochs = controller.get("/api/v1/status")["epochs"]
    return epochs, controller.get("/api/v1/switches")["switches"]


def _cpu_by_window(pid: int) -> list[float]:
    start = time.monotonic()
    marks = []
    for window in range(WINDOWS + 1):
        sleep_until(start + window * WINDOW_SECONDS)
        marks.append(cpu_seconds(pid))
    return [end - begin for begin, end in zip(marks, marks[1:])]


def _error(truth: Mapping[Pair, Count], controller: Controller) -> float:
    """Return the sum over pairs of |estimate - truth|, over the sum of the truth."""
    matrix = controller.matrix()
    wrong = sum(
        abs(matrix.get(pair, {}).get("bytes", 0) - count.bytes) for pair, count in truth.items()
    )
    return wrong / sum(count.bytes for count in truth.values())
