"""Each figure's stated error, and the events after which a figure was once wrong."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "benchmarks"))
import scorecard

from fake_switch.profile import PROFILES
from ryu_flowsampler.config.devices import Device
from tests.support.model_network import line
from tests.support.world import World

PAIR = "10.0.0.1", "10.0.0.4"


def samples(case, figure, seeds=range(8)):
    """Return how far off each known figure of a scorecard's case is, and its stated error."""
    found = [each for seed in seeds for each in scorecard.run(case, seed) if each.figure == figure]
    known = [each for each in found if each.found is not None]
    return np.array([(abs(e.found - e.truth) / e.scale, e.error / e.scale) for e in known]).T


def assert_inside(world, src, dst):
    row = world.pair(src, dst)
    assert abs(row["bytes"] - world.bytes[row["src"], row["dst"]]) <= row["bytes_error"]


@pytest.mark.parametrize("figure", ["rate", "running total"])
@pytest.mark.parametrize("case", ["steady", "loss-50", "max-age"])
def test_the_truth_is_inside_the_error_and_the_error_is_not_padded(case, figure):
    off, error = samples(case, figure)
    # Eight seeds are few, since a run's samples share the phase of its steps.
    assert np.mean(off <= error) >= 0.85
    assert np.mean(off <= error / 3) < 0.85


def test_a_steady_flows_error_is_under_five_percent_of_its_rate():
    assert samples("steady", "rate")[1].max() < 0.05


def test_after_a_rate_doubles_95_in_100_are_within_five_percent():
    assert np.percentile(samples("rate-doubles", "rate")[0], 95) < 0.05


@pytest.mark.parametrize("seed", [0, 2, 6])
def test_a_camera_on_an_overloaded_mesh_is_confirmed_although_the_policy_shuns_its_last_hop(seed):
    found = [e for e in scorecard.run("lowpan", seed) if e.figure == "running total"]
    # Half a second of lag is 3% of what a flow has sent in its first 30 s, on average.
    assert sum(abs(e.found - e.truth) for e in found) < 0.07 * sum(e.truth for e in found)


def test_an_overloaded_link_puts_totals_little_further_off_than_under_last_hop():
    ours, theirs = (samples(e, "running total")[0] for e in ("overloaded", "overloaded-last-hop"))
    assert ours.mean() < 1.5 * theirs.mean()


@pytest.mark.parametrize("case", ["events", "events-counters-5-s", "events-observe"])
def test_final_totals_after_random_events_are_inside_their_errors(case):
    off, error = samples(case, "final total", range(4))
    assert np.mean(off <= error + 1e-9) >= 0.9
    assert np.mean(off) < 0.005


def test_a_total_is_called_exact_when_it_is_and_not_while_counters_lag():
    world = World(line(4), idle_timeout=10)
    stream = world.stream(1, 4, 100)
    world.run(15)
    assert 0 < world.pair(1, 4)["bytes_error"] <= 0.6 * 20_000
    stream.rate = 0
    world.run(7)
    assert world.pair(1, 4)["bytes"] == world.bytes[PAIR]
    assert [row["bytes_error"] for row in (world.pair(1, 4), *world.rows("flows"))] == [0, 0]
    world.assert_final_totals()
    for by in ("host", "switch", "group"):
        (row,) = world.rows("matrix", by=by)
        assert (row["bytes_error"], row["bytes_per_second_error"]) == (0, 0)


def test_a_rough_comparison_does_not_leave_a_total_less_sure_than_none():
    world = World(line(3), max_age=10, idle_timeout=30, devices={3: Device(budget=0)})
    world.stream(1, 3, 6, size=110)
    world.run(5)
    for _ in range(30):
        world.run(1)
        # Two links whose loss is unknown to 10% come to an error of 28%, and the lag adds to it.
        row = world.pair(1, 3)
        assert row["bytes_error"] <= 0.35 * row["bytes"] + 110 * 3


def test_a_rate_that_is_not_known_has_no_error():
    world = World(line(4), profile=PROFILES["counters-20-s"], idle_timeout=30)
    world.stream(1, 4, 100)
    world.run(28)
    for row in (world.pair(1, 4), *world.rows("flows")):
        assert row["bytes_per_second"] is row["bytes_per_second_error"] is None
    assert [e["loss_error"] for e in world.rows("links", src="2", dst="1")] == [None]


@pytest.mark.parametrize("age", [5, 14, 40])
@pytest.mark.parametrize("max_age", [None, 30])
def test_a_last_switch_that_reboots_takes_no_more_than_a_step_with_it(max_age, age):
    world = World(line(4), max_age=max_age, idle_timeout=30)
    world.stream(1, 4, 10)
    world.run(age)
    world.disconnect(4)
    world.switches[4].wipe()
    world.run(3)
    world.streams.clear()
    world.connect(4)
    world.run(40)
    assert world.pair(1, 4)["packets"] == pytest.approx(10 * age, abs=6)
    assert world.pair(1, 4)["bytes_error"] > 0
    assert_inside(world, 1, 4)


@pytest.mark.parametrize("idle_timeout", [3, 10, 30])
def test_a_rate_holds_on_a_switch_that_ends_busy_rules(idle_timeout):
    world = World(line(4), profile=PROFILES["ends-busy-rules"], idle_timeout=idle_timeout)
    world.stream(1, 4, 50)
    world.run(15)
    rates = []
    world.run(70, lambda: rates.append(world.rate(1, 4)))
    assert world.rows("flows")[0]["id"] > 2
    # Between two rules' ends the controller forwards the flow, which is timed more coarsely.
    assert rates == pytest.approx([10_000] * len(rates), rel=0.1)
    assert not any(world.link_loss().values())
    world.assert_final_totals()


@pytest.mark.parametrize("name", ["bytes-only", "packets-only"])
def test_a_flow_that_is_set_up_afresh_takes_no_missing_counter_for_a_count(name):
    world = World(line(4), profile=replace(PROFILES[name], ends_busy_rules=True), idle_timeout=5)
    world.stream(1, 4, 50)
    ahead = []

    def look():
        row = world.pair(1, 4)
        ahead.extend([row["bytes"] - world.bytes[PAIR], row["packets"] - world.packets[PAIR]])

    world.run(20, look)
    assert world.rows("flows")[0]["id"] > 2
    assert max(ahead) <= 0
    world.assert_final_totals()
    assert world.metric("traffic_bytes_total") == [world.bytes[PAIR]]


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("rate", [10, 40, 100])
def test_a_small_loss_is_never_shown_as_none(rate, seed):
    world = World(line(3), seed=seed)
    world.wires[1, 2].loss = 0.058
    world.stream(1, 3, rate)
    world.run(800 / rate)
    (link,) = world.rows("links", src="1", dst="2")
    # At the higher rates, about as few packets are lost as a step of the counters can hide.
    assert link["loss"] > 0.02 if link["loss"] is not None else rate > 10
    world.assert_final_totals()
    (link,) = world.rows("links", src="1", dst="2")
    assert link["loss"] == pytest.approx(1 - world.packets["10.0.0.1", "10.0.0.3"] / 800, abs=1e-3)
    assert 0.01 < link["loss_error"] < 0.025


@pytest.mark.parametrize("stopped_before", [False, True])
def test_counts_that_are_lost_while_the_controller_is_paused_do_not_pass_for_exact(stopped_before):
    world = World(line(4), idle_timeout=5)
    stream = world.stream(1, 4, 50)
    world.run(16)
    if stopped_before:
        stream.rate = 0
        world.run(3)
    with world.paused_controller():
        stream.rate = 50
        world.run(8)
        world.streams.clear()
        world.run(22)
    world.run(10)
    assert world.rows("flows") == []
    assert world.pair(1, 4)["packets"] < world.packets[PAIR] == 1200
    assert_inside(world, 1, 4)


@pytest.mark.parametrize("to", [2, 4, 5])
def test_what_a_hosts_move_costs_is_inside_the_error(to):
    world = World(line(5))
    world.stream(1, 3, 100)
    world.run(5)
    world.plug(world.hosts[3], to)
    world.run(5)
    # The old last rule can be off by a step of the counters, which is 5% of these ten seconds.
    world.assert_final_totals(0.05)
    assert_inside(world, 1, 3)


@pytest.mark.parametrize("max_age", [None, 30])
def test_a_flow_that_has_ended_has_no_rate(max_age):
    world = World(line(4), max_age=max_age, idle_timeout=5)
    world.stream(1, 4, 50)
    world.run(10)
    world.streams.clear()
    ended = []
    world.run(20, lambda: ended.extend(row for row in world.rows("matrix") if not row["flows"]))
    assert {row["bytes_per_second"] for row in ended} == {0}


def test_nothing_outside_the_estimator_can_change_what_it_has_measured():
    estimator = World(line(2)).monitor.estimator
    columns = [
        e for t in (estimator.flows, estimator.hops, estimator.links) for e in vars(t).values()
    ]
    assert len(columns) > 30
    assert not any(each.flags.writeable for each in columns)
