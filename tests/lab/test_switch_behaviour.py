"""What real Open vSwitch can be made to do that a clean one does not."""

import re
import time

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import wait_for
from tests.support.labs import assert_final_totals, wait_for_arrivals

pytestmark = pytest.mark.lab


def our_rules(lab):
    return [
        rule
        for n in lab.graph
        for rule in re.findall("cookie=0xf5a3.*", lab.ofctl("dump-flows", f"s{n}"))
    ]


def test_a_table_that_is_emptied_under_traffic_is_repaired(make_lab):
    lab = make_lab(graphs.line(3))
    controller = lab.controller(settings={"idle_timeout": 2}).wait_for_links()
    traffic = lab.traffic([Stream("h1", "h3", 100)])
    for count, switch in enumerate(("s2", "s1", "s3"), 1):
        wait_for_arrivals(traffic, 250)
        lab.ofctl("del-flows", switch)
        wait_for(
            lambda n=count: controller.metric("faults_total", kind="table_emptied") == n,
            "a repair",
            10,
        )
    wait_for_arrivals(traffic, 100)
    (sent,), (received,) = traffic.sent().values(), traffic.stop().values()
    assert sent.packets - received.packets < 100
    assert controller.metric("link_failures_total") == 0


def test_rules_go_to_the_table_that_is_set_and_a_clean_stop_removes_them(make_lab):
    lab = make_lab(graphs.line(2))
    controller = lab.controller(settings={"table": 5, "on_stop": "clean", "idle_timeout": 2})
    controller.wait_for_links()
    lab.ofctl("add-flow", "s1", "cookie=7,priority=9,ip,nw_dst=192.0.2.1,actions=drop")
    traffic = lab.traffic([Stream("h1", "h2", 100)])
    wait_for_arrivals(traffic, 200)
    assert all("table=5" in rule or "goto_table:5" in rule for rule in our_rules(lab))
    assert_final_totals(controller, traffic.stop())
    assert controller.stop() == 0
    assert our_rules(lab) == []
    assert "192.0.2.1" in lab.ofctl("dump-flows", "s1")


def test_a_restart_beside_a_learning_switch_removes_the_rules_of_forward_mode(make_lab):
    lab = make_lab(graphs.line(2))
    first = lab.controller().wait_for_links()
    traffic = lab.traffic([Stream("h1", "h2", 100)])
    wait_for_arrivals(traffic, 50)
    first.stop()
    # Each switch also has three for the two hosts' ARP.
    assert len(our_rules(lab)) == 12 + 6
    lab.controller("ryu-manager ryu.app.simple_switch_13 ryu_flowsampler.app").wait_for_links()
    wait_for(lambda: not our_rules(lab), "our rules to go")
    wait_for_arrivals(traffic, 50)


def test_a_switch_that_is_dialled_keeps_one_connection_and_sends_packet_ins(make_lab):
    lab = make_lab(graphs.line(2))
    for n in lab.graph:
        lab.run(f"ovs-vsctl set-controller s{n} ptcp:{7000 + n}:127.0.0.1")
    command = "ryu-manager --ofp-switch-address-list 127.0.0.1:7001,127.0.0.1:7002"
    controller = lab.controller(f"{command} ryu_flowsampler.app", {"idle_timeout": 2}, switches=[])
    wait_for(lambda: "link found" in controller.log, "the link")
    traffic = lab.traffic([Stream("h1", "h2", 100)])
    wait_for_arrivals(traffic, 400)
    assert len(lab.run("ss -Htn state established dport = :7001").splitlines()) == 1
    assert_final_totals(controller, traffic.stop())
    lab.run("ovs-appctl bridge/reconnect s1")
    wait_for(lambda: controller.log.count("connected from") == 3, "a second call")


def test_rates_at_the_default_step_and_no_quirk(make_lab):
    lab = make_lab(graphs.line(4))
    controller = lab.controller().wait_for_links()
    hosts = list(lab.hosts)
    traffic = lab.traffic(Stream(a, b, 100) for a in hosts for b in hosts if a < b)
    bursts = lab.traffic([Stream("h4", "h1", 10, burst=40)])
    wait_for_arrivals(traffic, 1200)
    errors = []
    for _ in range(34):
        time.sleep(1)
        matrix = controller.matrix()
        errors += [abs(matrix[pair]["bytes_per_second"] / 20_000 - 1) for pair in traffic.sent()]
    print(f"{sum(e > 0.05 for e in errors)} of {len(errors)} over 5%; worst {max(errors):.1%}")
    assert sum(error > 0.05 for error in errors) <= len(errors) / 100
    assert bursts.stop() == bursts.sent()
    assert [row["quirks"] for row in controller.get("/api/v1/switches")["switches"]] == [{}] * 4
