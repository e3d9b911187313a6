"""`flowsampler simulate network`: the load that policies put on each switch of a network.

scipy, networkx and rich are imported only when it runs, since `simulate path` loads this too.
"""

from __future__ import annotations

import argparse
import json
import logging
import sys
from dataclasses import fields
from pathlib import Path

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.policies import PolicyOptions
from ryu_flowsampler.policies.registry import POLICY_NAMES, make_policy
from ryu_flowsampler.simulation import network_inputs
from ryu_flowsampler.simulation.network import Energy, Scenario, limits, simulate
from ryu_flowsampler.simulation.network_inputs import Network
from ryu_flowsampler.simulation.trace import Trace, read_trace

_PLOT_FORMATS = (".png", ".svg", ".pdf")
_ENERGY_HELP = {
    "battery_joules": "the battery of a switch of capacity 1",
    "idle_milliwatts": "what a switch draws when nothing asks it",
    "wake_millijoules": "each time that a message wakes it",
    "request_millijoules": "each request",
    "entry_millijoules": "each entry that it returns",
    "byte_microjoules": "each byte of its probes, echoes and rules",
}
_RANGES = {
    "epochs": (1, 1_000_000),
    "epoch": (0.05, 3600),
    "max_age": (0.05, 86400),
    "probe_interval": (0.1, 3600),
    "idle_timeout": (1, 65535),
    "churn": (0, 1),
    "seed": (0, 2**63 - 1),
    **dict.fromkeys(_ENERGY_HELP, (0, 1e12)),
    "battery_joules": (0.001, 1e12),
}


def configure(parser: argparse.ArgumentParser) -> None:
    def add(flag: str, default: object, metavar: str, meaning: str) -> None:
        meaning += " (default: %(default)s)"
        parser.add_argument(
            flag, type=type(default), default=default, metavar=metavar, help=meaning
        )

    source = parser.add_mutually_exclusive_group()
    source.add_argument("--paths", metavar="FILE", help="one flow a line, such as s1,s2,s3")
    source.add_argument(
        "--topo",
        metavar="NAME,...",
        help="a topology, such as mesh,200,gateways=2 or grid,10,10 or topohub,sndlib/geant",
    )
    parser.add_argument(
        "--flows", type=int, metavar="N", help="flows between random switches, in place of its own"
    )
    parser.add_argument(
        "--trace", metavar="FILE", help="packets to replay: a CSV of seconds, src, dst, and bytes"
    )
    names = ", ".join(POLICY_NAMES)
    add("--policy", "second-order", "NAME,...", f"all, or any of {names}, package.module:Class")
    parser.add_argument("--devices", metavar="FILE", help="names, capacities, budgets, accuracies")
    parser.add_argument(
        "--epochs", type=int, metavar="N", help="epochs to measure (default: 30 to 2,000, by size)"
    )
    options = PolicyOptions()
    add("--epoch", 1.0, "SECONDS", "the length of an epoch, for budgets and batteries")
    for flag, meaning in (
        ("--max-age", "the longest that a flow may go unread (default: the epoch)"),
        ("--probe-interval", "seconds between probes of a link (default: they back off)"),
    ):
        parser.add_argument(flag, type=float, metavar="SECONDS", help=meaning)
    add("--idle-timeout", 30.0, "SECONDS", "the silence that ends a flow of the trace")
    add("--churn", 0.0, "SHARE", "flows replaced in each epoch")
    add("--sigma", 0.8, "S", "accuracy kept with each hop away from the preferred switch")
    add("--preference", "destination", "NAME", "the most accurate switches: destination or ends")
    add("--slot", "read", "NAME", "when the counters tick: at each read, or once an epoch")
    add("--slack", options.slack, "SHARE", "how far above the limit balanced may go")
    add("--draws", options.draws, "G", "draws of order-statistic")
    add("--threshold", options.threshold, "P", "the p from which heuristic is first-order")
    add("--counter-cap", options.counter_cap, "U", "the counter cap of optimal")
    add("--seed", 0, "N", "the same seed gives the same result")
    for field in fields(Energy):
        add(f"--{field.name.replace('_', '-')}", field.default, "X", _ENERGY_HELP[field.name])
    parser.add_argument(
        "--mains", default="", metavar="SWITCH,...", help="switches with no battery, or gateways"
    )
    parser.add_argument("--plot", metavar="FILE", help="also draw a .png, .svg or .pdf")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    from rich.console import Console
    from rich.text import Text

    from ryu_flowsampler.simulation import network_report

    logging.basicConfig(format="flowsampler: %(message)s")
    _check(args)
    options = PolicyOptions(args.draws, args.threshold, args.counter_cap, args.slack)
    policies = {name: make_policy(name, options) for name in _policy_names(args.policy)}
    scenario = _scenario(args)
    mains = _mains(scenario.network, args.mains)
    energy = Energy(**{name: getattr(args, name) for name in _ENERGY_HELP})

    results = []
    with Console(stderr=True).status("finding the limit") as status:
        best = limits(scenario, args.slack)
        for name, policy in policies.items():
            status.update(Text(f"running {name}"))
            outcome = simulate(scenario, policy)
            results.append(network_report.summarise(name, scenario, outcome, best, energy, mains))

    if args.json:
        print(json.dumps(results[0] if len(results) == 1 else {"policies": results}))
    else:
        Console().print(*network_report.describe(results), sep="\n")
    if args.plot:
        network_report.plot(results, args.plot)
    return 0


def _check(args: argparse.Namespace) -> None:
    for name, (least, most) in _RANGES.items():
        value = getattr(args, name)
        if value is not None and not least <= value <= most:
            flag = name.replace("_", "-")
            raise InputError(f"--{flag} must be from {least:g} to {most:,.0f}, not {value}")
    for name, allowed in ("preference", ("destination", "ends")), ("slot", ("read", "epoch")):
        if getattr(args, name).lower() not in allowed:
            raise InputError(
                f"--{name} must be {' or '.join(allowed)}, not {getattr(args, name)!r}"
            )
    if args.paths is args.topo is args.trace is None:
        raise InputError("give a network with --paths or --topo, or a trace with --trace")
    if args.max_age is not None and args.max_age < args.epoch:
        raise InputError(f"--max-age must be at least the epoch, {args.epoch:g}")
    if args.trace is not None and (args.flows is not None or args.churn):
        raise InputError("--flows and --churn do not go with --trace, which has its own flows")
    if args.flows is not None and args.paths is not None:
        raise InputError("--flows goes with --topo: a paths file lists its own flows")
    if args.plot and Path(args.plot).suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot must end in one of {', '.join(_PLOT_FORMATS)}, not {args.plot!r}")


def _policy_names(text: str) -> list[str]:
    names: list[str] = []
    for word in map(str.strip, text.split(",")):
        if word.lower() == "all":
            names += POLICY_NAMES
        else:
            names.append(word.lower() if word.lower() in POLICY_NAMES else word)
    return names


def _scenario(args: argparse.Namespace) -> Scenario:
    network = trace = None
    if args.paths is not None:
        network = network_inputs.from_paths(args.paths)
    elif args.topo is not None:
        from mininet_topos import graphs

        network = network_inputs.from_graph(graphs.parse(args.topo), args.flows, args.seed)
    if args.trace is not None:
        trace = read_trace(args.trace)
        network = network_inputs.with_trace(network, trace.pairs, Path(args.trace).name)
    assert network is not None
    if args.devices is not None:
        network = network_inputs.with_devices(network, args.devices)
    return Scenario(
        network, _epochs(args, network, trace), args.epoch, args.sigma, args.preference.lower(),
        args.slot.lower(), args.churn, args.seed, args.max_age, args.probe_interval, trace,
        args.idle_timeout,
    )  # fmt: skip


def _epochs(args: argparse.Namespace, network: Network, trace: Trace | None) -> int:
    if trace is not None:
        epochs = min(trace.epochs(args.epoch), args.epochs or sys.maxsize)
        if epochs > (most := _RANGES["epochs"][1]):
            raise InputError(f"the trace lasts over {most:,} epochs: set --epochs or --epoch")
        return epochs
    # A switch that is read once in several epochs needs many of them to show its mean.
    epochs = min(max(500_000 // len(network.flows), 30), 500 if args.churn else 2000)
    period = int((args.max_age or 0) / args.epoch + 1e-9) or 1
    return args.epochs or -(-epochs // period) * period


def _mains(network: Network, text: str) -> set[int]:
    known = {label.casefold(): (switch,) for switch, label in enumerate(network.labels)}
    groups = {"gateways": network.gateways, **known}
    mains: set[int] = set()
    for word in filter(None, map(str.strip, text.split(","))):
        if not groups.get(word.casefold()):
            raise InputError(
                f"--mains takes switches, such as {network.labels[0]}, or gateways if a topology "
                f"has them, not {word!r}"
            )
        mains.update(groups[word.casefold()])
    return mains
