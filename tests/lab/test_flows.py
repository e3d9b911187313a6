"""Flows that change their rate, are short, or end and start again."""

import time

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import wait_for
from tests.support.labs import assert_final_totals, pair, wait_epochs

pytestmark = pytest.mark.lab


def test_a_rate_that_doubles_or_stops_shows_in_three_epochs_and_settles_in_the_window(make_lab):
    lab = make_lab(graphs.line(4))
    controller = lab.controller(settings={"epoch": 0.5}).wait_for_links()
    window = round(controller.get("/api/v1/status")["rate_window_seconds"] / 0.5)
    stream = Stream("h1", "h4", rate=100, size=100)
    lab.traffic([stream])

    def row():
        return controller.matrix()[pair(lab, "h1", "h4")]

    def rate_after(epochs):
        wait_epochs(controller, epochs)
        wait_for(lambda: row()["age_seconds"] < 0.3, "that epoch's reading", interval=0.02)
        return row()["bytes_per_second"]

    # A change comes in mid-epoch, so the window is clear of it one epoch later.
    assert rate_after(window + 1) == pytest.approx(10_000, rel=0.05)
    stream.rate = 200
    assert rate_after(3) > 11_000
    assert rate_after(window - 2) == pytest.approx(20_000, rel=0.05)
    stream.rate = 0
    assert rate_after(3) < 18_000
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


def test_flows_shorter_than_an_epoch_are_counted_exactly(lab):
    received = run_to_the_end(
        lab,
        [
            Stream("h1", "h4", count=1),
            Stream("h1", "h1b", count=1),
            Stream("h2", "h4", rate=100, count=20),
            Stream("h1b", "h1", rate=100, count=20, ipv6=True),
            Stream("h4", "h2", rate=1000, burst=50, count=50),
            Stream("h1c", "h1", rate=1000, burst=50, count=50),
            Stream("h3", "h1", rate=2000, count=400, ipv6=True),
            Stream("h1b", "h1c", rate=2000, count=400),
        ],
    )
    assert_final_totals(lab.controllers[0], received)


def test_flows_that_pause_for_about_the_idle_timeout_are_counted_once(lab):
    """Their rules expire just before, while or just after the next burst comes."""
    ends = [("h1", "h4"), ("h4", "h1b"), ("h2", "h4"), ("h1", "h1b"), ("h1c", "h1")]
    gaps = iter([1.0, 1.1, 1.2, 1.3, 1.5, 1.7, 2.0, 1.05, 1.25, 1.4])
    received = run_to_the_end(
        lab,
        [
            Stream(src, dst, rate=10 / next(gaps), burst=10, count=70, ipv6=ipv6)
            for src, dst in ends
            for ipv6 in (False, True)
        ],
    )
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
