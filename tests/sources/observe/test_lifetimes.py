"""Totals over the lives of other apps' rules: made, idle, expired, replaced, found and lost."""

import gc

import pytest

from fake_switch.frames import udp
from fake_switch.profile import EXACT
from ryu_flowsampler.rules.tables import Rule
from ryu_flowsampler.sources.observe.tracing import Trace
from tests.support.model_network import line
from tests.support.pipeline import LearningSwitch, Observed, mac, ofp, out

NOTICE = ofp.OFPFF_SEND_FLOW_REM


@pytest.mark.parametrize("outside", [False, True], ids=["in-process", "second-controller"])
def test_beside_a_learning_switch_even_single_packets_are_counted(outside):
    world = Observed(line(4), LearningSwitch(outside=outside), profile=EXACT)
    world.stream(1, 4, 100)
    world.stream(4, 2, 100, burst=10)
    world.hosts[3].send_to(world.hosts[1], 1)
    world.hosts[2].send_to(world.hosts[3], 5)
    world.run(20)
    assert world.path(1, 4) == [1, 2, 3, 4]
    assert min(world.flow(1, 4)["reads"]) >= 3
    assert world.rate(1, 4) == pytest.approx(20_000, rel=0.05)
    world.assert_totals()
    assert world.own_flow_mods == []


def test_a_still_flow_is_read_no_more_and_is_counted_once_when_it_returns():
    world = Observed(line(3), LearningSwitch(), dump_interval=10)
    stream = world.stream(1, 3, 100)
    for _ in range(3):
        stream.rate = 100
        world.run(14)
        assert world.rate(1, 3) <= 21_000
        assert world.flow(1, 3)
        stream.rate = 0
        world.run(7)
        assert world.rows("flows") == []
        assert world.pair(1, 3)["bytes"] == sum(world.bytes.values())
        before = [len(switch.reads) for switch in world.switches.values()]
        world.run(20)
        for switch, count in zip(world.switches.values(), before):
            assert [read.kind for read in switch.reads[count:]] == ["table", "table"]
    # Wholly between two dumps.
    world.hosts[1].send_to(world.hosts[3], 7)
    world.assert_totals()
    assert world.metric("traffic_bytes_total") == [sum(world.bytes.values())]


def test_rules_from_before_the_controller_make_no_spike():
    def before(world):
        world.route([1, 2, 3], world.ips(1, 3), outside=True)
        world.hosts[1].send_to(world.hosts[3], 1_000_000)
        world.advance(100)

    world = Observed(line(3), before=before)
    world.stream(1, 3, 100)
    rates = []
    world.run(15, lambda: rates.extend(row["bytes_per_second"] for row in world.rows("matrix")))
    assert max(rates) < 23_000
    assert rates[-1] == pytest.approx(20_000, rel=0.05)
    world.assert_totals()
    assert world.metric("traffic_packets_total") == [1500]


def test_a_restart_under_an_app_that_adds_its_rules_again():
    # What the rules held at the restart is known only to a step, which must be under 1%.
    world = Observed(line(3), step=0.1)
    world.route([1, 2, 3], world.ips(1, 3))
    world.stream(1, 3, 100)
    world.run(50)
    world.kill_controller()
    world.run(1)
    world.start_controller()
    world.route([1, 2, 3], world.ips(1, 3))
    rates = []
    world.run(15, lambda: rates.extend(row["bytes_per_second"] for row in world.rows("matrix")))
    assert max(rates) < 23_000
    world.assert_totals()
    assert world.metric("traffic_packets_total")[0] == pytest.approx(1500, rel=0.01)


@pytest.mark.parametrize("flags", [0, NOTICE], ids=["silent", "notice"])
@pytest.mark.parametrize("idle", [2, 5])
def test_rules_that_expire_when_idle_and_are_made_again(idle, flags):
    world = Observed(line(4), LearningSwitch(idle_timeout=idle, flags=flags), dump_interval=30)
    for pause in (idle + 0.3, idle + 1.3, idle + 8, 1, idle + 0.6):
        # Equal bursts, so that a new rule's count is never lower than the old one's.
        world.hosts[1].send_to(world.hosts[4], 1)
        world.run(0.2)
        world.hosts[1].send_to(world.hosts[4], 20)
        world.run(pause)
    world.run(idle + 3)
    world.assert_final_totals()


def test_the_total_is_exact_under_loss_although_the_rules_expire_silently():
    world = Observed(line(8), dump_interval=30)
    world.route(list(range(1, 9)), world.ips(1, 8), idle_timeout=4)
    world.wires[7, 8].loss = 0.3
    world.stream(1, 8, 100)
    world.run(5.5)
    world.streams.clear()
    world.run(15)
    world.assert_final_totals()


@pytest.mark.parametrize(("flags", "most_missed"), [(0, 0.3), (NOTICE, 0)])
def test_a_hard_timeout_without_notice_misses_only_the_last_moment(flags, most_missed):
    # Each of the five expiries loses the last moment and a step of the counters.
    world = Observed(line(3), LearningSwitch(hard_timeout=5, flags=flags), step=0.1)
    world.stream(1, 3, 100)
    world.run(29)
    world.streams.clear()
    world.run(15)
    missed = sum(world.packets.values()) - world.pair(1, 3)["packets"]
    assert 0 <= missed <= 5 * 100 * most_missed


@pytest.mark.parametrize("how", ["delete", "reset"])
def test_a_rule_is_read_just_before_an_app_ends_it(how):
    world = Observed(line(3), epoch=10, step=0.01)
    world.route([1, 2, 3], world.ips(1, 3))
    world.stream(1, 3, 100)
    for _ in range(3):
        world.run(3)
        world.advance(0)
        for switch in world.switches.values():
            switch.step()
        for dpid in (1, 2, 3) if how == "delete" else ():
            world.delete(dpid, {"eth_type": 0x0800})
        world.route([1, 2, 3], world.ips(1, 3), flags=ofp.OFPFF_RESET_COUNTS)
        world.exchange()
    world.streams.clear()
    world.run(60)
    assert world.pair(1, 3)["bytes"] == sum(world.bytes.values())


def test_a_rule_added_over_itself_keeps_counting():
    world = Observed(line(3))
    world.stream(1, 3, 100)
    for cookie in range(1, 8):
        world.route([1, 2, 3], world.ips(1, 3), cookie=cookie // 2, outside=cookie > 4)
        world.run(4)
    assert world.rate(1, 3) == pytest.approx(20_000, rel=0.05)
    world.assert_totals()


def test_a_switch_that_reboots_loses_at_most_its_unread_tail():
    world = Observed(line(3), app := LearningSwitch())
    world.stream(1, 3, 100)
    world.run(50)
    world.disconnect(3)
    world.switches[3].wipe()
    world.run(1)
    world.connect(3)
    app.start(world)
    world.run(50)
    assert world.rate(1, 3) == pytest.approx(20_000, rel=0.05)
    world.assert_totals(0.01)


def test_a_host_that_moves_is_counted_once_and_at_each_edge():
    world = Observed(line(4), LearningSwitch())
    world.stream(1, 4, 100)
    world.run(10)
    world.plug(world.hosts[1], 2)
    world.run(10)
    assert world.path(1, 4) == [2, 3, 4]
    world.assert_totals()
    by_edge = {int(row["src"], 16): row["packets"] for row in world.rows("matrix", by="switch")}
    assert by_edge == pytest.approx({1: 1000, 2: 1000}, abs=110)


def test_rules_without_a_source_belong_to_a_pair_only_while_nobody_else_can_use_them():
    world = Observed(line(4), LearningSwitch(by_source=False))
    world.stream(1, 4, 100)
    world.run(20)
    alone = world.flow(1, 4)["reads"]
    assert min(alone) > 0
    world.stream(3, 4, 50)
    world.run(15)
    assert world.path(1, 4) == [1, 2, 3, 4]
    assert world.flow(1, 4)["reads"][3] == world.flow(3, 4)["reads"][1] == 0
    assert world.rate(1, 4) == pytest.approx(20_000, rel=0.05)
    assert world.rate(3, 4) == pytest.approx(10_000, rel=0.05)
    world.assert_totals()
    assert world.reasons() == {(4, "shared")}
    assert world.unattributed_bytes() == {}


@pytest.mark.parametrize("by_source", [True, False])
def test_an_app_that_keeps_flushing_its_rules_has_nothing_counted_twice(by_source):
    world = Observed(line(4), LearningSwitch(by_source), step=0.01, profile=EXACT)
    for src in (1, 3):
        world.stream(src, 4, 100)
    for turn in range(12):
        world.run(1.5)
        for dpid in ((4,), (2, 3, 4), (1, 4))[turn % 3]:
            world.delete(dpid, {"eth_dst": mac(world.hosts[4])})
        world.exchange()
    world.assert_totals()


def test_packets_flooded_onto_shared_rules_are_counted_though_those_are_soon_flushed():
    app = LearningSwitch(by_source=False)
    world = Observed(line(4), app, step=0.01)
    # The first two switches never learn where the destination is, so no rule is a pair's own.
    for dpid in (1, 2):
        del app.ports[dpid, mac(world.hosts[4])]
    for src in (1, 2):
        world.stream(src, 4, 100)
    for _ in range(5):
        world.run(2)
        world.delete(4, {"eth_dst": mac(world.hosts[4])})
        world.exchange()
    world.assert_totals()


def test_a_still_flow_loses_nothing_when_its_later_rules_become_shared():
    world = Observed(line(4), LearningSwitch(by_source=False), dump_interval=20)
    for seconds, src in ((0.5, 1), (12, 1), (12, 1), (0.1, 1), (12, 3), (30, 1)):
        world.hosts[src].send_to(world.hosts[4], 100)
        world.run(seconds)
    world.assert_totals()


def test_a_port_with_two_hosts_is_not_taken_for_one_of_them():
    world = Observed(line(2), LearningSwitch(by_source=False))
    first, dst = world.hosts[1], world.hosts[2]
    first.send_to(dst, 1)
    world.run(1)
    first.send_to(dst, 99)
    world.run(2)
    second = b"\2\0\0\0\0\x63"
    first.send(udp(second, b"\xff" * 6, "10.0.0.99", "10.0.0.255"))
    world.run(3)
    first.send(udp(second, dst.mac, "10.0.0.99", dst.ip), 500)
    world.run(15)
    assert [row["packets"] for row in world.rows("matrix")] == [100]
    assert world.reasons() == {(1, "aggregate"), (2, "aggregate")}


def test_a_pair_first_named_by_mac_takes_its_total_to_its_addresses():
    world = Observed(line(2))
    for dpid in (1, 2):
        world.rule(dpid, {"eth_type": 0x0806}, [out(ofp.OFPP_CONTROLLER, 0xFFFF)], priority=50)
    world.route([1, 2], world.macs(1, 2))
    world.stream(1, 2, 100)
    world.run(5)
    (row,) = world.rows("matrix")
    assert (row["src"], row["dst"]) == (mac(world.hosts[1]), mac(world.hosts[2]))
    for host in world.hosts.values():
        host.announce()
        world.run(2)
    assert world.rate(1, 2) == pytest.approx(20_000, rel=0.05)
    world.assert_totals()
    assert len(world.rows("matrix")) == 1


def test_a_slave_that_can_find_no_link_counts_each_flow_once():
    def before(world):
        world.route([1, 2, 3], world.ips(1, 3), outside=True)
        for switch in world.switches.values():
            switch.slave = True

    world = Observed(line(3), before=before)
    world.stream(1, 3, 100)
    world.run(25)
    assert world.rows("links") == []
    assert world.rate(1, 3) == pytest.approx(20_000, rel=0.05)
    assert {reason for _, reason in world.reasons()} == {"untraced"}
    world.streams[0].rate = 0
    world.run(20)
    world.streams[0].rate = 100
    world.run(20)
    world.assert_totals(0.001)
    assert world.faults("rule_refused") == 3


def test_a_rule_that_comes_and_goes_between_dumps_is_reported():
    world = Observed(line(2), dump_interval=600)
    world.run(120)
    world.route([1, 2], world.ips(1, 2), in_ports=True, idle_timeout=1, flags=NOTICE, outside=True)
    world.hosts[1].send_to(world.hosts[2], 10)
    world.run(3)
    assert world.unattributed_bytes() == {"unseen": 2000}


@pytest.mark.parametrize("cap", ["max_flows", "max_rules"])
def test_past_a_cap_traffic_is_counted_once_there_is_room(cap):
    world = Observed(line(2), **{cap: {"max_flows": 1, "max_rules": 4}[cap]})
    world.route([1, 2], world.ips(1, 2))
    world.route([2, 1], world.ips(2, 1))
    first, _ = world.stream(1, 2, 100), world.stream(2, 1, 50)
    world.run(10)
    assert len(world.rows("flows")) == 1
    assert world.metric("cap_hits_total", cap=cap)[0] > 0
    first.rate = 0
    world.run(3)
    for dpid in (1, 2):
        world.delete(dpid, world.ips(1, 2))
    world.run(10)
    world.assert_totals()


def test_nothing_is_kept_of_departed_rules_and_switches():
    def alive():
        gc.collect()
        return sum(isinstance(each, (Rule, Trace)) for each in gc.get_objects())

    before = alive()
    world = Observed(line(3), retention=20)
    for port in range(1, 41):
        match = world.ips(1, 3, ip_proto=17, udp_src=port)
        world.route([1, 2, 3], match, cookie=port, idle_timeout=2, flags=port % 2)
        world.exchange()
        world.hosts[1].send_to(world.hosts[3], 3, port=port)
        world.run(0.25)
    world.run(8)
    assert world.pair(1, 3)["packets"] == 120
    world.route([1, 2, 3], world.ips(1, 3))
    world.stream(1, 3, 10)
    world.run(3)
    for dpid in (1, 2, 3):
        world.disconnect(dpid)
    world.run(60)
    assert world.rows("switches") == world.rows("flows") == []
    assert alive() == before
