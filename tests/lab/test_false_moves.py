"""A host's MAC at another port of Open vSwitch, judged by what the receiving sockets get."""

import re
import socket

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import wait_for
from tests.support.labs import assert_final_totals, pair, running_lab, wait_for_arrivals
from tests.support.media import router_solicitation

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def lab():
    """Each test spoils hosts of its own."""
    graph = graphs.line(3)
    for switch in graph:
        graph.nodes[switch]["hosts"] = 4
    with running_lab(graph) as lab:
        lab.add_segment(["s3"], ["h3c", "h3d"], "learning-access-point")
        lab.controller(settings={"idle_timeout": 2}).wait_for_links()
        yield lab


def moves(lab, host):
    events = lab.controllers[0].get("/api/v1/events?kind=host_moved")["events"]
    return sum(each["subject"] == lab.hosts[host].mac for each in events)


def assert_all_arrive_and_are_counted(lab, traffic):
    received = traffic.stop()
    assert received == traffic.sent()
    assert_final_totals(lab.controllers[0], received)


def test_a_hairpin_bridge_that_sends_mdns_back_takes_no_traffic(lab):
    lab.run("ip link add br0 up type bridge mcast_snooping 0", "h2")
    lab.run("ip link set h2-eth0 master br0", "h2")
    lab.run("bridge link set dev h2-eth0 hairpin on", "h2")
    try:
        mdns = lab.traffic([Stream("h1", "h3", 20, group="224.0.0.251", port=5353)])
        traffic = lab.traffic([Stream("h3", "h1", 200)])
        wait_for_arrivals(traffic, 800)
        assert moves(lab, "h1") == 0
        # Until the stream has a tree, the same frame again may be taken for a loop's.
        (heard,), (sent,) = mdns.stop().values(), mdns.sent().values()
        assert 0.9 * sent.packets <= heard.packets <= sent.packets
        assert_all_arrive_and_are_counted(lab, traffic)
    finally:
        lab.run("ip link delete br0", "h2")


def test_a_server_on_two_ports_stays_put_and_is_counted_once(lab):
    # This kernel may have no bonding driver. So h1b gets h1c's cable, and sends by each in turn.
    with lab.popen(["sh", "-c", "echo $$; exec sleep 60"], "h1b", stdout=-1) as inside:
        lab.run(f"ip link set h1c-eth0 netns {int(inside.stdout.readline())}", "h1c")
        inside.kill()
    lab.run(f"ip link set h1c-eth0 address {lab.hosts['h1b'].mac} up", "h1b")
    lab.run("sysctl -w net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.h1c-eth0.rp_filter=0", "h1b")
    lab.run(f"ip address add {lab.hosts['h1b'].ipv4}/32 dev h1c-eth0", "h1b")
    # An ARP reply on the second interface would not serve the first, as it does in a real bond.
    client = lab.hosts["h3b"]
    lab.run(f"ip neighbour replace {client.ipv4} lladdr {client.mac} dev h1b-eth0", "h1b")
    hook = 'type filter hook egress device "h1b-eth0" priority 0;'
    table = f"add table netdev bond; add chain netdev bond out {{ {hook} }}"
    lab.run(["nft", f"{table}; add rule netdev bond out numgen inc mod 2 0 fwd to h1c-eth0"], "h1b")
    before = lab.controllers[0].metric("ledger_messages_total", purpose="rules")
    traffic = lab.traffic([Stream("h1b", "h3b", 200), Stream("h3b", "h1b", 200)])
    wait_for_arrivals(traffic, 1000)
    assert moves(lab, "h1b") <= 1
    assert lab.controllers[0].metric("ledger_messages_total", purpose="rules") - before < 100
    counts = [lab.run(f"cat /sys/class/net/s1-eth{n}/statistics/rx_packets") for n in (2, 3)]
    assert min(map(int, counts)) > 400
    assert_all_arrive_and_are_counted(lab, traffic)


def test_isolated_stations_behind_a_bridge_that_learns_lose_nothing_from_outside(lab):
    traffic = lab.traffic([Stream("h2b", "h3c", 40), Stream("h2b", "h3d", 40)])
    wait_for_arrivals(traffic, 10)
    trying = lab.traffic([Stream("h3c", "h3d", 10)])
    wait_for_arrivals(traffic, 200)
    (through,) = trying.stop().values()
    received, sent = traffic.stop(), traffic.sent()
    # The bridge is misled for one round trip of each station's.
    assert all(sent[key].packets - received[key].packets <= 2 for key in sent)
    assert_final_totals(lab.controllers[0], received)
    counted = lab.controllers[0].matrix().get(pair(lab, "h3c", "h3d"), {"packets": 0})
    assert counted["packets"] <= through.packets + 1
    assert "leads to a bridge that learns" in lab.controllers[0].log


def test_a_local_port_with_a_hosts_mac_takes_none_of_its_traffic(lab):
    mac = lab.hosts["h1d"].mac
    lab.run(f"ovs-vsctl set Bridge s2 other-config:hwaddr={mac}")
    lab.run("ip link set s2 arp off up")
    traffic = lab.traffic([Stream("h3", "h1d", 100)])
    with lab.socket(None, socket.AF_PACKET, socket.SOCK_RAW) as local:
        local.bind(("s2", 0))
        for _ in range(20):
            wait_for_arrivals(traffic, 10)
            local.send(router_solicitation(bytes.fromhex(mac.replace(":", ""))))
    # The switch took them all in, although it drops those that follow the first few.
    assert int(re.search(r"rx pkts=(\d+)", lab.ofctl("dump-ports", "s2", "LOCAL"))[1]) >= 20
    assert moves(lab, "h1d") == 0
    assert_all_arrive_and_are_counted(lab, traffic)


def test_a_host_that_roams_from_a_port_that_stays_up_is_followed_by_its_answer(lab):
    old, new = lab.hosts["h2c"], lab.hosts["h2d"]
    wait_for_arrivals(traffic := lab.traffic([Stream("h1", "h2c", 100)]), 20)
    lab.run("ip address flush dev h2c-eth0", "h2c")
    lab.run(f"ip link set h2d-eth0 address {old.mac}", "h2d")
    lab.run(f"ip address add {old.ipv4}/8 dev h2d-eth0", "h2d")
    with lab.socket("h2d", socket.AF_PACKET, socket.SOCK_RAW) as capture:
        capture.bind((new.interface, 0x0800))
        capture.settimeout(5)
        with lab.socket("h2d", socket.AF_INET, socket.SOCK_DGRAM) as speaker:
            speaker.bind((old.ipv4, 0))
            speaker.sendto(b"here", (lab.hosts["h1"].ipv4, 9))
        while capture.recv(2000)[23] != socket.IPPROTO_UDP:
            pass
    traffic.stop()
    wait_for(lambda: moves(lab, "h2c") == 1, "one move")
