"""The reads that the adaptive pace needs, beside fixed intervals and other monitors' rules.

Each rule is replayed on the same packets. Its gain is the reads that a fixed interval needs for
the same byte-weighted lag, over its own reads.
"""

from __future__ import annotations

import argparse
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from tables import markdown

from mininet_topos import graphs, streams
from ryu_flowsampler.base.arrays import Ints
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.schedule.pace import Pace
from ryu_flowsampler.simulation.trace import Replay, Trace, read_trace

IDLE_TIMEOUT = 30
MAX_AGES = (10, 30, 60)
FIXED = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 60)
# A fixed interval is tried at so many offsets, so that no period of the traffic favours it.
OFFSETS = 3

# Is given the replay, the flows that have just started and the second. Returns the flows to read.
Rule = Callable[[Replay, Ints, int], Ints]


class Result(NamedTuple):
    reads: float
    lag: float


def replay(trace: Trace, rule: Rule) -> Result:
    state, reads = Replay(trace, IDLE_TIMEOUT), 0
    for now in range(1, trace.epochs(1) + 1):
        flows = rule(state, state.advance(now)[0], now)
        state.read(flows)
        reads += len(flows)
    return Result(reads, state.lag())


def fixed(trace: Trace, interval: int) -> Result:
    def rule(offset: int) -> Rule:
        return lambda state, _, now: np.flatnonzero(state.active & (now % interval == offset))

    offsets = {interval * each // OFFSETS for each in range(OFFSETS)}
    return Result(*np.mean([replay(trace, rule(each)) for each in offsets], axis=0).tolist())


def adaptive(max_age: float) -> Rule:
    pace, active = Pace(1, max_age), np.zeros(0, np.int64)

    def rule(state: Replay, started: Ints, now: int) -> Ints:
        nonlocal active
        for flow in active[~state.active[active]].tolist():
            pace.stop(flow, flow)
        for flow in started.tolist():
            pace.start(flow, flow, now - 0.5)
        active = np.flatnonzero(state.active)
        due = active[pace.due(active, now, now)]
        pace.observe(due, state.bytes[due], state.packets[due], np.full(len(due), float(now)))
        return due

    return rule


def onos(flows: int) -> Rule:
    """Every 5 s while a flow is under 10 s old, every 10 s until it is 15, and then every 15 s."""
    born = np.zeros(flows)

    def rule(state: Replay, started: Ints, now: int) -> Ints:
        born[started] = now
        interval = np.select([now - born < 10, now - born < 15], [5, 10], 15)
        return np.flatnonzero(state.active & (now % interval == 0))

    return rule


def opennetmon(flows: int) -> Rule:
    """One timer, from 1 to 60 s.

    It is halved if any flow's rate has changed by over 20%, and grows by an eighth if none has
    changed by over 5%.
    """
    counted, rates = np.zeros((2, flows))
    interval, read_at = 1.0, 0

    def rule(state: Replay, started: Ints, now: int) -> Ints:
        nonlocal interval, read_at
        counted[started] = rates[started] = 0
        due = np.flatnonzero(state.active & (now >= read_at + round(interval)))
        if len(due):
            rate = (state.bytes[due] - counted[due]) / (now - read_at)
            change = (np.abs(rate - rates[due]) / np.maximum(rates[due], 1e-9)).max()
            interval *= 0.5 if change > 0.2 else 1.125 if change <= 0.05 else 1
            interval, read_at = min(max(interval, 1), 60), now
            counted[due], rates[due] = state.bytes[due], rate
        return due

    return rule


def gain(result: Result, curve: list[Result]) -> float:
    """Return the reads of the fixed interval that has this lag, over this result's."""
    lags, reads = np.log(sorted((each.lag, each.reads) for each in curve)).T
    return float(np.exp(np.interp(np.log(result.lag), lags, reads)) / result.reads)


def compare(trace: Trace, max_ages: tuple[int, ...] = MAX_AGES) -> dict[str, dict[str, float]]:
    curve, flows = {each: fixed(trace, each) for each in FIXED}, len(trace.pairs)
    results = {f"max_age = {each}": replay(trace, adaptive(each)) for each in max_ages}
    results |= {"ONOS": replay(trace, onos(flows)), "OpenNetMon": replay(trace, opennetmon(flows))}
    results |= {f"every {each} s": curve[each] for each in (1, 5, 30)}
    return {
        name: {**result._asdict(), "gain": gain(result, list(curve.values()))}
        for name, result in results.items()
    }


def building(seconds: int = 1800, seed: int = 0) -> Trace:
    """200 sensors, 20 meters that upload logs, and 8 cameras, half of them on motion."""
    rng, flows = np.random.default_rng(seed), []

    def steady(gap: float) -> np.ndarray:
        gaps = gap * rng.uniform(0.9, 1.1, int(seconds / gap / 0.9) + 1)
        return gap * rng.random() + np.cumsum(gaps) - gaps[0]

    def spells(every: float, lasting: float, rate: float) -> np.ndarray:
        starts = rng.uniform(0, seconds, max(rng.poisson(seconds / every), 1))
        return np.concatenate(
            [each + np.arange(0, rng.exponential(lasting), 1 / rate) for each in starts]
        )

    flows += [[(steady(rng.uniform(1, 20)), 110)] for _ in range(200)]
    flows += [[(steady(10), 110), (spells(120, 2, 25), 600)] for _ in range(20)]
    flows += [[(steady(1 / 30), 1400)] for _ in range(4)]
    flows += [[(steady(5), 110), (spells(180, 30, 30), 1400)] for _ in range(4)]
    return _trace(flows, seconds)


def lab_mix(seconds: int = 1800, seed: int = 0) -> Trace:
    """The demo's streams on a mesh of 50, whose sensors each send over a packet a second."""
    rng, flows = np.random.default_rng(seed), []
    for stream in streams.iot_mix(graphs.mesh(50), seed):
        gap = stream.burst / stream.rate
        count = int(2 * seconds / gap)
        gaps = rng.exponential(gap, count) if stream.poisson else np.full(count, gap)
        times = gap * rng.random() + np.cumsum(gaps)
        flows.append([(np.repeat(times, stream.burst), stream.size)])
    return _trace(flows, seconds)


def _trace(flows: list[list[tuple[np.ndarray, int]]], seconds: float) -> Trace:
    parts = [(t[t < seconds], flow, size) for flow, each in enumerate(flows) for t, size in each]
    times, numbers, sizes = zip(*parts)
    counts = list(map(len, times))
    pairs = [(f"h{flow}", "gateway") for flow in range(len(flows))]
    return Trace.of(
        pairs, np.concatenate(times), np.repeat(numbers, counts), np.repeat(sizes, counts) * 1.0
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trace", action="append", default=[], help="a trace to add; repeatable")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--json", action="store_true", help="print JSON in place of tables")
    args = parser.parse_args()
    try:
        traces = {Path(each).name: read_trace(each) for each in args.trace}
    except InputError as error:
        parser.exit(2, f"{parser.prog}: {error}\n")
    traces = {"building": building(seed=args.seed), "lab mix": lab_mix(seed=args.seed), **traces}
    results = {name: compare(trace) for name, trace in traces.items()}
    if args.json:
        print(json.dumps(results, indent=2))
        return
    for name, by_rule in results.items():
        rows = [
            [rule, f"{each['reads']:,.0f}", f"{each['lag']:.2f} s", f"{each['gain']:.2f}"]
            for rule, each in by_rule.items()
        ]
        print(f"{name}\n\n{markdown(['Rule', 'Reads', 'Lag', 'Gain'], rows)}\n")


if __name__ == "__main__":
    main()
