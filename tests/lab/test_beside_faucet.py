"""Observe mode as the second controller of switches that Faucet runs."""

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import eventually, wait_for
from tests.support.forwarders import Faucet
from tests.support.labs import assert_final_totals, pair, wait_for_arrivals
from tests.support.observed_labs import COUNTING, assert_spread, our_rules, wait_for_counting

pytestmark = pytest.mark.lab


def test_each_pair_through_a_reload_a_port_flap_an_acl_and_a_restart(make_lab, tmp_path):
    lab = make_lab(graphs.line(3))
    faucet = Faucet(lab, tmp_path)
    controller = lab.controller(settings=COUNTING).wait_for_links()
    wait_for_counting(lab)

    streams = [
        Stream("h1", "h3", 100),
        Stream("h3", "h2", 100, 900),
        Stream("h2", "h1", 100, ipv6=True),
    ]
    traffic = lab.traffic(streams)
    assert_spread(controller, pair(lab, "h1", "h3"), [1, 2, 3])
    faucet.reload(note="changed")
    wait_for_arrivals(traffic, 200)
    received = traffic.stop()
    assert received == traffic.sent()
    assert_final_totals(controller, received)
    assert set(controller.matrix()) == set(received)
    assert controller.get("/api/v1/status")["hosts"] == 3

    key = pair(lab, "h3", "h1")
    traffic = lab.traffic([Stream("h3", "h1", 100)])
    assert_spread(controller, key, [3, 2, 1])
    lab.set_link("s2", "s3", up=False)
    wait_for(lambda: traffic.sent()[key].packets > traffic.received()[key].packets + 100, "loss")
    lab.set_link("s2", "s3", up=True)
    wait_for_arrivals(traffic, 400)
    assert_final_totals(controller, traffic.stop())

    # What an ACL drops stays dropped, and is not delivered traffic.
    faucet.reload(blocked=lab.hosts["h2"].ipv4)
    wait_for(
        lambda: "nw_dst=10.0.0.2 actions=drop" in lab.ofctl("dump-flows", "s1", "table=0"),
        "the ACL",
    )
    wait_for_counting(lab)
    traffic = lab.traffic([Stream("h1", "h2", 100), Stream("h2", "h3", 100)])
    allowed = pair(lab, "h2", "h3")
    assert_spread(controller, allowed, [2, 3])

    # A restart deletes every rule. The last epoch and counter step before it are lost, and what
    # passes until the deletion is noticed: at most a dump interval.
    faucet.controller.stop()
    faucet.controller.start()
    wait_for(lambda: faucet.log.count("Cold start configuring DP") >= 6, "the restart", 60)
    wait_for_counting(lab)
    before = traffic.received()[allowed].packets
    wait_for(lambda: traffic.received()[allowed].packets > before + 400, "more traffic")
    received = traffic.stop()
    assert received.pop(pair(lab, "h1", "h2")).packets == 0
    assert_final_totals(controller, received, doubt=100 * (0.25 + 0.5 + COUNTING["dump_interval"]))
    counted = controller.matrix()[allowed]["packets"]
    print("after a restart:", counted, "of", received[allowed])
    # The reload makes Faucet flood this pair for a while, which must add nothing to it.
    assert counted <= 1.01 * received[allowed].packets
    assert pair(lab, "h1", "h2") not in controller.matrix()
    assert "unknown cookie" not in faucet.log

    assert controller.stop() == 0
    assert [our_rules(lab, switch) for switch in lab.graph] == [[], [], []]


@pytest.mark.parametrize("learned", ["before", "after"])
def test_without_counting_rules_it_says_what_it_cannot_attribute(make_lab, tmp_path, learned):
    # Switches report a host's frames only until Faucet has learned it, so only those can show its
    # address. With IPv6 the first may be a router solicitation, which comes at any time.
    lab = make_lab(graphs.line(3))
    h3 = lab.hosts["h3"]
    lab.run("sysctl -w net.ipv6.conf.all.disable_ipv6=1", "h3")
    faucet = Faucet(lab, tmp_path)

    def has_learned_both():
        lab.run(f"ping -c 1 -W 1 {h3.ipv4}", "h1", check=False)
        return all(
            f"dl_src={lab.hosts[host].mac}" in lab.ofctl("dump-flows", f"s{switch}")
            for switch in lab.graph
            for host in ("h1", "h3")
        )

    if learned == "before":
        wait_for(has_learned_both, "Faucet to learn the hosts")
    controller = lab.controller(settings={**COUNTING, "counting_rules": "off"}).wait_for_links()
    traffic = lab.traffic([Stream("h1", "h3", 200)])
    wait_for_arrivals(traffic, 1000)
    (received,) = traffic.stop().values()

    def says_so():
        status = controller.get("/api/v1/status")
        # The few packets that Faucet is sent while it learns a host are seen, and so have a pair.
        assert status["unattributed"]["share"] > 0.95
        # Faucet's rules count each packet with its tag, and the hosts' broadcasts besides.
        tagged = received.bytes + 4 * received.packets
        assert 0.99 * tagged <= status["unattributed"]["bytes"] < 1.05 * tagged
        assert "counting_rules = on" in status["unattributed"]["advice"]
        assert "% of the traffic is not in the matrix" in controller.log
        assert status["hosts"] >= 2
        rules = controller.get("/api/v1/unattributed")["rules"]
        assert (h3.mac if learned == "before" else h3.ipv4) in {rule["dst"] for rule in rules}

    eventually(says_so)
    assert all(row["partial"] for row in controller.matrix().values())
    assert our_rules(lab, 1) == []
    assert "unknown cookie" not in faucet.log
