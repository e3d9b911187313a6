"""Paths and totals, through each kind of rule. The truth is what the model's hosts received."""

import pytest

from fake_switch.frames import udp
from tests.support.model_network import line, ring
from tests.support.pipeline import DATAPATH, Observed, encoded, mac, ofp, out, parser

DIAMOND = [(1, 2), (2, 4), (1, 3), (3, 4)]
BY_WHOM = pytest.mark.parametrize("outside", [False, True], ids=["flow-mods", "dumps"])


def five_tuple(world, port):
    return world.ips(1, 4, ip_proto=17, udp_src=port, udp_dst=5000)


@BY_WHOM
@pytest.mark.parametrize("in_ports", [False, True])
@pytest.mark.parametrize("kind", ["mac", "ip", "5-tuple"])
def test_a_flow_is_traced_and_read_all_along_its_path(kind, in_ports, outside):
    world = Observed(line(4))
    match = {"mac": world.macs(1, 4), "ip": world.ips(1, 4), "5-tuple": five_tuple(world, 4000)}
    world.route([1, 2, 3, 4], match[kind], in_ports, outside=outside)
    world.stream(1, 4, 100)
    world.run(30)
    (flow,) = world.rows("flows")
    assert [int(dpid, 16) for dpid in flow["path"]] == [1, 2, 3, 4]
    assert min(flow["reads"]) >= 3
    assert flow["bytes_per_second"] == pytest.approx(20_000, rel=0.05)
    assert (flow["protocol"], flow["dst_port"]) == (
        (17, 5000) if kind == "5-tuple" else (None, None)
    )
    # No packet of theirs has reached the controller, so only rules can name the hosts.
    hosts = world.hosts[1], world.hosts[4]
    assert (flow["src"], flow["dst"]) == tuple(mac(h) if kind == "mac" else h.ip for h in hosts)
    world.streams.clear()
    world.run(15)
    (pair,) = world.rows("matrix")
    assert (pair["flows"], pair["bytes"]) == (0, sum(world.bytes.values()))
    assert world.rows("unattributed") == []
    assert world.link_loss()[2, 3] == 0


@BY_WHOM
def test_the_rule_of_highest_priority_decides_the_path(outside):
    world = Observed(DIAMOND)
    world.route([1, 2, 4], world.ips(1, 4), outside=outside)
    world.route([1, 3, 4], five_tuple(world, 7), priority=20, outside=outside)
    world.stream(1, 4, 100)
    world.stream(1, 4, 30, port=7)
    world.run(20)
    flows = {flow["src_port"]: flow for flow in world.rows("flows")}
    assert [int(flows[port]["path"][1], 16) for port in (None, 7)] == [2, 3]
    assert flows[7]["bytes_per_second"] == pytest.approx(6000, rel=0.05)
    assert world.rate(1, 4) == pytest.approx(26_000, rel=0.05)
    world.assert_totals()


@BY_WHOM
@pytest.mark.parametrize("narrow_at", [1, 2, 3])
def test_a_narrower_rule_at_one_switch_is_not_counted_again(narrow_at, outside):
    world = Observed(line(4))
    world.route([1, 2, 3, 4], world.ips(1, 4), outside=outside)
    actions = [out(world.port(narrow_at, narrow_at + 1))]
    world.rule(narrow_at, five_tuple(world, 7), actions, priority=20, outside=outside)
    world.stream(1, 4, 100)
    world.stream(1, 4, 50, port=7)
    world.run(25)
    assert world.flow(1, 4)["reads"][narrow_at - 1] <= outside
    assert world.rate(1, 4) == pytest.approx(30_000, rel=0.05)
    world.assert_totals()


def test_a_vlan_tag_is_followed_from_push_to_pop():
    world = Observed(line(3))
    push = [parser.OFPActionPushVlan(0x8100), parser.OFPActionSetField(vlan_vid=0x100A)]
    world.rule(1, world.ips(1, 3, vlan_vid=0), [*push, out(world.port(1, 2))])
    world.rule(2, world.ips(1, 3, vlan_vid=0x100A), [out(world.port(2, 3))])
    world.rule(2, world.ips(1, 3, vlan_vid=0x1014), [], priority=20)
    world.rule(3, world.ips(1, 3, vlan_vid=0x100A), [parser.OFPActionPopVlan(), out(1)])
    world.exchange()
    world.stream(1, 3, 100, size=1000)
    world.run(10)
    assert world.path(1, 3) == [1, 2, 3]
    assert min(world.flow(1, 3)["reads"]) > 0
    world.assert_totals(0.005)
    assert world.pair(1, 3)["packets"] == 1000


def test_one_pair_on_two_vlans_is_two_flows():
    world = Observed(DIAMOND)
    src, dst = world.hosts[1], world.hosts[4]
    for vlan, via in ((10, 2), (20, 3)):
        world.route([1, via, 4], world.ips(1, 4, vlan_vid=0x1000 | vlan))
    world.run(0.1)
    frame = udp(src.mac, dst.mac, src.ip, dst.ip)
    for vlan in (10, 20):
        src.send(frame[:12] + bytes([0x81, 0, 0, vlan]) + frame[12:], vlan)
    world.run(2)
    found = {int(flow["path"][1], 16): flow["packets"] for flow in world.rows("flows")}
    assert found == {2: 10, 3: 20}


@BY_WHOM
def test_several_tables_with_metadata_and_an_action_set(outside):
    world = Observed(line(3))
    for dpid in (1, 2, 3):
        mark = [parser.OFPInstructionWriteMetadata(7, 0xFF)]
        world.rule(dpid, {"eth_type": 0x0800}, more=mark, goto=1, outside=outside)
        onward = [out(world.port(dpid, dpid + 1 if dpid < 3 else None))]
        world.rule(
            dpid, world.ips(1, 3, metadata=7), write=onward, goto=2, table_id=1, outside=outside
        )
        world.rule(dpid, world.ips(1, 3, metadata=8), priority=20, table_id=1, outside=outside)
        world.rule(dpid, {}, priority=0, table_id=2, outside=outside)
    world.stream(1, 3, 100)
    world.run(20)
    assert world.path(1, 3) == [1, 2, 3]
    assert min(world.flow(1, 3)["reads"]) >= 3
    world.assert_totals()
    assert world.reasons() == set()


def test_a_router_that_rewrites_macs_is_followed():
    world = Observed(line(3))
    world.route([1, 2, 3], world.ips(1, 3))
    world.rule(2, world.ips(1, 3), [parser.OFPActionSetField(eth_src="02:aa:00:00:00:01"), out(3)])
    world.stream(1, 3, 100)
    world.run(10)
    assert min(world.flow(1, 3)["reads"]) > 0
    world.assert_totals()


@BY_WHOM
@pytest.mark.parametrize("in_ports", [False, True])
def test_a_reroute_is_followed_and_stale_rules_count_nothing(in_ports, outside):
    # A last rule that is used again is set against the others only to within a step.
    world = Observed(DIAMOND, step=0.1 if in_ports and outside else 0.5)
    world.stream(1, 4, 100)
    for via in (2, 3, 2):
        world.route([1, via, 4], world.ips(1, 4), in_ports, outside=outside)
        world.run(22 if outside else 6)
        assert world.path(1, 4) == [1, via, 4]
        assert min(world.flow(1, 4)["reads"]) > 0
        assert world.rate(1, 4) == pytest.approx(20_000, rel=0.1)
    world.assert_totals()


def test_a_reroute_by_a_rule_of_higher_priority():
    world = Observed(DIAMOND)
    world.route([1, 2, 4], world.ips(1, 4))
    world.stream(1, 4, 100)
    world.run(5)
    world.route([1, 3, 4], world.ips(1, 4), priority=20)
    world.run(3)
    assert world.path(1, 4) == [1, 3, 4]
    world.assert_totals()


def test_a_reroute_by_modify():
    world = Observed(DIAMOND)
    world.route([1, 2, 4], world.ips(1, 4))
    world.stream(1, 4, 100)
    world.run(5)
    world.rule(3, world.ips(1, 4), [out(world.port(3, 4))])
    world.run(1)
    assert world.path(1, 4) == [1, 2, 4]
    world.rule(1, {"eth_type": 0x0800}, [out(world.port(1, 3))], command=ofp.OFPFC_MODIFY)
    world.run(0.2)
    assert world.path(1, 4) == [1, 3, 4]
    world.assert_totals()


def test_traffic_that_a_later_switch_drops_is_not_delivered():
    world = Observed(line(3))
    world.route([1, 2, 3], world.ips(1, 3))
    world.stream(1, 3, 100)
    world.run(5)
    world.rule(2, {"eth_type": 0x0800}, priority=99)
    world.run(15)
    assert world.rate(1, 3) == 0
    world.rule(2, {"eth_type": 0x0800}, priority=99, command=ofp.OFPFC_DELETE_STRICT)
    world.run(15)
    assert world.rate(1, 3) == pytest.approx(20_000, rel=0.05)
    world.assert_totals()


def test_a_lossy_link_shows_and_the_total_is_what_arrived():
    world = Observed(line(4))
    world.route([1, 2, 3, 4], world.macs(1, 4, eth_type=0x0800) | world.ips(1, 4))
    world.wires[2, 3].loss = 0.3
    world.stream(1, 4, 500)
    world.run(40)
    assert world.link_loss()[2, 3] == pytest.approx(0.3, abs=0.03)
    assert world.rate(1, 4) == pytest.approx(70_000, rel=0.05)
    world.assert_totals()


def test_rules_in_a_circle_make_no_flow():
    world = Observed(ring(3))
    for dpid in (1, 2, 3):
        world.rule(dpid, world.ips(1, 3), [out(world.port(dpid, dpid % 3 + 1))])
    world.run(3)
    assert world.rows("flows") == []


@BY_WHOM
@pytest.mark.parametrize("lump", [{}, {"ipv4_src": ("10.0.0.0", "255.255.255.0")}])
def test_a_lump_is_reported_and_flows_are_read_where_they_have_rules(lump, outside):
    # A lump is counted from its first dump, which longer steps would leave out of date.
    world = Observed(line(4), step=0.1)
    world.route([2, 3, 4], {"eth_type": 0x0800, "ipv4_dst": "10.0.0.4", **lump}, outside=outside)
    world.rule(1, world.ips(1, 4), [out(world.port(1, 2))], outside=outside)
    world.stream(1, 4, 100)
    world.stream(2, 4, 50)
    world.run(20)
    flow = world.flow(1, 4)
    assert world.path(1, 4) == [1, 2, 3, 4]
    assert flow["reads"][0] > 10
    assert flow["reads"][1:] == [0, 0, 0]
    world.streams.clear()
    world.run(15)
    (pair,) = world.rows("matrix")
    assert pair["bytes"] == world.bytes["10.0.0.1", "10.0.0.4"]
    assert world.reasons() == {(2, "aggregate"), (3, "aggregate"), (4, "aggregate")}
    assert "ipv4_dst=10.0.0.4" in world.rows("unattributed")[0]["match"]
    # Once, although three rules have counted it.
    assert world.unattributed_bytes() == {"aggregate": sum(world.bytes.values())}


@BY_WHOM
@pytest.mark.parametrize("reason", ["group", "flood", "rewrite"])
def test_a_flow_is_counted_once_across_a_hop_that_cannot_be_followed(reason, outside):
    # A flow that goes over to another last rule can be off by a step, here 0.3%.
    world = Observed(line(4), step=0.1)
    world.route([1, 2, 3, 4], world.ips(1, 4), outside=outside)
    onward = [out(world.port(2, 3))]
    bucket = parser.OFPBucket(actions=onward)
    group = parser.OFPGroupMod(DATAPATH, ofp.OFPGC_ADD, ofp.OFPGT_INDIRECT, 1, [bucket])
    world.switches[2].obey(encoded(group))
    actions = {
        "group": [parser.OFPActionGroup(1)],
        "flood": [out(ofp.OFPP_FLOOD)],
        "rewrite": [parser.OFPActionPopPbb(), *onward],
    }
    world.rule(2, world.ips(1, 4), actions[reason], outside=outside)
    world.stream(1, 4, 100)
    world.run(30)
    assert world.path(1, 4) == [3, 4]
    assert world.rate(1, 4) == pytest.approx(20_000, rel=0.05)
    assert world.reasons() == {(2, reason)}
    world.assert_totals(0.005 if outside else 0)


def test_an_address_that_is_translated_is_counted_once():
    world = Observed(line(3))
    world.route([2, 3], world.ips(1, 3))
    translate = parser.OFPActionSetField(ipv4_dst="10.0.0.3")
    world.rule(1, world.ips(1, 3, ipv4_dst="10.9.9.9"), [translate, out(2)])
    src, dst = world.hosts[1], world.hosts[3]
    world.run(0.1)
    src.send(udp(src.mac, dst.mac, src.ip, "10.9.9.9"), 50)
    world.run(12)
    assert world.packets == {(src.ip, dst.ip): 50}
    found = {(row["src"], row["dst"]): row["packets"] for row in world.rows("matrix")}
    assert found == {(src.ip, "10.9.9.9"): 50}
    assert world.reasons() == {(2, "shared"), (3, "shared")}
