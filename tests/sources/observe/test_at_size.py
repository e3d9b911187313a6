"""Another controller's rules are read in bulk while they stay as they were, however many."""

import pytest

from fake_switch import wire
from ryu_flowsampler.rules.mirror import Mirror
from ryu_flowsampler.sources.observe import counting, observer, tracing
from tests.support.model_network import line
from tests.support.pipeline import Observed, ofp, out

DIAMOND = [(1, 2), (2, 4), (1, 3), (3, 4)]
BOTH_WAYS = pytest.mark.parametrize("cookie", [0, 7], ids=["by-match", "by-cookie"])


def steady(cookie, **settings):
    """One flow by way of switch 2, in tables that are too large to dump for it."""

    def before(world):
        for number in range(20):
            for dpid in world.switches:
                world.rule(dpid, {"eth_type": 0x0800, "ipv4_dst": f"11.0.0.{number}"})
        for via in (3, 2):
            world.route([1, via, 4], world.ips(1, 4), cookie=cookie, flags=ofp.OFPFF_SEND_FLOW_REM)
        world.stream(1, 4, 100)

    world = Observed(DIAMOND, before=before, **{"dump_interval": 10, **settings})
    world.run(21)
    assert world.path(1, 4) == [1, 2, 4]
    return world


@BOTH_WAYS
def test_an_unchanged_rule_is_read_without_the_mirror(cookie, monkeypatch):
    world, taken = steady(cookie), []
    take_reply = Mirror.take_reply

    def spy(self, switch, entries, *times):
        taken.append(len(entries))
        return take_reply(self, switch, entries, *times)

    monkeypatch.setattr(Mirror, "take_reply", spy)
    reads = sum(world.flow(1, 4)["reads"])
    world.run(10)
    assert sum(world.flow(1, 4)["reads"]) >= reads + 10
    assert len(taken) == 4, "each switch's dump, and nothing else"
    assert world.rate(1, 4) == pytest.approx(20_000, rel=0.03)
    world.assert_totals()


@BOTH_WAYS
def test_the_ledger_counts_each_request_in_bulk(cookie):
    world, seen = steady(cookie), []
    for port in range(1, 9):
        match = world.ips(1, 4, ip_proto=17, udp_src=port)
        world.route([1, 2, 4], match, cookie=cookie and 100 + port, priority=20, outside=True)
        world.stream(1, 4, 20, port=port)
    world.run(25)
    before = sum(world.metric("ledger_messages_total"))
    world.tap = lambda _, data, to_switch: seen.extend(wire.split(data)[0])
    world.run(5)
    assert sum(world.metric("ledger_messages_total")) - before == len(seen) > 40


@BOTH_WAYS
def test_a_read_shows_a_changed_action_before_any_dump(cookie):
    world = steady(cookie)
    world.monitor._poller.table_reads._dump_is_due = lambda *_: False
    world.rule(1, world.ips(1, 4), [out(world.port(1, 3))], outside=True, command=ofp.OFPFC_MODIFY)
    world.run(8)
    assert world.path(1, 4) == [1, 3, 4]


@BOTH_WAYS
def test_a_last_rule_that_is_replaced_from_outside_keeps_its_pairs_total(cookie):
    world = steady(cookie, policy="last-hop")
    streams, world.streams[:] = world.streams[:], []
    world.run(2)
    world.route([4], world.ips(1, 4), cookie=cookie, outside=True, flags=ofp.OFPFF_RESET_COUNTS)
    world.streams += streams
    world.run(15)
    world.assert_totals()


def test_many_flows_that_end_at_once_keep_their_totals_and_their_edges(monkeypatch):
    # These stand for the thousands of rules that a large network has.
    monkeypatch.setattr(tracing, "BACKLOG", 20)
    monkeypatch.setattr(observer, "BACKLOG", 20)
    monkeypatch.setattr(tracing.Tracer.run, "__defaults__", (2,))
    monkeypatch.setattr(counting, "STARTS_A_TICK", 2)

    def before(world):
        for port in range(1, 41):
            match = world.ips(1, 5, ip_proto=17, udp_src=port)
            world.route([1, 2, 3, 4, 5], match, in_ports=True, flags=ofp.OFPFF_SEND_FLOW_REM)
            world.stream(1, 5, 10 + port, port=port)

    world = Observed(line(5), before=before, dump_interval=2)
    world.run(25)
    assert len(world.rows("flows", limit=None)) == 40
    world.streams.clear()
    world.run(0.15)
    for switch in world.switches.values():
        for rule in switch.flow_rules():
            switch.remove(rule, wire.REMOVED_IDLE)
        world.run(0.4)
    world.assert_totals()
    assert [(int(e["src"], 16), int(e["dst"], 16)) for e in world.rows("matrix", by="switch")] == [
        (1, 5)
    ]
    assert world.unattributed_bytes() == {}


@BOTH_WAYS
def test_a_reply_that_a_dump_has_overtaken_is_not_taken_for_a_reset(cookie):
    world = steady(cookie)
    monitor, flow = world.monitor, world.flow(1, 4)["id"]
    for _ in range(6):
        # Replies in bulk wait to be decoded together, while a dump is taken as it comes.
        monitor._run_epoch(world.now)
        world.exchange()
        world.advance(0.3)
        for switch in monitor.network.switches.values():
            monitor._poller.table_reads._dump(switch, world.now, extra=True)
        world.exchange()
        monitor.observer.tick(world.now)
        world.run(0.7)
    assert world.flow(1, 4)["id"] == flow
    world.assert_totals()
