"""What the tests on real Mininet share."""

import contextlib
import time

import pytest

from mininet_topos.lab import Lab
from mininet_topos.waiting import eventually, wait_for


@contextlib.contextmanager
def running_lab(graph):
    """A lab whose controllers' logs are shown if a test fails, and must hold no traceback."""
    with Lab(graph) as lab:
        try:
            yield lab
        finally:
            logs = [controller.log for controller in lab.controllers]
            for log in logs:
                print(log[-6000:])
    assert not any("Traceback" in log for log in logs)


def pair(lab, src, dst):
    return lab.hosts[src].ipv4, lab.hosts[dst].ipv4


def wait_for_arrivals(traffic, packets=1):
    """Wait until each pair has received so many more packets."""
    before = traffic.received()
    wait_for(
        lambda: all(
            count.packets >= before[key].packets + packets
            for key, count in traffic.received().items()
        ),
        f"{packets} packets of each pair to arrive",
    )


def wait_epochs(controller, epochs):
    status = controller.get("/api/v1/status")
    time.sleep(max(0, epochs - 1) * status["epoch_seconds"])
    wait_for(
        lambda: controller.get("/api/v1/status")["epochs"] >= status["epochs"] + epochs,
        f"{epochs} epochs",
        interval=0.05,
    )


def assert_final_totals(controller, received):
    """Once the flows have ended, each pair is within 1% of what its receivers got."""
    assert all(count.packets for count in received.values())

    def check():
        matrix = controller.matrix()
        for key, count in received.items():
            assert key in matrix
            row = matrix[key]
            assert row["flows"] == 0, f"{key} has not ended"
            assert row["packets"] == pytest.approx(count.packets, rel=0.01), key
            assert row["bytes"] == pytest.approx(count.bytes, rel=0.01), key

    eventually(check, timeout=20)
