"""`flowsampler compare`: the same traffic on a real Mininet network, under several policies."""

from __future__ import annotations

import argparse
import math
import re
import sys
import time
from functools import partial
from pathlib import Path

from rich.console import Console

from mininet_topos import graphs, streams
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import printable
from ryu_flowsampler.cli import compare_replay, compare_report, lab_runs
from ryu_flowsampler.cli.compare_trial import Experiment, Result, run_trial
from ryu_flowsampler.config.settings import parse
from ryu_flowsampler.export.formats import as_csv
from ryu_flowsampler.policies.registry import make_policy

POLICIES = "second-order,balanced,last-hop,poll-all"
# Each run waits this long for its final counts.
_DEFAULTS = {"idle_timeout": 10}
DURATION, LONGEST, MESH, LARGEST_MESH = 30, 86400, 12, 30


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    about = f"{lab_runs.POLICY_HELP}; repeat it, or use commas (default: {POLICIES})"
    add("--policy", "--policies", dest="policies", action="append", metavar="NAME", help=about)
    about = f"{lab_runs.TOPO_HELP} (default: mesh,{MESH}, or a mesh that fits the trace)"
    add("--topo", metavar="NAME[,ARG...]", help=about)
    about = f"of each run (default: {DURATION}, or the trace's length if that is shorter)"
    add("--duration", type=float, metavar="SECONDS", help=about)
    about = "between finding the links and the traffic, for probes to back off (default: 15)"
    add("--warm-up", type=float, default=15, metavar="SECONDS", help=about)
    add("--seed", type=int, default=0, help="of the IoT traffic (default: %(default)s)")
    about = "replay a pcap, a pcapng, or a CSV of seconds, src, dst and bytes"
    add("--trace", "--pcap", metavar="FILE", help=about)
    add("--speed", type=float, default=1, help="replay the trace so many times as fast")
    add("--out", metavar="DIR", help="for the results (default: compare-DATE-TIME)")
    lab_runs.add_settings(parser, _DEFAULTS, without=("policy", "history", "http", "in_band"))


def run(args: argparse.Namespace) -> int:
    names = ",".join(args.policies or [POLICIES]).split(",")
    policies = list(dict.fromkeys(parse("policy", n, "in --policy")["policy"] for n in names))
    for policy in policies:
        make_policy(policy)
    if args.duration is not None and not 2 <= args.duration <= LONGEST:
        raise InputError(f"--duration must be from 2 to {LONGEST} seconds")
    if not 0 <= args.warm_up <= LONGEST:
        raise InputError(f"--warm-up must be from 0 to {LONGEST} seconds")
    if not 0 < args.speed < math.inf:
        raise InputError("--speed must be above 0")
    chosen, texts = lab_runs.settings(args, _DEFAULTS)
    duration = args.duration or DURATION
    host_of: dict[str, str] = {}
    if args.trace:
        trace = compare_replay.read(args.trace)
        size = min(max(len(compare_replay.addresses(trace)), 2), LARGEST_MESH)
        graph = graphs.parse(args.topo or f"mesh,{size}")
        duration = args.duration or min(DURATION, math.ceil(trace.time[-1] / args.speed) + 2)
        mix, host_of = compare_replay.replay(trace, graph, duration, args.speed)
        about = Path(args.trace).name
    else:
        graph = graphs.parse(args.topo or f"mesh,{MESH}")
        mix, about = streams.iot_mix(graph, args.seed), f"IoT traffic with seed {args.seed}"
    lab_runs.check_machine("the comparison")
    folder = Path(args.out or time.strftime("compare-%Y%m%d-%H%M%S"))
    experiment = Experiment(graph, mix, args.seed, args.warm_up, duration, chosen, texts, folder)
    title = printable(f"{graph.name}, {about}, {duration:g} s")
    return lab_runs.guarded(
        "the comparison", partial(_compare, experiment, policies, title, host_of)
    )


def _compare(
    experiment: Experiment, policies: list[str], title: str, host_of: dict[str, str]
) -> None:
    folder = experiment.folder
    histories = [folder / (re.sub(r"[^\w.-]", "_", each) + ".sqlite") for each in policies]
    table, plot, hosts, replayed = (
        folder / name for name in ("compare.csv", "compare.png", "hosts.csv", "replayed.csv")
    )
    files, new = [table, plot, hosts, replayed, *histories], not folder.exists()
    if taken := [each.name for each in files if each.exists()]:
        raise InputError(f"{folder} already has {taken[0]}: give another --out")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    if host_of:
        rows = ({"address": address, "host": host} for address, host in host_of.items())
        replayed.write_bytes("".join(as_csv(rows)).encode())
    results: list[Result] = []
    try:
        for number, (policy, history) in enumerate(zip(policies, histories), 1):
            print(f"{number} of {len(policies)}: {printable(policy)}", file=sys.stderr)
            results.append(run_trial(experiment, policy, history))
            # What has been measured is kept, whatever becomes of the later runs.
            compare_report.write_csv(results, table)
            compare_report.plot(results, title, plot)
    finally:
        lab_runs.hand_over(*files, *[folder] * new)
    console = Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else 160)
    console.print(title, compare_report.table(results))
    print(f"\nThe CSV, the plot and each policy's history are in {printable(str(folder))}")
