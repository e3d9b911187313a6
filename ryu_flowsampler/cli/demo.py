"""`flowsampler demo`: a Mininet network, the controller and IoT traffic, watched live."""

from __future__ import annotations

import argparse
import contextlib
import math
import os
import signal
import subprocess
import sys
import time

import networkx as nx
from rich.console import Console
from rich.live import Live

from mininet_topos import graphs, streams
from mininet_topos.controller import Controller
from mininet_topos.lab import QUIET_KEEP_ALIVE, Lab
from mininet_topos.relay import LOOPBACK
from mininet_topos.sandbox import PRIVATE, LabError
from mininet_topos.waiting import wait_for
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import printable
from ryu_flowsampler.cli import demo_view, doctor
from ryu_flowsampler.cli.demo_watch import Watch
from ryu_flowsampler.config.devices import DeviceFile
from ryu_flowsampler.config.settings import FIELDS, PREFIX, Settings, load, parse
from ryu_flowsampler.policies.registry import POLICY_NAMES, make_policy
from ryu_flowsampler.sources.forward.retiring import DRAIN_SECONDS, NOTICE_SECONDS

# The idle timeout is short, so that the final counts come soon after the traffic stops.
_DEFAULTS = {"max_age": 10, "idle_timeout": 4}
_PLAIN_INTERVAL = 5  # seconds between progress lines, when the output is not a terminal
_PROMETHEUS_PORT = 9090
_PROMETHEUS_CONFIG = doctor.PROJECT / "deploy/prometheus/prometheus.yml"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--topo",
        default="mesh,12",
        metavar="NAME[,ARG...]",
        help=f"{', '.join(graphs.GENERATORS | graphs.MININET)}, with arguments as for mn, "
        "such as grid,3,4 or topohub,sndlib/geant; or a GraphML, GML or edge-list file "
        "(default: %(default)s)",
    )
    parser.add_argument(
        "--duration",
        default="30",
        metavar="SECONDS",
        help="how long the traffic runs; 0 runs until Ctrl-C (default: %(default)s)",
    )
    parser.add_argument(
        "--prometheus", action="store_true", help="also start Prometheus, scraping the controller"
    )
    group = parser.add_argument_group("settings", f"Each may also be given as {PREFIX}NAME.")
    for name, spec in FIELDS.items():
        default = f" (default: {_DEFAULTS[name]})" if name in _DEFAULTS else ""
        about = spec.metadata["about"] + default
        if name == "policy":
            about = f"{', '.join(POLICY_NAMES)}, or package.module:Class (default: {spec.default})"
        group.add_argument(f"--{name.replace('_', '-')}", metavar="VALUE", help=about)
    parser.set_defaults(policy=os.environ.get(f"{PREFIX}POLICY", Settings.policy))


def run(args: argparse.Namespace) -> int:
    duration = _duration(args.duration)
    chosen, texts = _settings(args)
    graph = graphs.parse(args.topo)
    # Bad input should not have to wait for the network.
    make_policy(chosen.policy)
    if chosen.devices:
        DeviceFile(chosen.devices)
    _check_machine(args.prometheus)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 100
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        _demonstrate(console, graph, chosen, texts, duration, args.prometheus)
    except (LabError, TimeoutError, ConnectionResetError) as error:
        lines = f"flowsampler: the demo failed: {error}".splitlines()
        print(*map(printable, lines), sep="\n", file=sys.stderr)
        return 1
    return 0


def _settings(args: argparse.Namespace) -> tuple[Settings, dict[str, str]]:
    """Return the settings from the flags and the environment, and their text for the controller."""
    given = {
        key.upper(): text for key, text in os.environ.items() if key.upper().startswith(PREFIX)
    }
    for name in FIELDS:
        if (text := getattr(args, name)) is not None:
            parse(name, text, f"in --{name.replace('_', '-')}")
            given[PREFIX + name.upper()] = text
    epoch = load([], given).epoch
    defaults = {**_DEFAULTS, "max_age": max(_DEFAULTS["max_age"], epoch)}
    given = {PREFIX + name.upper(): str(value) for name, value in defaults.items()} | given
    chosen = load([], given)
    if chosen.mode == "observe":
        raise InputError("the demo has nothing else that forwards, so its mode cannot be observe")
    # Inside the lab it has the usual address. The setting's port is the one that is opened outside.
    given.pop(PREFIX + "HTTP", None)
    return chosen, {key[len(PREFIX) :]: text for key, text in given.items()}


def _duration(text: str) -> float:
    with contextlib.suppress(ValueError):
        if (seconds := float(text)) == 0 or seconds >= 2:
            return seconds or math.inf
    raise InputError(f"--duration is {text!r}: it must be 2 seconds or more, or 0 for no end")


def _check_machine(prometheus: bool) -> None:
    findings = doctor.lab_findings()
    if prometheus:
        findings.append(doctor.tools("prometheus", "prometheus"))
        if not _PROMETHEUS_CONFIG.exists():
            raise InputError("--prometheus needs the deploy folder: run scripts/demo in a clone")
    for text, remedy in findings:
        if remedy:
            raise InputError(f"the demo cannot run: {text}; to mend it: {remedy}")
    if os.geteuid() != 0:
        raise InputError("the demo needs root, to make network namespaces: run it with sudo")


def _demonstrate(
    console: Console,
    graph: nx.Graph,
    chosen: Settings,
    texts: dict[str, str],
    duration: float,
    prometheus: bool,
) -> None:
    policy = chosen.policy
    size = f"{len(graph)} switches, {graph.number_of_edges()} links"
    console.print(f"Starting Open vSwitch and Mininet: {printable(graph.name)} ({size})")
    with Lab(graph) as lab:
        console.print(f"Starting the controller with the policy {printable(policy)}")
        controller = lab.controller(
            [sys.executable, "-m", "ryu_flowsampler", "run"],
            texts,
            keep_alive=QUIET_KEEP_ALIVE,
            page_port=chosen.http[1],
        ).wait_for_links()
        addresses = {"Live page": f"{controller.url}/"}
        if prometheus:
            addresses["Prometheus"] = f"{_start_prometheus(lab)}/"
        for name, url in addresses.items():
            console.print(f"{name}: {url}", style="bold")

        mix = streams.iot_mix(graph)
        span = f"for {duration:g} s" if duration < math.inf else "until Ctrl-C"
        console.print(f"Sending {len(mix)} streams of IoT traffic {span}")
        traffic = lab.traffic(mix)
        watch = Watch(controller, policy, chosen.longest_interval, duration)
        with contextlib.suppress(KeyboardInterrupt):  # the first Ctrl-C only ends the traffic
            _follow(console, controller, watch, addresses)

        console.print("Stopping the traffic, and waiting for the switches' final counts")
        traffic.stop()
        patience = 30 + chosen.idle_timeout + chosen.longest_interval
        wait_for(
            lambda: not controller.get("/api/v1/status")["flows"], "the flows to end", patience
        )
        # A flow counts as ended a moment before its last rule reports its final count.
        time.sleep(DRAIN_SECONDS + NOTICE_SECONDS)
        console.print(demo_view.summary(watch, controller.matrix(), traffic.received()))


def _start_prometheus(lab: Lab) -> str:
    """It runs inside the lab, where the controller has its usual address."""
    process = lab.popen(
        [
            "prometheus",
            f"--config.file={_PROMETHEUS_CONFIG}",
            f"--storage.tsdb.path={PRIVATE}/prometheus",
            f"--web.listen-address={LOOPBACK}:{_PROMETHEUS_PORT}",
            "--log.level=error",
        ],
        stdout=subprocess.DEVNULL,
    )

    def listening() -> bool:
        if process.poll() is not None:
            raise LabError(f"Prometheus exited with status {process.returncode}")
        with lab.socket() as trial:
            return trial.connect_ex((LOOPBACK, _PROMETHEUS_PORT)) == 0

    wait_for(listening, "Prometheus to listen")
    return f"http://{LOOPBACK}:{lab.expose(_PROMETHEUS_PORT, preferred=_PROMETHEUS_PORT)}"


def _follow(
    console: Console, controller: Controller, watch: Watch, addresses: dict[str, str]
) -> None:
    live = console.is_terminal and not console.is_dumb_terminal
    line_due = _PLAIN_INTERVAL
    with contextlib.ExitStack() as stack:
        if live:
            screen = stack.enter_context(Live(console=console, screen=True, auto_refresh=False))
        while watch.elapsed < watch.duration:
            time.sleep(0.5)
            controller.check_running()
            watch.update()
            if live:
                screen.update(demo_view.dashboard(watch, addresses, *console.size), refresh=True)
            elif watch.elapsed >= line_due:
                console.print(demo_view.progress_line(watch))
                line_due += _PLAIN_INTERVAL
