"""What switches get wrong, and the matrix that stays right through it."""

import struct

import pytest

from fake_switch.switch import FakeSwitch
from fake_switch.wire import is_flow_stats_reply, message
from tests.support.model_network import line, ring
from tests.support.world import World

RATE = 20_000


@pytest.fixture
def world():
    world = World(line(3))
    world.stream(1, 3, 100)
    world.run(12)
    return world


def assert_steady(world, seconds=15, src=1, dst=3):
    """The rate neither spikes nor sags at any time."""
    rates = []
    world.run(seconds, lambda: rates.append(world.rate(src, dst)))
    assert rates == pytest.approx([RATE] * len(rates), rel=0.05)


def on_stats(change):
    return lambda data: change(data) if is_flow_stats_reply(data) else [data]


@pytest.mark.parametrize("dpid", [1, 2, 3])
def test_a_counter_that_falls_is_a_reset(world, dpid):
    (rule,) = world.flow_rules(dpid)
    rule.packets = rule.bytes = 0
    assert_steady(world)
    assert world.faults("counter_reset") == 1
    world.assert_final_totals()


def test_a_reset_on_a_path_of_one_switch():
    world = World([])
    world.add_host(2, 1).announce()
    world.stream(1, 2, 100)
    world.run(12.3)
    (rule,) = world.flow_rules(1)
    rule.packets = rule.bytes = 0
    assert_steady(world, dst=2)
    world.assert_final_totals(0.01)


@pytest.mark.parametrize("dpid", [1, 2, 3])
def test_a_counter_of_all_ones_sends_reads_elsewhere(world, dpid):
    switch = world.switches[dpid]
    switch.counts, before = False, switch.requests
    assert_steady(world, 30)
    assert switch.requests == before + 1
    world.assert_final_totals()


@pytest.mark.parametrize("dpid", [1, 2, 3])
def test_a_rule_added_over_itself_restarts_only_its_duration(world, dpid):
    (rule,) = world.flow_rules(dpid)
    rule.born = world.now
    assert_steady(world)
    world.assert_final_totals()


def test_replies_that_come_twice(world):
    for switch in world.switches.values():
        switch.tamper = on_stats(lambda data: [data, data])
    assert_steady(world)
    world.assert_final_totals()


@pytest.mark.parametrize("delay", [0.4, 2.5, 8])
def test_replies_that_come_late(world, delay):
    held, switch = [], world.switches[2]
    switch.tamper = on_stats(lambda data: held.append((world.now + delay, data)) or [])
    rates = []

    def release():
        while held and held[0][0] <= world.now:
            switch.outgoing.append(held.pop(0)[1])
        rates.append(world.rate(1, 3))

    world.run(30, release)
    assert rates == pytest.approx([RATE] * len(rates), rel=0.05)
    world.assert_final_totals()


def test_replies_in_many_parts_and_interleaved():
    world = World(line(3), flow_key="5-tuple")
    for port in range(5):
        world.stream(1, 3, 20, port=port)
    for switch in world.switches.values():
        tails = []

        def in_parts(data, tails=tails):
            xid, more = int.from_bytes(data[4:8], "big"), struct.pack("!HH4x", 1, 1)
            tails.append(message(19, xid, struct.pack("!HH4x", 1, 0)))
            return [message(19, xid, more), message(19, xid, more + data[16:])]

        switch.tamper, switch.tails = on_stats(in_parts), tails

    def finish():
        for switch in world.switches.values():
            switch.outgoing += reversed(switch.tails)
            switch.tails.clear()

    world.run(20, finish)
    assert world.rate(1, 3) == pytest.approx(RATE, rel=0.05)
    assert {flow["id"] for flow in world.rows("flows")} == {1, 2, 3, 4, 5}
    assert world.faults("unanswered_read") == 0
    world.assert_final_totals()


@pytest.mark.parametrize("dpid", [1, 2, 3])
@pytest.mark.parametrize("fault", ["read_error", "unanswered_read"])
def test_replies_that_are_errors_or_never_come(world, fault, dpid):
    def error(data):
        return [data[:1] + b"\1\0\x0c" + data[4:8] + struct.pack("!HH", 1, 2)]

    switch = world.switches[dpid]
    switch.tamper = on_stats(error if fault == "read_error" else lambda data: [])
    assert_steady(world, 20)
    assert world.faults(fault) > 0
    assert world.pair(1, 3)["age_seconds"] < 2.1
    switch.tamper, before = None, world.rows("flows")[0]["reads"][dpid - 1]
    assert_steady(world)
    assert world.rows("flows")[0]["reads"][dpid - 1] > before
    world.assert_final_totals()


def test_a_switch_cannot_answer_for_another(world):
    def redirect(data):
        world.switches[1].outgoing.append(data[:56] + struct.pack("!Q", 10**12) + data[64:])
        return [data]

    world.switches[2].tamper = on_stats(redirect)
    assert_steady(world)
    assert world.faults("stray_reply") > 0


def test_a_stalled_switch_keeps_its_links_and_its_flows_are_read_elsewhere(world):
    world.switches[2].stalled = True
    assert_steady(world, 25)
    assert [row["responsive"] for row in world.rows("switches")] == [True, False, True]
    assert len(world.rows("links")) == 4
    world.switches[2].stalled = False
    assert_steady(world, 5)
    assert all(row["responsive"] for row in world.rows("switches"))
    world.assert_final_totals()


@pytest.mark.parametrize("silent", [[3], [1], [1, 2, 3]])
def test_lost_flow_removed_messages(world, silent):
    for dpid in silent:
        world.switches[dpid].tamper = lambda data: [] if data[1] == 11 else [data]
    world.assert_final_totals()
    world.run(5)
    assert world.faults("missing_rule") == len(silent)


@pytest.mark.parametrize("dpid", [1, 2, 3])
def test_a_connection_drops_in_mid_reply_and_returns_with_its_table_intact(world, dpid):
    switch = world.switches[dpid]

    def cut_short(data):
        switch.connected = False
        return [data[:50]]

    switch.tamper = on_stats(cut_short)
    while not world.channels[switch].partial:
        world.run(0.05)
    world.disconnect(dpid)
    switch.tamper = None
    assert_steady(world, 6)
    world.connect(dpid)
    assert_steady(world)
    assert [flow["id"] for flow in world.rows("flows")] == [1]
    world.assert_final_totals()


@pytest.mark.parametrize("dpid", [1, 2, 3])
def test_a_switch_reboots_and_returns_empty(world, dpid):
    world.disconnect(dpid)
    world.switches[dpid].wipe()
    world.run(2)
    world.connect(dpid)
    world.run(12)
    assert world.rate(1, 3) == pytest.approx(RATE, rel=0.05)
    world.assert_final_totals(0.01)


@pytest.mark.parametrize("alive", [True, False])
def test_a_flow_ends_while_its_last_switch_is_away(world, alive):
    world.disconnect(3)
    if not alive:
        world.switches[3].wipe()
    world.run(5)
    world.streams.clear()
    world.run(10)
    world.connect(3)
    world.assert_final_totals(0.01)


def test_a_failed_switch_is_routed_round_and_cleaned_when_it_returns():
    world = World(ring(5))
    world.stream(1, 3, 100)
    world.run(12)
    world.disconnect(2)
    assert_steady(world, 2)
    assert world.path(1, 3) == [1, 5, 4, 3]
    world.connect(2)
    assert_steady(world)
    assert world.path(1, 3) == [1, 2, 3]
    world.assert_final_totals()


@pytest.mark.parametrize("rebooted", [False, True])
def test_a_switch_reconnects_before_its_old_connection_has_closed(world, rebooted):
    switch = world.switches[3]
    old = world.channels.pop(switch)
    switch.connected = False
    if rebooted:
        switch.wipe()
    world.run(1)
    world.connect(3)
    world.run(15)
    assert old.closed
    assert world.faults("duplicate_dpid") == 0
    assert world.rate(1, 3) == pytest.approx(RATE, rel=0.05)
    # When a silent last switch lost its table is known only to within the time between two of its
    # messages. It is read every third epoch, and is sent no echoes meanwhile.
    doubt = 3 * RATE / world.bytes["10.0.0.1", "10.0.0.3"]
    world.assert_final_totals(doubt if rebooted else 0)


def test_a_second_switch_with_the_same_dpid_is_logged_and_ignored(world, caplog):
    twin = FakeSwitch(2, world)
    world.connect(2, twin)
    assert_steady(world)
    assert caplog.text.count("two switches have the dpid 0000000000000002") == 1
    assert twin.flow_mods == twin.requests == 0


@pytest.mark.parametrize("dpid", [1, 2, 3])
def test_with_a_full_table_the_controller_carries_and_counts_the_flow(dpid):
    world = World(line(3))
    switch = world.switches[dpid]
    switch.capacity = len(switch.tables)
    world.stream(1, 3, 100)
    world.run(20)
    assert world.faults("table_full") in (4, 5)
    assert world.rate(1, 3) == pytest.approx(RATE, rel=0.05)
    switch.capacity = None
    world.run(10)
    assert world.path(1, 3) == [1, 2, 3]
    assert world.packets["10.0.0.1", "10.0.0.3"] == 3000
    world.assert_final_totals()
