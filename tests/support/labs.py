"""What the tests on real Mininet share."""

import contextlib
import re
import time

import pytest

from mininet_topos.lab import Lab
from mininet_topos.waiting import eventually, wait_for


@contextlib.contextmanager
def running_lab(graph, kind=Lab):
    """A lab whose controllers' logs are shown if a test fails, and must hold no traceback."""
    with kind(graph) as lab:
        try:
            yield lab
        finally:
            logs = [controller.log for controller in lab.controllers]
            for log in logs:
                print(log[-6000:])
    # Ryu's spanning tree has races of its own, from which it recovers.
    traces = [each[:2000] for log in logs for each in log.split("Traceback")[1:]]
    assert not [trace for trace in traces if "ryu/lib/stplib.py" not in trace.split("\n\n")[0]]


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


def assert_final_totals(controller, received, doubt=0):
    """Once the flows have ended, each pair is within 1%, or `doubt` packets, of what it got."""
    assert all(count.packets for count in received.values())

    def check():
        matrix = controller.matrix()
        for key, count in received.items():
            assert key in matrix, f"{key} is not in the matrix"
            row = matrix[key]
            assert row["flows"] == 0, f"{key} has not ended"
            estimate, share = (row["packets"], row["bytes"]), max(0.01, doubt / count.packets)
            assert estimate == pytest.approx(count, rel=share), f"{key}: {estimate} for {count}"

    eventually(check, timeout=20)


def switch_numbers(dpids):
    return [int(dpid, 16) for dpid in dpids]


def flow_of(controller, key):
    """The one active flow of a pair, once the controller shows it."""
    route = f"/api/v1/flows?src={key[0]}&dst={key[1]}"
    (flow,) = wait_for(lambda: controller.get(route)["flows"], f"a flow of {key}")
    return flow


class ReadLog:
    """The flow statistics requests that the switches themselves see, from `ovs-ofctl snoop`."""

    _REQUEST = re.compile(r"^(\S+ \S+): OFPST_FLOW request(.*)", re.MULTILINE)

    def __init__(self, lab, folder):
        self._files = {switch: folder / f"s{switch}.snoop" for switch in lab.graph}
        for switch, path in self._files.items():
            control = folder / f"s{switch}.ctl"
            with path.open("w") as file:
                command = [
                    "ovs-ofctl",
                    "--timestamp",
                    f"--unixctl={control}",
                    "snoop",
                    f"s{switch}",
                ]
                lab.popen(command, stdout=file, stderr=file)
            wait_for(control.exists, "ovs-ofctl to connect", interval=0.02)

    def switches(self, having=""):
        """The switch of each request so far whose match has this text, in order."""
        found = [
            (stamp, switch)
            for switch, path in self._files.items()
            for stamp, match in self._REQUEST.findall(path.read_text())
            if having in match
        ]
        return [switch for _, switch in sorted(found)]
