"""Flows that change their rate, are short, or end and start again."""

import time

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import eventually, wait_for
from tests.support.labs import (
    assert_final_totals,
    pair,
    wait_epochs,
    wait_for_arrivals,
)

pytestmark = pytest.mark.lab


def test_a_rate_that_doubles_or_stops_shows_in_three_epochs_and_settles_in_the_window(make_lab):
    lab = make_lab(graphs.line(4))
    # The epoch is the default one. With a shorter window, one step of the counters would outweigh
    # what is to be shown.
    controller = lab.controller().wait_for_links()
    window = round(controller.get("/api/v1/status")["rate_window_seconds"])
    stream = Stream("h1", "h4", rate=100, size=100)
    lab.traffic([stream])

    def row():
        return controller.matrix()[pair(lab, "h1", "h4")]

    def rate_after(epochs):
        wait_epochs(controller, epochs)
        wait_for(lambda: row()["age_seconds"] < 0.3, "that epoch's reading", interval=0.02)
        return row()["bytes_per_second"]

    assert rate_after(window + 1) == pytest.approx(10_000, rel=0.05)
    stream.rate = 200
    assert max([rate_after(1) for _ in range(3)]) > 10_500
    # A change comes in mid-epoch, so the window is clear of it one epoch later.
    assert rate_after(window - 2) == pytest.approx(20_000, rel=0.05)
    stream.rate = 0
    assert rate_after(3) < 19_000
    assert 0 <= rate_after(window - 2) < 1_000


@pytest.fixture
def lab(make_lab):
    graph = graphs.line(4)
    graph.nodes[1]["hosts"] = 3
    lab = make_lab(graph)
    lab.controller(settings={"idle_timeout": 1}).wait_for_links()
    return lab


def run_to_the_end(lab, some):
    traffic = lab.traffic(some)
    wait_for(lambda: traffic.finished, "the streams to end")
    received = traffic.stop()
    assert received == traffic.sent()
    return received


def short_flows(*ends):
    """One packet, a trickle, one burst, and a flood that outruns its own set-up."""
    shapes = [
        {"count": 1},
        {"rate": 100, "count": 20, "ipv6": True},
        {"rate": 1000, "burst": 50, "count": 50},
        {"rate": 2000, "count": 400, "ipv6": True},
    ]
    return [Stream(*each, **shape) for each, shape in zip(ends, shapes)]


WITHIN_ONE_SWITCH = ("h1", "h1b"), ("h1b", "h1"), ("h1c", "h1"), ("h1b", "h1c")


def test_flows_shorter_than_an_epoch_are_counted(lab):
    some = short_flows(("h1", "h4"), ("h2", "h4"), ("h4", "h2"), ("h3", "h1"))
    assert_final_totals(lab.controllers[0], run_to_the_end(lab, some))


def test_short_flows_within_one_switch_are_counted(lab):
    for stream in short_flows(*WITHIN_ONE_SWITCH):
        assert_final_totals(lab.controllers[0], run_to_the_end(lab, [stream]))


def test_flows_that_start_together_within_one_switch_have_the_right_sum(lab):
    """Open vSwitch does not say whose early packets it counted twice, so the split can be off."""
    received = run_to_the_end(lab, short_flows(*WITHIN_ONE_SWITCH))

    def check():
        rows = lab.controllers[0].matrix()
        assert rows.keys() == received.keys()
        assert not any(row["flows"] for row in rows.values())
        truth = sum(count.packets for count in received.values())
        assert sum(row["packets"] for row in rows.values()) == pytest.approx(truth, rel=0.01)

    eventually(check, timeout=10)


def test_flows_that_pause_for_about_the_idle_timeout_are_counted_once(lab):
    """Their rules expire just before, while or just after the next burst comes."""
    ends = [("h1", "h4"), ("h4", "h1b"), ("h2", "h4"), ("h2", "h3"), ("h1c", "h2")]
    gaps = iter([1.0, 1.1, 1.2, 1.3, 1.5, 1.7, 2.0, 1.05, 1.25, 2.1])
    received = run_to_the_end(
        lab,
        [
            Stream(src, dst, rate=10 / next(gaps), burst=10, count=60, ipv6=ipv6)
            for src, dst in ends
            for ipv6 in (False, True)
        ],
    )
    assert_final_totals(lab.controllers[0], received)


def test_bursts_within_one_switch_that_each_need_a_new_rule_are_counted_once(lab):
    received = run_to_the_end(lab, [Stream("h1c", "h1", rate=4, burst=10, count=40)])
    assert_final_totals(lab.controllers[0], received)


def test_a_flow_that_ends_and_starts_again_adds_to_its_pair(lab):
    some = [Stream("h1", "h4", rate=0), Stream("h1b", "h1c", rate=0)]
    traffic = lab.traffic(some)
    for _ in range(3):
        for stream in some:
            stream.rate = 100
        time.sleep(1.5)
        for stream in some:
            stream.rate = 0
        wait_for(lambda: not lab.controllers[0].get("/api/v1/flows")["flows"], "the flows to end")
        assert_final_totals(lab.controllers[0], traffic.received())


def test_rules_that_expire_further_along_while_the_first_are_busy_count_nothing_twice(lab):
    traffic = lab.traffic([Stream("h1", "h4", rate=100)])
    wait_for_arrivals(traffic, 200)
    # Only UDP is blocked, so probes keep the link up.
    hook = 'type filter hook egress device "s2-eth3" priority 0'
    lab.run(["nft", f"table netdev block {{ chain c {{ {hook}; meta l4proto udp drop; }}; }}"])
    time.sleep(4)  # several idle timeouts
    lab.run("nft delete table netdev block")
    wait_for_arrivals(traffic, 200)
    received = traffic.stop()
    assert all(sent.packets > received[key].packets + 300 for key, sent in traffic.sent().items())
    assert_final_totals(lab.controllers[0], received)
