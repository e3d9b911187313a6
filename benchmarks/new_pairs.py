"""What a flood of new pairs costs Open vSwitch, with and without counting rules.

Run it as root from the repository: python benchmarks/new_pairs.py
"""

from __future__ import annotations

import argparse
import sys
import time
from pathlib import Path

from processes import cpu_seconds

from mininet_topos import graphs
from mininet_topos.lab import Lab
from mininet_topos.streams import Stream

sys.path.append(str(Path(__file__).parent.parent))

from tests.support.labs import wait_for_arrivals
from tests.support.new_pairs import send_new_pairs
from tests.support.observed_labs import our_rules, wait_for_counting

BYSTANDER_RATE = 200
# The flood starts after start-up, so that no early dump gives it away.
QUIET_SECONDS = 8


def measure(counting: str, rate: int, seconds: int, dump_interval: float) -> float:
    """Print one run's figures, and return the share of a core that the switches took."""
    with Lab(graphs.line(2)) as lab:
        settings = {"mode": "observe", "counting_rules": counting, "dump_interval": dump_interval}
        lab.controller(settings=settings).wait_for_links()
        for switch in lab.graph:
            lab.ofctl("add-flow", f"s{switch}", "actions=NORMAL")
        if counting == "on":
            wait_for_counting(lab)
        bystander = lab.traffic([Stream("h2", "h1", BYSTANDER_RATE)])
        wait_for_arrivals(bystander, BYSTANDER_RATE * QUIET_SECONDS)
        before, start = cpu_seconds(lab.vswitchd_pid), time.monotonic()
        send_new_pairs(lab, "h1", "h2", rate * seconds, rate)
        used, passed = cpu_seconds(lab.vswitchd_pid) - before, time.monotonic() - start
        (received,), (sent,) = bystander.stop().values(), bystander.sent().values()
        print(
            f"counting_rules = {counting}: {used:.1f} s of CPU in {passed:.1f} s, "
            f"{len(our_rules(lab, 1)):,} counting rules at s1, "
            f"{sent.packets - received.packets:,} of the bystander's {sent.packets:,} packets lost"
        )
        return used / passed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rate", type=int, default=500, help="new pairs a second")
    parser.add_argument("--seconds", type=int, default=20)
    parser.add_argument("--dump-interval", type=float, default=30)
    args = parser.parse_args()
    off, on = (measure(each, args.rate, args.seconds, args.dump_interval) for each in ("off", "on"))
    print(f"with counting rules: {on:.0%} of a core, {on / off:.1f} times as much as without")


if __name__ == "__main__":
    main()
