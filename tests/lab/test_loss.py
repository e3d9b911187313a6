"""Lossy links."""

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
    # Random loss makes what arrives in a window noisy. These rates keep that well under 5%.
    traffic = lab.traffic([Stream("h1", "h4", 600), Stream("h2", "h4", 500, ipv6=True)])

    wait_epochs(controller, 10)
    began, before = time.monotonic(), traffic.received()
    wait_epochs(controller, 10)
    seconds, after = time.monotonic() - began, traffic.received()
    matrix = controller.matrix()
    for key in after:
        arriving = (after[key].bytes - before[key].bytes) / seconds
        assert matrix[key]["bytes_per_second"] == pytest.approx(arriving, rel=0.05), key

    def check_links():
        links = {(x["src"], x["dst"]): x["loss"] for x in controller.get("/api/v1/links")["links"]}
        for a, b in ((1, 2), (2, 3), (3, 4)):
            src, dst = f"{a:016x}", f"{b:016x}"
            truth = pytest.approx(losses.get((a, b), 0), abs=0.03)
            assert links[src, dst] == truth, (a, b)
            assert controller.metric("link_loss_ratio", src=src, dst=dst) == truth, (a, b)

    eventually(check_links, timeout=10, interval=1)

    received = traffic.stop()
    assert all(received[key].packets < 0.85 * sent.packets for key, sent in traffic.sent().items())
    assert_final_totals(controller, received)
