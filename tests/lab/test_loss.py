"""Lossy links."""

import statistics
import time

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import eventually
from tests.support.labs import assert_final_totals, wait_epochs

pytestmark = pytest.mark.lab


@pytest.mark.parametrize(
    ("settings", "losses"),
    [
        ({}, {(1, 2): 0.1, (3, 4): 0.5}),
        ({"policy": "uniform"}, {(1, 2): 0.3, (2, 3): 0.2}),
        ({"preference": "loss"}, {(2, 3): 0.5, (3, 4): 0.1}),
    ],
    ids=["default", "uniform", "accuracy-from-loss"],
)
def test_the_matrix_shows_what_arrives_and_each_links_loss(make_lab, settings, losses):
    lab = make_lab(graphs.line(4))
    controller = lab.controller(settings={"idle_timeout": 2, **settings}).wait_for_links()
    for (a, b), share in losses.items():
        lab.set_loss(f"s{a}", f"s{b}", share)
    # A reading before a lossy link is scaled by the measured loss, which chance puts off. At 50%
    # loss its standard error over n packets is 1/sqrt(n): 2% for the 2,500 that a link averages.
    # These rates send that many in half a window, so that the figure is always a full one.
    traffic = lab.traffic([Stream("h1", "h4", 600), Stream("h2", "h4", 500, ipv6=True)])

    marks = []
    for _ in range(18):
        wait_epochs(controller, 2)
        marks.append((time.monotonic(), traffic.received(), controller.matrix()))
    # A read that falls on the other side of a counter's step than the one before puts half a second
    # of traffic into the wrong interval. That is 5% of a window, and 25% of the two seconds at the
    # last hop on which a lossy flow's rate can rest. So no single sample can be held to 5%. Of the
    # nine from epoch 20 on, the median is, and all but two to twice as much.
    for key in traffic.received():
        shares = [
            matrix[key]["bytes_per_second"] * (end - began) / (after[key].bytes - before[key].bytes)
            for (began, before, _), (end, after, matrix) in zip(marks[4:], marks[9:])
        ]
        assert statistics.median(shares) == pytest.approx(1, abs=0.05), (key, shares)
        assert sum(abs(share - 1) > 0.1 for share in shares) <= 2, (key, shares)
        assert shares == pytest.approx([1] * 9, abs=0.3), key

    def check_links():
        links = {(x["src"], x["dst"]): x["loss"] for x in controller.get("/api/v1/links")["links"]}
        for a, b in ((1, 2), (2, 3), (3, 4)):
            src, dst = f"{a:016x}", f"{b:016x}"
            truth = pytest.approx(losses.get((a, b), 0), abs=0.03)
            assert links[src, dst] == truth, (a, b)
            assert controller.metric("link_loss_ratio", src=src, dst=dst) == truth, (a, b)

    # 3 points are three standard errors. With two flows a link is compared about every 12 epochs.
    eventually(check_links, timeout=30, interval=1)

    received = traffic.stop()
    assert all(received[key].packets < 0.85 * sent.packets for key, sent in traffic.sent().items())
    assert_final_totals(controller, received)
