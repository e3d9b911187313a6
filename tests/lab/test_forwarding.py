"""The controller as a network's only forwarding."""

import socket
import time
from pathlib import Path
from subprocess import PIPE, STDOUT

import networkx as nx
import pytest

import mininet_topos
from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import wait_for
from tests.support.labs import (
    assert_final_totals,
    flow_of,
    pair,
    running_lab,
    switch_numbers,
    wait_for_arrivals,
)

pytestmark = pytest.mark.lab

PROJECT = Path(mininet_topos.__file__).parents[1]


@pytest.fixture(scope="module")
def lab():
    """A grid, on which h9 is kept silent."""
    with running_lab(graphs.grid(3, 3)) as lab:
        lab.run("ip -6 address flush dev h9-eth0", "h9")
        lab.run("sysctl -w net.ipv6.conf.all.disable_ipv6=1", "h9")
        lab.controller(settings={"idle_timeout": 2}).wait_for_links()
        yield lab


def packets_sent(lab, host=None):
    rows = [line.split() for line in lab.run("cat /proc/net/dev", host).splitlines()]
    return sum(int(row[10]) for row in rows if "-eth" in row[0])


def test_a_broadcast_reaches_each_host_once_and_makes_no_storm(lab):
    listeners = [lab.socket(f"h{n}", socket.AF_INET, socket.SOCK_DGRAM) for n in range(2, 10)]
    for listener in listeners:
        listener.bind(("", 7000))
        listener.settimeout(10)
    before = packets_sent(lab)
    with lab.socket("h1", socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        for number in range(5):
            sender.sendto(bytes([number]), ("10.255.255.255", 7000))
    for listener in listeners:
        assert sorted(listener.recv(9)[0] for _ in range(5)) == list(range(5))
    time.sleep(1)  # long enough for a loop to go round hundreds of times
    for listener in listeners:
        with listener, pytest.raises(BlockingIOError):
            listener.setblocking(False)
            listener.recv(9)
    assert packets_sent(lab) - before < 400  # the 40 copies, and link probes


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_neighbours_are_resolved_to_their_own_mac(lab, family):
    for name in ("h2", "h6", "h8"):
        address = getattr(lab.hosts[name], family)
        assert " 1 received" in lab.run(f"ping -c 1 -W 5 {address}", "h1")
        assert lab.hosts[name].mac in lab.run(f"ip neighbour show {address}", "h1")


def test_flows_take_shortest_paths(lab):
    ends = [(3, 7), (7, 2), (4, 6), (8, 5)]
    traffic = lab.traffic(Stream(f"h{a}", f"h{b}") for a, b in ends)
    wait_for_arrivals(traffic, 5)
    for a, b in ends:
        key = pair(lab, f"h{a}", f"h{b}")
        path = switch_numbers(flow_of(lab.controllers[0], key)["path"])
        assert path in nx.all_shortest_paths(lab.graph, a, b)
        rule = f"ip,nw_src={key[0]},nw_dst={key[1]}"
        holders = [n for n in lab.graph if "cookie" in lab.ofctl("dump-flows", f"s{n}", rule)]
        assert holders == sorted(path)
    traffic.stop()


def test_a_host_gets_an_address_by_dhcp_and_is_measured_under_it(lab, tmp_path):
    lab.popen(
        "dnsmasq --no-daemon --conf-file=/dev/null --port=0 --no-ping --leasefile-ro "
        "--dhcp-range=10.9.0.50,10.9.0.50,255.0.0.0",
        "h1",
    )
    script = tmp_path / "bound"
    script.write_text('#!/bin/sh\n[ "$1" != bound ] || ip address add "$ip/8" dev "$interface"\n')
    script.chmod(0o755)
    lab.run("ip -4 address flush dev h3-eth0", "h3")
    try:
        lab.run(f"busybox udhcpc -i h3-eth0 -f -q -n -t 10 -T 1 -s {script}", "h3")
        traffic = lab.traffic([Stream("h4", "h3", 100, dst_address="10.9.0.50")])
        wait_for_arrivals(traffic, 50)
        assert_final_totals(lab.controllers[0], traffic.stop())
    finally:
        lab.run("ip address add 10.0.0.3/8 dev h3-eth0", "h3")


def test_a_host_with_static_arp_that_never_spoke_is_reached(lab):
    for host, other in (("h1", "h9"), ("h9", "h1")):
        known = lab.hosts[other]
        lab.run(f"ip neighbour replace {known.ipv4} lladdr {known.mac} dev {host}-eth0", host)
    assert lab.controllers[0].get("/api/v1/switches")["switches"][8]["hosts"] == 0
    traffic = lab.traffic([Stream("h1", "h9", rate=50, count=100)])
    wait_for(lambda: traffic.finished, "the stream to end")
    received = traffic.stop()
    assert received == traffic.sent()
    assert_final_totals(lab.controllers[0], received)


def test_a_host_that_will_not_even_answer_arp_is_reached(make_lab):
    lab = make_lab(graphs.grid(2, 2))
    lab.run("sysctl -w net.ipv6.conf.all.disable_ipv6=1", "h4")
    lab.run("ip link set h4-eth0 arp off", "h4")
    lab.run(f"ip neighbour add 10.0.0.4 lladdr {lab.hosts['h4'].mac} dev h1-eth0", "h1")
    controller = lab.controller().wait_for_links()
    before = packets_sent(lab, "h4")
    traffic = lab.traffic([Stream("h1", "h4", rate=50, count=50)])
    wait_for(lambda: traffic.finished, "the stream to end")
    wait_for(lambda: traffic.received() == traffic.sent(), "each packet to arrive once")
    assert packets_sent(lab, "h4") == before
    wait_for(lambda: controller.metric("faults_total", kind="unlocated_packet"), "it to say so")


def test_five_tuple_flows_are_told_apart_and_summed_by_pair(make_lab):
    lab = make_lab(graphs.grid(2, 2))
    controller = lab.controller(settings={"flow_key": "5-tuple", "idle_timeout": 4})
    controller.wait_for_links()
    counts = {(False, 5001): 100, (False, 5002): 40, (True, 5001): 70, (True, 5003): 10}
    traffic = lab.traffic(
        Stream("h1", "h4", rate=count / 2, count=count, port=port, ipv6=ipv6)
        for (ipv6, port), count in counts.items()
    )
    wait_for(lambda: traffic.finished, "the streams to end")
    flows = controller.get("/api/v1/flows")["flows"]
    assert {(":" in flow["src"], flow["dst_port"]) for flow in flows} == set(counts)
    assert {(flow["protocol"], flow["src_port"] - flow["dst_port"]) for flow in flows} == {(17, 0)}
    assert_final_totals(controller, traffic.stop())


# On an exception mn deletes files in /tmp, so it gets its own, with the project still in sight.
PRIVATE_TMP = (
    'mount -t tmpfs tmpfs /tmp && mkdir -p "$PWD" && mount -c --bind . "$PWD" && exec "$@"'
)


def test_debians_own_mn_builds_a_topology_from_the_custom_file(make_lab):
    bare = nx.Graph()
    bare.add_node(999, hosts=0)
    lab = make_lab(bare)
    controller = lab.controller()

    def mn(topo):
        command = ["unshare", "--mount", "sh", "-c", PRIVATE_TMP, "sh", "/usr/bin/mn"]
        command += ["--custom", "mininet_topos/topos.py", "--topo", topo]
        command += ["--switch", "ovs,datapath=user", "--controller", "remote,port=6653"]
        pipes = {"stdin": PIPE, "stdout": PIPE, "stderr": STDOUT, "text": True}
        return lab.popen(command, cwd=PROJECT, env={"HOME": "/tmp"}, **pipes)

    refused = mn("grid,2,0").communicate(timeout=60)[0]
    assert "columns must be a whole number" in refused
    assert "Removing" not in refused

    network = mn("grid,2,columns=3")
    controller.wait_for_links()
    wait_for(lambda: controller.get("/api/v1/status")["links"] == 14, "the grid's links", 60)
    assert "0% dropped (30/30 received)" in network.communicate("pingall\nexit\n", timeout=60)[0]
    wait_for(lambda: len(controller.matrix()) == 30, "every pair to be in the matrix")
