"""What each policy costs real Open vSwitch, beside poll-all. Needs root."""

from __future__ import annotations

import argparse
import json
import math
import tempfile
from dataclasses import asdict
from pathlib import Path

from lab_trial import NETWORKS, Network, Run, run_in_lab
from processes import say
from tables import markdown

from mininet_topos.sandbox import LabError
from ryu_flowsampler.base.errors import InputError

POLICIES = ("last-hop", "second-order", "whittle", "balanced")
POLL_ALL, NO_READS = "poll-all", "no reads"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--json", action="store_true", help="print JSON in place of tables")
    add("--network", action="append", choices=NETWORKS, help="repeatable (default: all)")
    add("--policy", action="append", help=f"repeatable (default: {', '.join(POLICIES)})")
    args = parser.parse_args()
    policies = list(dict.fromkeys([POLL_ALL, *(args.policy or POLICIES)]))
    try:
        runs = {name: compare(NETWORKS[name](), policies) for name in args.network or NETWORKS}
    except (InputError, LabError) as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
    if args.json:
        print(json.dumps(runs, default=asdict, indent=2))
    else:
        print("\n\n".join(f"{name}\n\n{table(by_policy)}" for name, by_policy in runs.items()))


def compare(network: Network, policies: list[str]) -> dict[str, Run]:
    name = network.graph.graph["name"]
    with tempfile.TemporaryDirectory() as folder:
        say(f"{name}: {NO_READS}")
        devices = Path(folder) / "devices.csv"
        devices.write_text("dpid,budget\n" + "".join(f"{dpid},0\n" for dpid in network.graph))
        runs = {NO_READS: run_in_lab(network, {"devices": devices})}
    for policy in policies:
        say(f"{name}: {policy}")
        runs[policy] = run_in_lab(network, {"policy": policy})
    return runs


def table(runs: dict[str, Run]) -> str:
    head = [
        "Policy", "Requests", "Flow-mods", "Entries", "Busiest", "Control bytes", "Switch CPU",
        "To answer", "Against poll-all", "All alone", "Busiest alone", "Matrix error",
    ]  # fmt: skip
    rows = []
    for policy, run in runs.items():
        answering, doubt = _cpu_beyond(run, runs[NO_READS])
        reads = policy != NO_READS
        rows.append(
            [
                f"`{policy}`" if reads else policy,
                f"{run.requests:,.0f}",
                f"{run.flow_mods:,.1f}",
                f"{run.entries:,.0f}",
                f"{run.busiest_entries:,.1f}",
                f"{run.control_bytes / 1e3:,.1f} kB",
                f"{run.cpu_seconds * 1e3:.1f} ms",
                f"{answering * 1e3:.1f} ± {doubt * 1e3:.1f} ms" if reads else "",
                _verdict(run, runs[POLL_ALL]) if reads and policy != POLL_ALL else "",
                f"{run.alone_cpu_seconds * 1e3:.2f} ms" if reads else "",
                f"{run.busiest_cpu_seconds * 1e3:.2f} ms" if reads else "",
                f"{run.live_error:.2%}, {run.settled_error:.2%}" if reads else "",
            ]
        )
    return markdown(head, rows)


def _cpu_beyond(run: Run, other: Run) -> tuple[float, float]:
    """Return the difference in CPU an epoch, and twice its standard error."""
    doubt = 2 * math.hypot(run.cpu_standard_error, other.cpu_standard_error)
    return run.cpu_seconds - other.cpu_seconds, doubt


def _verdict(run: Run, poll_all: Run) -> str:
    extra, doubt = _cpu_beyond(run, poll_all)
    if abs(extra) <= doubt:
        return "within the noise"
    return "more" if extra > 0 else "less"


if __name__ == "__main__":
    main()
