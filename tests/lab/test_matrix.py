"""The main job, on a network with loops."""

import csv
import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from mininet_topos import graphs, streams
from mininet_topos.streams import Stream
from mininet_topos.traffic import Count
from mininet_topos.waiting import eventually
from ryu_flowsampler.base.text import dpid_text
from tests.support.labs import (
    assert_final_totals,
    pair,
    running_lab,
    wait_epochs,
)

pytestmark = pytest.mark.lab

STEADY = {
    ("10.0.0.1", "10.0.0.9"): Stream("h1", "h9", rate=60, size=500),
    ("10.0.0.9", "10.0.0.1"): Stream("h9", "h1", rate=30, size=64),
    ("fd00::3", "fd00::7"): Stream("h3", "h7", rate=50, size=1514, ipv6=True),
    ("fd00::4", "fd00::5"): Stream("h4", "h5", rate=30, size=90, ipv6=True),
}


@pytest.fixture(scope="module")
def run():
    """Twenty epochs of traffic on a grid, with what the controller said on the way."""
    with running_lab(graphs.grid(3, 3)) as lab:
        controller = lab.controller(settings={"idle_timeout": 3}).wait_for_links()
        uneven = [streams.bursts("h2", "h8", rate=20), streams.device_to_device("h6", "h4")]
        traffic = lab.traffic([*STEADY.values(), *uneven])

        def reads():
            return [controller.metric("reads_total", kind=kind) for kind in ("policy", "extra")]

        wait_epochs(controller, 10)
        after_ten, before = controller.matrix(), reads()
        wait_epochs(controller, 10)
        policy_reads, extra_reads = (new - old for new, old in zip(reads(), before))
        yield SimpleNamespace(
            lab=lab,
            controller=controller,
            matrices={10: after_ten, 20: controller.matrix()},
            policy_reads=policy_reads,
            extra_reads=extra_reads,
            received=traffic.stop(),
            sent=traffic.sent(),
        )


def test_final_udp_totals_are_what_the_receivers_got(run):
    assert run.received == run.sent
    assert_final_totals(run.controller, run.received)


@pytest.mark.parametrize("epochs", [10, 20])
def test_a_steady_rate_is_within_five_percent_from_ten_epochs_on(run, epochs):
    for key, stream in STEADY.items():
        row = run.matrices[epochs][key]
        assert row["bytes_per_second"] == pytest.approx(stream.rate * stream.size, rel=0.05), key
        assert row["age_seconds"] < 2


def test_extra_reads_stay_under_a_tenth(run):
    assert run.policy_reads == pytest.approx(6 * 10, rel=0.2)
    # Bursts look like slow counters, so each of the three switches on their path is tried once,
    # with three reads. That may fall within these epochs, and does not come again.
    assert run.extra_reads < run.policy_reads / 10 + 3 * 3


def test_the_matrix_by_switch_and_the_metrics_agree_with_the_receivers(run):
    assert_final_totals(run.controller, run.received)
    switch_of = {
        address: dpid_text(host.switch)
        for host in run.lab.hosts.values()
        for address in (host.ipv4, host.ipv6)
    }

    def check():
        by_switch = run.controller.matrix(by="switch")
        for key in STEADY:
            src, dst = (switch_of[address] for address in key)
            truth = pytest.approx(run.received[key].bytes, rel=0.01)
            assert by_switch[src, dst]["bytes"] == truth
            assert run.controller.metric("traffic_bytes_total", src=src, dst=dst) == truth

    eventually(check, timeout=5)
    assert run.controller.text("/healthz")


def test_the_matrix_command_prints_a_table_csv_and_json(run):
    assert_final_totals(run.controller, run.received)

    def printed(*flags):
        command = [sys.executable, "-m", "ryu_flowsampler", "matrix", "--url", run.controller.url]
        return subprocess.check_output([*command, *flags], text=True)

    from_json = json.loads(printed("--format", "json"))["pairs"]
    from_csv = list(csv.DictReader(printed("--format", "csv").splitlines()))
    table = [line.split() for line in printed().splitlines()]
    for key, count in run.received.items():
        assert any(tuple(words[:2]) == key for words in table)
        for rows in (from_json, from_csv):
            (row,) = (row for row in rows if (row["src"], row["dst"]) == key)
            assert float(row["bytes"]) == pytest.approx(count.bytes, rel=0.01)


def count_arrivals(lab, host, source):
    """Have a host's own firewall count the IP packets from `source`; return how to read it."""
    chain = "chain c { type filter hook prerouting priority 0; ip saddr " + source + " counter; }"
    lab.run(["nft", "table ip truth { " + chain + "; }"], host)

    def read():
        rule = json.loads(lab.run("nft --json list table ip truth", host))["nftables"][-1]["rule"]
        counter = rule["expr"][-1]["counter"]
        return Count(counter["packets"], counter["bytes"] + 14 * counter["packets"])

    return read


def test_tcp_and_ping_work_and_are_measured(run):
    lab, payload = run.lab, bytes(500_000)
    there, back = pair(lab, "h2", "h7"), pair(lab, "h7", "h2")
    counters = {
        there: count_arrivals(lab, "h7", there[0]),
        back: count_arrivals(lab, "h2", back[0]),
    }
    with lab.socket("h7") as server, lab.socket("h2") as client, ThreadPoolExecutor() as pool:
        server.bind((there[1], 8000))
        server.listen()
        client.settimeout(20)
        client.connect((there[1], 8000))
        with server.accept()[0] as accepted:
            arriving = pool.submit(accepted.recv, len(payload), socket.MSG_WAITALL)
            client.sendall(payload)
            assert arriving.result(20) == payload

    truth = {}
    for addresses, size in ((pair(lab, "h8", "h3"), 98), (("fd00::8", "fd00::3"), 118)):
        assert " 10 received" in lab.run(f"ping -c 10 -i 0.05 {addresses[1]}", "h8")
        truth[addresses] = truth[addresses[::-1]] = Count(10, 10 * size)
    truth.update({key: read() for key, read in counters.items()})
    assert truth[there].bytes > len(payload)
    assert_final_totals(run.controller, truth)
