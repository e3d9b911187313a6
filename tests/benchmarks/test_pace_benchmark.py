"""The pace's gain is a count of reads on seeded traffic, so it can be a test."""

import sys
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
import pace

from ryu_flowsampler.schedule.pace import Pace
from ryu_flowsampler.simulation.trace import Trace


def gain(trace, max_age):
    curve = [pace.fixed(trace, each) for each in (1, 2, 5, 15, 30, 60)]
    return pace.gain(pace.replay(trace, pace.adaptive(max_age)), curve)


def test_a_mixed_workload_needs_a_quarter_of_a_fixed_intervals_reads():
    assert gain(pace.building(600, seed=1), 30) >= 4


@pytest.mark.parametrize("size", [60, 400, 1400])
def test_flows_that_are_alike_need_about_as_many(size):
    rng = np.random.default_rng(size)
    time, flow = rng.uniform(0, 1800, 9000), rng.integers(0, 10, 9000)
    trace = Trace.of([("a", "b")] * 10, time, flow, np.full(9000, float(size)))
    # Each flow's one early read is a sixtieth of its reads.
    assert gain(trace, 30) >= 0.96


@pytest.mark.parametrize("period", [2, 7, 30, 64])
def test_each_level_is_due_whenever_a_slower_one_is_and_never_late(period):
    paced, flows = Pace(1, period), np.arange(8)
    for flow in flows.tolist():
        paced.start(flow, flow, 0)
        paced.limit(flow, period / 2**flow)
    due = []
    for now in range(1, 3 * period + 1):
        due.append(paced.due(flows, now, now))
        read = flows[due[-1]]
        paced.observe(read, 0.0 * read, 0.0 * read, np.full(len(read), float(now)))
    due = np.array(due[period:])
    assert (due[:, :-1] <= due[:, 1:]).all()
    assert due.sum(axis=0).tolist() == [2 * min(2**flow, period) for flow in range(8)]
