"""One policy's run for `flowsampler compare`, measured from outside the controller."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx

from mininet_topos.controller import Controller
from mininet_topos.lab import Lab
from mininet_topos.streams import Stream
from mininet_topos.tap import Message
from mininet_topos.traffic import Count, Pair
from ryu_flowsampler.cli import lab_runs
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.model.account import WAKE_SECONDS

# This divides no usual epoch, so the looks fall at every point of one.
LOOK_SECONDS = 0.37


class Experiment(NamedTuple):
    """All that is the same for every policy."""

    graph: nx.Graph
    streams: Sequence[Stream]
    seed: int
    warm_up: float
    duration: float
    settings: Settings
    texts: Mapping[str, str]
    folder: Path


class Result(NamedTuple):
    """Errors are shares of the bytes received. Rates are means while the traffic ran."""

    policy: str
    error: float
    final_error: float
    busiest_switch: str
    busiest_entries_per_second: float
    entries_per_second: float
    control_bytes_per_second: float
    control_messages_per_second: float
    wake_ups_per_second: float
    packets_received: int
    bytes_received: int


def run_trial(experiment: Experiment, policy: str, history: Path) -> Result:
    with Lab(experiment.graph) as lab:
        tap, chosen = lab.tap(), experiment.settings
        hosts = chosen.hosts or lab_runs.write_hosts(lab, experiment.folder / "hosts.csv")
        own = {"POLICY": policy, "HISTORY": str(history.absolute()), "HOSTS": hosts}
        controller = lab_runs.start_controller(lab, {**experiment.texts, **own})
        time.sleep(experiment.warm_up)
        before, began = _entries(controller), time.monotonic()
        traffic = lab.traffic(experiment.streams, experiment.seed)
        wrong = total = 0
        while (left := began + experiment.duration - time.monotonic()) > 0:
            time.sleep(min(left, LOOK_SECONDS))
            controller.check_running()
            truth = traffic.received()
            wrong += _wrong_bytes(controller.matrix(), truth)
            total += sum(count.bytes for count in truth.values())
        after, ended = _entries(controller), time.monotonic()
        traffic.stop()
        lab_runs.await_final_counts(controller, chosen)
        truth = traffic.received()
        final = _wrong_bytes(controller.matrix(), truth)
        controller.stop()
        messages = [each for each in tap.messages(began) if each.time < ended]
    seconds, size = ended - began, sum(count.bytes for count in truth.values())
    read = {switch: after[switch] - before[switch] for switch in after}
    busiest = max(read, key=read.__getitem__)
    return Result(
        policy=policy,
        error=wrong / max(total, 1),
        final_error=final / max(size, 1),
        busiest_switch=busiest[1],
        busiest_entries_per_second=read[busiest] / seconds,
        entries_per_second=sum(read.values()) / seconds,
        control_bytes_per_second=sum(len(each.data) for each in messages) / seconds,
        control_messages_per_second=len(messages) / seconds,
        wake_ups_per_second=_wake_ups(messages) / seconds,
        packets_received=sum(count.packets for count in truth.values()),
        bytes_received=size,
    )


def _entries(controller: Controller) -> dict[tuple[str, str], int]:
    switches = controller.get("/api/v1/switches")["switches"]
    return {(each["dpid"], each["name"]): each["entries_read"] for each in switches}


def _wrong_bytes(matrix: Mapping[Pair, Mapping[str, Any]], truth: Mapping[Pair, Count]) -> int:
    return sum(abs(matrix.get(pair, {}).get("bytes", 0) - n.bytes) for pair, n in truth.items())


def _wake_ups(messages: list[Message]) -> int:
    latest: dict[int, float] = defaultdict(float)
    count = 0
    for each in messages:
        count += each.time - latest[each.dpid] > WAKE_SECONDS
        latest[each.dpid] = each.time
    return count
