"""Flows of real hosts, which check their neighbours, while the controller is down."""

import socket
import time

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from tests.support.labs import wait_for_arrivals

pytestmark = pytest.mark.lab

# With the timers below, a host whose checks fail stops sending within 6 s.
DOWN_SECONDS = 8


def checks_heard(capture):
    """Count the ARP requests and neighbour solicitations that a host has got."""
    found = [0, 0]
    try:
        while frame := capture.recv(200):
            found[0] += frame[12:14] == b"\x08\x06" and frame[21] == 1
            found[1] += frame[12:14] == b"\x86\xdd" and frame[20] == 58 and frame[54] == 135
    except BlockingIOError:
        return found


def test_one_way_flows_outlive_a_crash_a_stop_and_the_restarts_between(make_lab):
    lab = make_lab(graphs.grid(2, 2))
    for name, host in lab.hosts.items():
        for family in ("ipv4", "ipv6"):
            prefix = f"net.{family}.neigh.{host.interface}"
            timers = "base_reachable_time_ms=1000", "delay_first_probe_time=1"
            lab.run(["sysctl", "-w", *(f"{prefix}.{each}" for each in timers)], name)
    controller = lab.controller().wait_for_links()
    streams = [Stream("h1", "h4", 10), Stream("h1", "h4", 10, ipv6=True), Stream("h2", "h3", 1)]
    traffic = lab.traffic(streams)
    wait_for_arrivals(traffic, 2)

    for end in (controller.kill, controller.stop):
        end()
        with lab.socket("h4", socket.AF_PACKET, socket.SOCK_RAW) as capture:
            capture.bind((lab.hosts["h4"].interface, 3))
            capture.setblocking(False)
            heard = []
            for _ in range(DOWN_SECONDS):
                time.sleep(1)
                heard.append(checks_heard(capture))
        assert min(map(sum, zip(*heard))) >= 2
        # A host that has lost its checks, or a small stack that makes none, asks by broadcast.
        lab.run("ip neighbour flush all", "h1")
        wait_for_arrivals(traffic, 2)
        controller.start()
        controller.wait_for_links()
        wait_for_arrivals(traffic, 3)

    assert traffic.stop() == traffic.sent()
    assert set(controller.matrix()) == set(traffic.sent())
