"""What the controller costs on a mesh of emulated switches, beside monitors that poll all."""

from __future__ import annotations

import argparse
import json

from baseline import measure_poll_all
from emulator.control import emulate
from emulator.workload import Workload, mesh
from gauge import measure_gauge
from observing import run_observing
from processes import allow_many_sockets, say
from report import DEFAULT_POLICY, OBSERVED, Report
from trial import run_trial

from mininet_topos.faucet import install_faucet
from ryu_flowsampler.base.errors import InputError

MILLION_EPOCH = 5


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="a tenth of the size, without Gauge")
    add("--json", action="store_true", help="print JSON in place of tables")
    add("--growth", action="store_true", help="also measure at 10%% and 55%% of the flows")
    add("--million", action="store_true", help="balanced, up to a million flows, at a 5 s epoch")
    add("--policy", action="append", help=f"repeatable (default: {DEFAULT_POLICY} and balanced)")
    add("--observe", action="append", choices=OBSERVED, help="repeatable: the other's cookies")
    add("--switches", type=positive, help="default: 1,000, or 100 with --quick")
    add("--flows", type=positive, help="default: 100 for each switch")
    add("--seconds", type=positive, help="of steady state (default: 30, or 15 with --quick)")
    args = parser.parse_args()

    switches = args.switches or (100 if args.quick else 1000)
    flows = args.flows or (1000 if args.million else 100) * switches
    growth, chosen = args.growth or args.million, args.policy or args.observe
    if growth and flows < 10:
        parser.error("--growth needs at least 10 flows")
    try:
        workload = mesh(switches, flows)
    except InputError as error:
        parser.error(str(error))
    allow_many_sockets()
    stages = [flows // 10, flows * 55 // 100, flows] if growth else [flows]
    if args.million:
        report = measure_million(workload, stages, args.seconds or 60)
    else:
        report = measure(
            workload,
            policies=args.policy or ([DEFAULT_POLICY] if chosen else [DEFAULT_POLICY, "balanced"]),
            observed=args.observe or ([] if chosen else list(OBSERVED)),
            stages=stages,
            seconds=args.seconds or (15 if args.quick else 30),
            quick=args.quick,
        )
    print(json.dumps(report.as_json(), indent=2) if args.json else report.as_text())


def measure_million(workload: Workload, stages: list[int], seconds: int) -> Report:
    """There is no baseline here: one poll of so many rules takes longer than the rest."""
    with emulate(workload) as emulator:
        result = run_trial(emulator, workload, "balanced", stages, seconds, MILLION_EPOCH)
    return Report(workload.switches, {"balanced": result}, {}, None, None, quick=False)


def measure(
    workload: Workload,
    policies: list[str],
    observed: list[str],
    stages: list[int],
    seconds: int,
    quick: bool,
) -> Report:
    manager = None if quick else install_faucet()
    observing = {kind: run_observing(workload, seconds, cookies=kind == "own") for kind in observed}
    first, *others = policies
    with emulate(workload) as emulator:
        results = {first: run_trial(emulator, workload, first, stages, seconds)}
        emulator.revive_flows()
        say("ryu-poll-all")
        poll_all = measure_poll_all(emulator, workload.switches)
        gauge = None
        if manager:
            say("Gauge")
            gauge = measure_gauge(manager, emulator, workload.switches)
    for policy in others:
        with emulate(workload) as emulator:
            results[policy] = run_trial(emulator, workload, policy, stages, seconds)
    return Report(workload.switches, results, observing, poll_all, gauge, quick)


if __name__ == "__main__":
    main()
