"""What the history costs a controller with 100,000 flows, and how long a day's query takes."""

from __future__ import annotations

import argparse
import json
import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np
from controller import positive
from emulator.control import emulate
from emulator.workload import Workload, mesh
from processes import allow_many_sockets, free_port, say
from sampler import run_sampler
from tables import markdown
from trial import Steady, Trial

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.history.file import reading, value
from ryu_flowsampler.history.rollup import DAY, used_bytes
from ryu_flowsampler.history.step import STEP, Step, Traffic
from ryu_flowsampler.history.store import Store

# In the day that is queried, a pair sends in one step of so many, which fits the default size.
SENDS_EVERY = 30


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--switches", type=positive, default=1000, help="with 100 flows for each")
    parser.add_argument("--seconds", type=positive, default=60, help="of steady state")
    args = parser.parse_args()
    try:
        workload = mesh(args.switches, 100 * args.switches)
    except InputError as error:
        parser.error(str(error))
    allow_many_sockets()

    with tempfile.TemporaryDirectory() as folder:
        live, day = Path(folder, "live.sqlite"), Path(folder, "day.sqlite")
        runs = {
            "Without": record(workload, args.seconds),
            "With": record(workload, args.seconds, history=live),
        }
        with reading(live) as file:
            rows = value(file, "SELECT count(*) FROM traffic")
            most_rows = value(file, "SELECT count(*) FROM traffic GROUP BY time ORDER BY 1 DESC")
            step_bytes = used_bytes(file) * most_rows / rows
        say("writing a day")
        write_day(day, workload)
        seconds, points = query_day(day, workload)
        size = day.stat().st_size
    head = ["History", "CPU an epoch", "Peak memory", "Late epochs"]
    figures = [
        [name, f"{steady.cpu_seconds:.3f} s", f"{steady.peak_megabytes:.0f} MB", str(late)]
        for name, (steady, late) in runs.items()
    ]
    print(markdown(head, figures))
    print(f"\nA step takes {step_bytes / 1e6:.1f} MB, with {most_rows:,} pairs.")
    print(f"A day of one pair, {points:,} points from {size / 1e6:.0f} MB: {seconds:.2f} s.")


def record(workload: Workload, seconds: int, **settings: object) -> tuple[Steady, int]:
    """Return the steady state, and the late epochs from the start to its end."""
    with emulate(workload) as emulator, run_sampler(free_port(), **settings) as sampler:
        say(f"measuring {'with' if settings else 'without'} a history")
        trial = Trial(sampler, emulator, workload, seconds)
        trial.discover()
        trial.learn_hosts()
        trial.set_up(range(workload.flows))
        steady, status = trial.steady(workload.flows), sampler.status()
        if status["history_problem"]:
            raise RuntimeError(status["history_problem"])
        emulator.disconnect()
    return steady, status["overruns"]


def write_day(path: Path, workload: Workload) -> None:
    """Write the last day's steps. The first pair has traffic in every one."""
    keys, end = workload.pairs(), int(time.time()) // STEP * STEP
    with closing(Store(path, Settings.history_size * 10**6)) as store:
        store.open()
        for number, start in enumerate(range(end - DAY, end, STEP)):
            some: list[tuple[str, ...]] = [keys[0], *keys[1 + number % SENDS_EVERY :: SENDS_EVERY]]
            amounts = np.outer([30_000, 100], np.ones(len(some), np.int64))
            traffic = Traffic(some, amounts, 0 * amounts, np.zeros(len(some)))
            store.write(Step(start, STEP, {"host": traffic}, [], [], [], None))


def query_day(path: Path, workload: Workload) -> tuple[float, int]:
    """Return the time of the slowest of three queries, and their points that have traffic."""
    (src, dst), took = workload.pairs()[0], []
    with run_sampler(free_port(), history=path) as sampler:
        for _ in range(3):
            start = time.monotonic()
            answer = json.loads(sampler.get(f"/api/v1/history?src={src}&dst={dst}&from=25h"))
            took.append(time.monotonic() - start)
    return max(took), sum(point["bytes"] > 0 for point in answer["points"])


if __name__ == "__main__":
    main()
