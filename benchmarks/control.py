"""What a tap sees on the control channels of a sensor mesh, on real Open vSwitch. Needs root.

Each of 15 sensors sends 500 bytes every 5 s, one of their switches has a budget of 0, and the
gateway is on mains. The set-ups run side by side, each in a lab of its own, for about six minutes.
One is Open vSwitch's own NetFlow, of which only the records count, and not what forwards for it.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import math
import socket
import statistics
import tempfile
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from pathlib import Path

import networkx as nx
from processes import say
from tables import markdown

from mininet_topos import graphs
from mininet_topos.controller import Controller
from mininet_topos.lab import QUIET_KEEP_ALIVE, Lab
from mininet_topos.sandbox import LabError
from mininet_topos.streams import Stream
from mininet_topos.waiting import wait_for

SWITCHES, GATEWAY, SPARED, SIZE, PERIOD = 16, 1, 5, 500, 5
# The byte of a NetFlow header that names the switch, and the IP and UDP headers of a datagram.
_ENGINE_ID, _UDP_HEADERS = 21, 28
# The probes have backed off by then, and two of their rounds are measured.
SETTLE_SECONDS, SECONDS = 70, 128
SLEEP_SECONDS, SLEEPY_PACKETS = 35, 5


@dataclass(frozen=True)
class Setup:
    settings: Mapping[str, object]
    keep_alive: float | None = None
    env: Mapping[str, str] = field(default_factory=dict)


SETUPS = {
    "`probe_interval = 2`": Setup({"probe_interval": 2}),
    "defaults": Setup({}),
    "defaults, quiet switches": Setup({}, QUIET_KEEP_ALIVE),
    "`max_age = 30`": Setup({"max_age": 30}),
    "`max_age = 30`, quiet switches": Setup({"max_age": 30}, QUIET_KEEP_ALIVE),
    "`lifetime`, `max_age = 30`, quiet switches": Setup(
        {"policy": "lifetime", "max_age": 30}, QUIET_KEEP_ALIVE
    ),
    **{
        f"poll-all every {each} s, quiet switches": Setup(
            {"policy": "poll-all", "epoch": each}, QUIET_KEEP_ALIVE
        )
        for each in (15, 30)
    },
}


@dataclass(frozen=True)
class Run:
    """Means a second, but for the last four."""

    traffic_bytes: float
    control_bytes: float
    sensors_bytes: float
    upkeep_bytes: float
    messages: float
    ip_bytes: float
    spared_awake: float
    mean_age: float
    cut_seconds: float
    worst_error: float


def run(setup: Setup, devices: Path) -> Run:
    graph = graphs.mesh(SWITCHES)
    with Lab(graph) as lab:
        tap, settings = lab.tap(), {**setup.settings, "devices": devices}
        controller = lab.controller(settings=settings, keep_alive=setup.keep_alive, env=setup.env)
        controller.wait_for_links()
        sensors = [Stream(f"h{a}", f"h{b}", 1 / PERIOD, SIZE) for a, b in graph.graph["demands"]]
        traffic = lab.traffic(sensors)
        time.sleep(SETTLE_SECONDS)
        since, before = time.monotonic(), sum(each.bytes for each in traffic.received().values())
        ages: list[float] = []
        while time.monotonic() < since + SECONDS:
            ages += [flow["age_seconds"] for flow in controller.get("/api/v1/flows")["flows"]]
            time.sleep(min(0.7, max(since + SECONDS - time.monotonic(), 0)))
        measured = [
            sum(each.bytes for each in traffic.received().values()) - before,
            sum(tap.sizes(since)),
            sum(len(each.data) for each in tap.messages(since) if each.dpid != GATEWAY),
            sum(tap.sizes(since, "discovery", "keep-alive")),
            len(tap.sizes(since)),
            sum(size for at, size in tap.packets if at >= since),
            len({at // 1 for at in tap.times(SPARED, since)}),
        ]
        truth = traffic.stop()
        cut_seconds = _cut(lab, controller)
        wait_for(lambda: not controller.get("/api/v1/status")["flows"], "the flows to end", 90)
        matrix = controller.matrix()
        error = max(abs(matrix[pair]["bytes"] / count.bytes - 1) for pair, count in truth.items())
        traffic_bytes, control, of_sensors, upkeep, messages, ip_bytes, awake = (
            each / SECONDS for each in measured
        )
        return Run(
            traffic_bytes, control, of_sensors, upkeep, messages, ip_bytes, awake,
            statistics.mean(ages), cut_seconds, error,
        )  # fmt: skip


def netflow() -> Run:
    """Every switch exports NetFlow 5, with an active timeout of 30 s."""
    graph = graphs.mesh(SWITCHES)
    with Lab(graph) as lab, lab.socket(None, socket.AF_INET, socket.SOCK_DGRAM) as collector:
        collector.bind(("127.0.0.1", 0))
        collector.settimeout(0.2)
        lab.controller().wait_for_links()
        for switch in graph:
            lab.run(
                f"ovs-vsctl set Bridge s{switch} netflow=@n -- --id=@n create NetFlow "
                f'targets=\\"127.0.0.1:{collector.getsockname()[1]}\\" active_timeout=30 '
                f"engine_id={switch}"
            )
        sensors = [Stream(f"h{a}", f"h{b}", 1 / PERIOD, SIZE) for a, b in graph.graph["demands"]]
        lab.traffic(sensors)
        since, got = time.monotonic() + SETTLE_SECONDS, []
        while time.monotonic() < since + SECONDS:
            with contextlib.suppress(socket.timeout):
                datagram = collector.recv(65535)
                if time.monotonic() >= since:
                    got.append((time.monotonic(), datagram[_ENGINE_ID], len(datagram)))
    size = sum(size for _, _, size in got)
    return Run(
        len(sensors) * SIZE / PERIOD,
        size / SECONDS,
        sum(size for _, switch, size in got if switch != GATEWAY) / SECONDS,
        0,
        len(got) / SECONDS,
        (size + _UDP_HEADERS * len(got)) / SECONDS,
        len({at // 1 for at, switch, _ in got if switch == SPARED}) / SECONDS,
        math.nan,
        math.nan,
        math.nan,
    )


def _cut(lab: Lab, controller: Controller) -> float:
    """Return how long a flow of 10 packets a second is down when its link dies silently."""
    graph = lab.graph
    bridges = set(map(frozenset, nx.bridges(graph)))
    ends = next(e for e in graph.edges if frozenset(e) not in bridges and 1 not in e)
    traffic = lab.traffic([Stream(f"h{ends[0]}", f"h{ends[1]}", 10)])
    time.sleep(12)
    for near, far in (ends, ends[::-1]):
        lab.set_loss(f"s{near}", f"s{far}", 1)
    time.sleep(0.3)
    began, before = time.monotonic() - 0.3, traffic.received()
    wait_for(lambda: traffic.received() != before, "the flow to leave the cut", 120)
    traffic.stop()
    return time.monotonic() - began


def sleepy(setup: Setup) -> float:
    """Return the messages for each packet of a sensor four switches away, less the idle upkeep."""
    with Lab(graphs.line(4)) as lab:
        tap = lab.tap()
        lab.controller(
            settings=setup.settings, keep_alive=QUIET_KEEP_ALIVE, env=setup.env
        ).wait_for_links()
        time.sleep(5)
        since = time.monotonic()
        traffic = lab.traffic([Stream("h4", "h1", 1 / SLEEP_SECONDS, count=SLEEPY_PACKETS)])
        time.sleep(SLEEP_SECONDS * (SLEEPY_PACKETS + 1))
        (count,) = traffic.stop().values()
        return len(tap.sizes(since, "reads", "rules", "packets")) / count.packets


def table(runs: Mapping[str, Run]) -> str:
    head = [
        "Set-up", "Control bytes/s", "Of the first", "Not the gateway's", "Probes and echoes",
        "Messages/s", "With IP headers", "Budget 0 awake", "Mean age", "Cut left in", "Worst total",
    ]  # fmt: skip
    first = next(iter(runs.values()))
    rows = [
        [
            name,
            f"{each.control_bytes:,.0f}",
            f"1/{first.control_bytes / each.control_bytes:.1f}",
            f"{each.sensors_bytes:,.0f}",
            f"{each.upkeep_bytes:,.0f}",
            f"{each.messages:.1f}",
            f"{each.ip_bytes:,.0f}",
            f"{each.spared_awake:.1%}",
            f"{each.mean_age:.1f} s",
            f"{each.cut_seconds:.1f} s",
            f"{each.worst_error:.2%}",
        ]
        for name, each in runs.items()
    ]
    rows = [["-" if cell.startswith("nan") else cell for cell in row] for row in rows]
    return f"{markdown(head, rows)}\n\nThe traffic: {first.traffic_bytes:,.0f} bytes a second"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--before", metavar="DIR", help="a checkout of another version to compare")
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    args = parser.parse_args()
    setups = dict(SETUPS)
    if args.before:
        setups = {
            "before": Setup({}, env={"PYTHONPATH": str(Path(args.before).resolve())}),
            **setups,
        }
    say(f"running {len(setups)} set-ups side by side")
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(16) as pool:
        devices = Path(folder) / "devices.csv"
        devices.write_text(f"dpid,budget,battery\n{SPARED},0,\n{GATEWAY},,mains\n")
        running = {}
        for name, setup in setups.items():
            running[name] = pool.submit(run, setup, devices)
            time.sleep(5)  # Starting a lab takes a whole core.
        running["NetFlow, 30 s"] = pool.submit(netflow)
        asleep = {n: pool.submit(sleepy, setups[n]) for n in (next(iter(setups)), "`max_age = 30`")}
        try:
            runs = {name: each.result() for name, each in running.items()}
            sleepers = {name: each.result() for name, each in asleep.items()}
        except LabError as error:
            parser.exit(2, f"{parser.prog}: {error}\n")
    if args.json:
        print(json.dumps({"mesh": runs, "sleepy": sleepers}, default=asdict, indent=2))
        return
    print(table(runs))
    for name, messages in sleepers.items():
        print(f"A sensor that sleeps {SLEEP_SECONDS} s, {name}: {messages:.1f} messages a packet")


if __name__ == "__main__":
    main()
