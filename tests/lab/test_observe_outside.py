"""Observe mode where the rules come from outside the process, and dumps are all that it has."""

import re

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import eventually, wait_for
from tests.support.labs import assert_final_totals, flow_of, pair, wait_for_arrivals
from tests.support.observed_labs import QUICK, assert_spread, rules_of

pytestmark = pytest.mark.lab
OBSERVE = {**QUICK, "mode": "observe"}

SLAVE = """
from ryu.base.app_manager import RyuApp
from ryu.controller import handler, ofp_event

class Slave(RyuApp):
    @handler.set_ev_cls(ofp_event.EventOFPSwitchFeatures, handler.CONFIG_DISPATCHER)
    def step_back(self, event):
        switch = event.msg.datapath
        role = switch.ofproto.OFPCR_ROLE_SLAVE
        switch.send_msg(switch.ofproto_parser.OFPRoleRequest(switch, role, 0))
"""


def test_rules_put_in_by_ovs_ofctl(make_lab):
    lab = make_lab(graphs.grid(2, 2))
    controller = lab.controller(settings=OBSERVE).wait_for_links()
    for host in lab.hosts.values():
        for other in set(lab.hosts.values()) - {host}:
            lab.run(f"ip neigh add {other.ipv4} lladdr {other.mac} dev {host.interface}", host.name)

    def add(switch, rule):
        lab.ofctl("add-flow", f"s{switch}", rule)

    def to(switch, neighbour):
        return f"output:{lab.port(f's{switch}', f's{neighbour}')}"

    # An IP pair, tagged between the edges and through two tables in the middle.
    tagged = "ip,nw_src=10.0.0.1,nw_dst=10.0.0.4"
    add(4, f"dl_vlan=7,{tagged},actions=pop_vlan,output:1")
    add(2, "dl_vlan=7,actions=goto_table:1")
    add(2, f"table=1,{tagged},actions=write_actions({to(2, 4)})")
    add(1, f"in_port=1,{tagged},actions=push_vlan:0x8100,set_field:4103->vlan_vid,{to(1, 2)}")
    # A 5-tuple that has a rule of its own at its first switch only.
    add(3, "ip,nw_dst=10.0.0.2/31,actions=output:1")
    add(4, f"udp,nw_src=10.0.0.4,nw_dst=10.0.0.3,tp_src=9,tp_dst=9,actions={to(4, 3)}")
    # A group, for anybody.
    lab.ofctl("add-group", "s2", f"group_id=1,type=indirect,bucket={to(2, 1)}")
    add(1, "ip,nw_dst=10.0.0.1,actions=output:1")
    add(2, "ip,nw_dst=10.0.0.1,actions=group:1")

    streams = [Stream("h1", "h4", 100, 1000), Stream("h4", "h3", 100, port=9), Stream("h2", "h1")]
    traffic, key = lab.traffic(streams), pair(lab, "h1", "h4")
    assert_spread(controller, key, [1, 2, 4])
    narrow = flow_of(controller, pair(lab, "h4", "h3"))
    assert (narrow["dst_port"], narrow["reads"][1:]) == (9, [0])

    add(3, f"dl_vlan=7,{tagged},actions={to(3, 4)}")
    add(1, f"in_port=1,{tagged},actions=push_vlan:0x8100,set_field:4103->vlan_vid,{to(1, 3)}")
    assert_spread(controller, key, [1, 3, 4])
    received = traffic.stop()
    grouped = received.pop(pair(lab, "h2", "h1"))
    assert_final_totals(controller, received)
    assert set(controller.matrix()) == set(received)

    def reported():
        rules = controller.get("/api/v1/unattributed")["rules"]
        found = {(int(rule["dpid"], 16), rule["reason"]) for rule in rules}
        assert found == {(1, "aggregate"), (2, "group"), (3, "aggregate")}
        # The group's packets count once, where they leave. Its own switch sends hosts only probes.
        assert controller.metric("unattributed_bytes_total", reason="aggregate") >= grouped.bytes
        assert controller.metric("unattributed_bytes_total", reason="group") < grouped.bytes / 10

    eventually(reported)
    assert [len(rules_of(lab, n)) for n in (1, 2, 3, 4)] == [3, 4, 3, 3]


def test_as_a_second_controller_and_as_a_slave(make_lab, tmp_path):
    lab = make_lab(graphs.line(4))
    # A dpid like a real switch's, which is not text.
    lab.run("ovs-vsctl set Bridge s2 other_config:datapath-id=0000fe80c3a90002")
    primary = lab.controller("ryu-manager --observe-links ryu.app.simple_switch_13")
    primary.wait_for_switches()
    second = lab.controller(settings=OBSERVE).wait_for_links()
    (tmp_path / "slave.py").write_text(SLAVE)
    slave = lab.controller(["ryu-manager", tmp_path / "slave.py", "ryu_flowsampler.app"], OBSERVE)
    wait_for(lambda: slave.get("/api/v1/status")["switches"] == 4, "the slave's switches")

    traffic = lab.traffic([Stream("h1", "h4", 100), Stream("h3", "h1", 100)])
    wait_for_arrivals(traffic, 700)
    assert_spread(second, pair(lab, "h1", "h4"), [1, 0xFE80C3A90002, 3, 4])
    received = traffic.stop()
    assert_final_totals(second, received)
    assert second.metric("link_failures_total") == 0
    assert all("cookie=0x0," in rule for n in lab.graph for rule in rules_of(lab, n))

    # It is sent no packets, so it has only MACs for names, and only what one rule has counted.
    src, dst = lab.hosts["h1"].mac, lab.hosts["h4"].mac

    def counted_once():
        rules = [r for n in lab.graph for r in rules_of(lab, n) if f"{src},dl_dst={dst}" in r]
        counts = [int(re.search(r"n_bytes=(\d+)", rule)[1]) for rule in rules]
        assert slave.matrix()[src, dst]["bytes"] in counts

    eventually(counted_once)
