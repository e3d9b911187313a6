"""Two controllers share one network, and a real Prometheus joins their matrices.

1 - 2 - 3 - 4      west has 1, 2, 5 and 6; east has 3, 4, 7 and 8.
|   |   |   |      The two border links close a loop through both domains.
5 - 6 - 7 - 8
"""

import socket
from types import SimpleNamespace

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import eventually, wait_for
from tests.support.labs import running_lab, wait_epochs, wait_for_arrivals
from tests.support.prometheus import Prometheus, by_edge_switch

pytestmark = pytest.mark.lab

PARTS = {"west": [1, 2, 5, 6], "east": [3, 4, 7, 8]}


def borders(controller):
    found = controller.get("/api/v1/links")["borders"]
    return {(int(each["dpid"], 16), each["port"], each["domain"]) for each in found}


@pytest.fixture(scope="module")
def site():
    with running_lab(graphs.grid(2, 4)) as lab:
        shared = {"domain_key": "a-shared-secret", "epoch": 0.5, "idle_timeout": 3}
        west, east = (
            lab.controller(settings={"domain": name, **shared}, switches=switches)
            for name, switches in PARTS.items()
        )
        west.wait_for_links()
        east.wait_for_links()
        wait_for(lambda: len(borders(west)) == len(borders(east)) == 2, "the borders")
        yield SimpleNamespace(lab=lab, west=west, east=east)


def test_each_controller_finds_the_ports_that_lead_to_the_other(site):
    def ports(peer, *links):
        return {(a, site.lab.port(f"s{a}", f"s{b}"), peer) for a, b in links}

    assert borders(site.west) == ports("east", (2, 3), (6, 7))
    assert borders(site.east) == ports("west", (3, 2), (7, 6))


@pytest.mark.parametrize("sender", ["h1", "h7"])
def test_a_broadcast_reaches_each_host_of_both_domains_once(site, sender):
    def open_socket(host):
        return site.lab.socket(host, socket.AF_INET, socket.SOCK_DGRAM)

    listeners = {host: open_socket(host) for host in site.lab.hosts if host != sender}
    for listener in listeners.values():
        listener.bind(("", 9999))
        listener.settimeout(10)
    with open_socket(sender) as source:
        source.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        interface = site.lab.hosts[sender].interface.encode()
        source.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface)
        source.sendto(b"first", ("255.255.255.255", 9999))
        wait_epochs(site.west, 2)
        source.sendto(b"second", ("255.255.255.255", 9999))
    for host, listener in listeners.items():
        with listener:
            assert [listener.recv(99), listener.recv(99)] == [b"first", b"second"], host


def test_the_joined_matrix_counts_a_crossing_flow_once_from_its_true_source(site, tmp_path):
    prometheus = Prometheus(site.lab, tmp_path)
    streams = [
        Stream("h1", "h8", rate=1, size=500),
        Stream("h5", "h8", rate=1, size=200, ipv6=True),
        Stream("h4", "h5", rate=1, size=900),
        Stream("h1", "h6", rate=1, size=300),
        Stream("h3", "h8", rate=1, size=700),
    ]
    traffic = site.lab.traffic(streams)

    def last_minute(unit):
        return prometheus.query(f"60 * src_dst:flowsampler_traffic_{unit}:rate1m", "src", "dst")

    # A rate misses what came before a series' first scrape, so a trickle goes first.
    wait_for(lambda: len(last_minute("bytes")) >= len(streams), "each pair's series")
    # West now hands over more than east delivers, which shows where a flow is counted.
    site.lab.set_loss("s2", "s3", 0.2)
    site.lab.set_loss("s6", "s7", 0.2)
    for stream in streams:
        stream.rate = 80
    wait_for_arrivals(traffic, 500)
    truth = by_edge_switch(traffic.stop())
    crossing = (f"{1:016x}", f"{8:016x}")
    assert truth[crossing]["packets"] < 0.9 * by_edge_switch(traffic.sent())[crossing]["packets"]

    def check():
        assert prometheus.query("sum(flowsampler_active_flows)") == {(): 0}
        for unit in ("bytes", "packets"):
            expected = {pair: count[unit] for pair, count in truth.items()}
            assert last_minute(unit) == pytest.approx(expected, rel=0.05)

    eventually(check)
