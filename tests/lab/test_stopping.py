"""A stop while Open vSwitch has more to do than it can: the rules go, or the log says so."""

import os
import signal
import socket
import threading
import time

import pytest

from fake_switch import frames
from mininet_topos import graphs
from mininet_topos.waiting import wait_for
from tests.support.observed_labs import COUNTING, our_rules, wait_for_counting

pytestmark = pytest.mark.lab


def scan(lab, done):
    """Send 1,000 new pairs a second, and one packet of as many earlier pairs."""
    one, other = (bytes.fromhex(lab.hosts[name].mac.replace(":", "")) for name in ("h1", "h2"))
    with lab.socket("h1", socket.AF_PACKET, socket.SOCK_RAW) as raw:
        raw.bind(("h1-eth0", 0))
        number = 0
        while not done.wait(0.02):
            for _ in range(20):
                number += 1
                for each in (number, number // 2):
                    source = f"10.9.{each >> 8 & 255}.{each & 255}"
                    raw.send(frames.udp(one, other, source, "10.0.0.2", 100, 4000))


def test_the_counting_rules_are_gone_after_a_stop_during_a_scan(make_lab):
    lab, done = make_lab(graphs.line(2)), threading.Event()
    controller = lab.controller(settings={**COUNTING, "idle_timeout": 60}).wait_for_links()
    for switch in ("s1", "s2"):
        lab.ofctl("add-flow", switch, "priority=1,ip,actions=flood")
    wait_for_counting(lab)
    sender = threading.Thread(target=scan, args=(lab, done))
    sender.start()
    try:
        # Shedding keeps a scan from making thousands of rules, so the overload is made below.
        wait_for(lambda: len(our_rules(lab, 1)) > 300, "hundreds of counting rules", 60, 1)
        # A switch that is short of CPU leaves its connection unread for seconds on end.
        os.kill(lab.vswitchd_pid, signal.SIGSTOP)
        time.sleep(1)
        controller.process.terminate()
        time.sleep(4)
        os.kill(lab.vswitchd_pid, signal.SIGCONT)
        assert controller.process.wait(60) == 0
        time.sleep(2)
    finally:
        done.set()
        sender.join()
    assert "the counting rules are removed" in controller.log
    assert [len(our_rules(lab, switch)) for switch in lab.graph] == [0, 0]
