"""Each kind of switch, found at run time with no setting."""

import itertools
from dataclasses import replace

import pytest

from fake_switch import wire
from fake_switch.frames import BROADCAST, arp
from fake_switch.profile import EXACT, PROFILES
from ryu_flowsampler.config.devices import Device
from tests.support.model_network import line, ring
from tests.support.pipeline import LearningSwitch, Observed, flow_mod, ofp
from tests.support.world import World

QUIRKS = {
    "counters-5-s": {"slow_counters"},
    "counters-20-s": {"slow_counters"},
    "counters-uneven": {"slow_counters"},
    "ignores-cookies": {"ignores_cookies"},
    "bofuss": {"ignores_cookies"},
    "ignores-all-filters": {"ignores_cookies", "ignores_matches"},
    "narrow-bytes": {"narrow_byte_counter"},
    "narrow-packets": {"narrow_packet_counter"},
    "bytes-only": {"no_packet_counter"},
    "packets-only": {"no_byte_counter"},
}


def network(name, length=3, **settings):
    profile = PROFILES[name]
    return World(line(length), step=0.5, profile=profile, table=profile.first_table, **settings)


def quirks(world):
    return [set(row["quirks"]) for row in world.rows("switches")]


@pytest.mark.parametrize("policy", ["second-order", "last-hop", "poll-all"])
@pytest.mark.parametrize("name", PROFILES)
def test_rates_loss_and_totals_are_right_on_every_kind_of_switch(name, policy, caplog):
    world, profile = network(name, policy=policy), PROFILES[name]
    world.add_host(4, 1).announce()
    streams = [world.stream(1, 3, 2000, size=200), world.stream(3, 2, 100, size=700)]
    streams += [world.stream(4, 3, 20), world.stream(2, 3, 40)]
    world.run(40 + (20 if profile.unevenness else 3) * profile.counter_seconds)
    for _ in range(20):
        world.run(1 + profile.counter_seconds / 10)
        for stream in streams:
            (row,) = world.rows("matrix", src=stream.src.ip, dst=stream.dst.ip)
            share = 0.1 if profile.counter_seconds else 0.05
            assert row["bytes_per_second"] == pytest.approx(stream.rate * stream.size, rel=share)
        assert not any(world.link_loss().values())
    if policy == "second-order":
        assert quirks(world)[2] == QUIRKS.get(name, set())
        for about in world.rows("switches")[2]["quirks"].values():
            assert about[:20] in caplog.text
    world.assert_final_totals()
    assert not any(world.link_loss().values())


@pytest.mark.parametrize("seconds", [5, 12, 20])
def test_slow_counters_are_timed_and_read_once_a_step(seconds):
    world = World(line(3), profile=replace(EXACT, counter_seconds=seconds), flow_key="5-tuple")
    for port in range(10):
        world.stream(1, 3, 40, port=port)
    for _ in range(5 * seconds):
        world.run(1)
        assert not any(world.link_loss().values())
    assert [row["counter_step_seconds"] for row in world.rows("switches")] == [
        pytest.approx(seconds, abs=0.2)
    ] * 3
    assert world.views.status()["max_age_seconds"] < world.views.status()["max_age_limit_seconds"]
    before = [switch.entries for switch in world.switches.values()]
    world.run(10 * seconds)
    for switch, entries in zip(world.switches.values(), before):
        # Each flow is read once a step at most, and the steps' times are checked three times.
        assert switch.entries - entries <= 10 * 10 + 3 * 6


@pytest.mark.parametrize("seconds", [2, 5])
@pytest.mark.parametrize("recovers", [True, False])
def test_a_switch_whose_counters_were_slow_for_a_while_is_read_in_each_epoch_again(
    seconds, recovers
):
    world = World(line(3), step=0.5, profile=replace(EXACT, counter_seconds=seconds))
    world.stream(1, 3, 100)
    world.run(30)
    assert quirks(world) == [{"slow_counters"}] * 3
    for switch in world.switches.values() if recovers else ():
        switch.profile = EXACT
    world.run(120)
    assert quirks(world) == [set() if recovers else {"slow_counters"}] * 3
    assert (world.rows("flows")[0]["interval_seconds"] == 1) == recovers
    assert world.rate(1, 3) == pytest.approx(20_000, rel=0.1)
    assert not any(world.link_loss().values())
    world.assert_final_totals()


def test_bursts_on_a_fast_switch_are_not_taken_for_slow_counters():
    world = World(line(3), step=0.5, idle_timeout=30)
    world.stream(1, 3, 10, burst=100)
    world.run(60)
    assert quirks(world) == [set()] * 3
    assert world.pair(1, 3)["age_seconds"] < 1.1
    assert 0 < sum(world.metric("reads_total", kind="extra")) <= 20


@pytest.mark.parametrize("name", ["counters-5-s", "counters-20-s"])
@pytest.mark.parametrize("first_burst", [1, 10])
def test_late_counters_are_not_taken_for_an_overcount(name, first_burst):
    world = network(name, length=1)
    world.add_host(2, 1).announce()
    world.hosts[1].send_to(world.hosts[2], first_burst)
    world.run(1)
    world.hosts[1].send_to(world.hosts[2], 50)
    world.assert_final_totals()


def test_slow_counters_are_found_beside_another_app():
    world = Observed(line(2), LearningSwitch(), profile=PROFILES["counters-5-s"], idle_timeout=30)
    world.stream(1, 2, 100)
    world.run(45)
    assert quirks(world) == [{"slow_counters"}] * 2
    assert world.rate(1, 2) == pytest.approx(20_000, rel=0.1)
    assert not any(world.link_loss().values())


def entries_a_second(world, seconds=10):
    before = [switch.entries for switch in world.switches.values()]
    world.run(seconds)
    return [(switch.entries - b) / seconds for switch, b in zip(world.switches.values(), before)]


@pytest.mark.parametrize("name", ["ignores-cookies", "ignores-all-filters"])
def test_a_switch_that_ignores_cookies_keeps_its_budget_and_costs_no_more_than_poll_all(name):
    loads = {}
    for policy in ("second-order", "poll-all"):
        world = network(name, policy=policy, flow_key="5-tuple", devices={2: Device(budget=5)})
        for port in range(60):
            world.stream(1, 3, 2, port=port)
        world.run(30)
        loads[policy] = entries_a_second(world)
        assert world.views.status()["max_age_seconds"] < 1.1
        world.assert_final_totals()
    assert loads["second-order"][1] <= 5
    assert all(ours <= theirs for ours, theirs in zip(*loads.values()))


def test_a_switch_that_installs_slowly_is_sent_each_rule_once():
    world = network("slow-installs", flow_key="5-tuple", idle_timeout=30)
    before, most_unread = [each.flow_mods for each in world.switches.values()], [0]
    for port in range(664):
        world.stream(1, 3, 1, port=port)

    def watch():
        unread = wire.split(world.switches[2].unread)[0]
        most_unread[0] = max(most_unread[0], sum(each[1] == wire.FLOW_MOD for each in unread))

    world.run(20, watch)
    sent = [each.flow_mods - b for each, b in zip(world.switches.values(), before)]
    assert sent == [664 + len(world.resolution_rules(dpid)) for dpid in world.switches]
    assert 0 < most_unread[0] <= 64
    assert quirks(world) == [{"slow_installs"}] * 3
    world.streams.clear()
    world.run(10)
    world.assert_final_totals()


@pytest.mark.parametrize("settings", [{}, {"max_age": 30}, {"devices": {2: Device(budget=0)}}])
@pytest.mark.parametrize("announced", [True, False])
@pytest.mark.parametrize("dpid", [1, 2, 3])
def test_an_emptied_table_is_repaired_within_ten_seconds(dpid, announced, settings):
    world = World(line(3), idle_timeout=30, **settings)
    world.stream(1, 3, 20, size=1000)
    world.run(70)
    if announced:
        world.switches[dpid].obey(flow_mod({}, command=ofp.OFPFC_DELETE, table_id=ofp.OFPTT_ALL))
    else:
        world.switches[dpid].wipe()
    world.run(1 if announced else 9)
    before = world.packets["10.0.0.1", "10.0.0.3"]
    world.run(1)
    assert world.packets["10.0.0.1", "10.0.0.3"] == before + 20
    # A switch that may not be read gets its rules again unasked, so nothing is known to count.
    assert world.faults("table_emptied") == (announced or "devices" not in settings or dpid != 2)
    assert world.metric("link_failures_total") == [0]


@pytest.mark.parametrize("first", range(1, 6))
def test_a_deletion_whose_messages_come_apart_is_one_repair_and_the_next_is_another(first):
    world = World(line(3), idle_timeout=30)
    world.stream(1, 3, 20)
    world.run(10)
    switch = world.switches[2]
    for count in (1, 2):
        switch.obey(flow_mod({}, command=ofp.OFPFC_DELETE, table_id=ofp.OFPTT_ALL))
        switch.outgoing, late = switch.outgoing[:first], switch.outgoing[first:]
        assert late
        world.run(0.1)
        switch.outgoing += late
        world.run(2)
        assert world.faults("table_emptied") == count


@pytest.mark.parametrize("read_between", [True, False])
@pytest.mark.parametrize("dpid", [1, 2, 3])
def test_a_reset_counter_that_has_passed_its_old_value_is_noticed(dpid, read_between):
    world = World(line(3), idle_timeout=8)
    world.hosts[1].send_to(world.hosts[3])
    world.run(1)
    world.hosts[1].send_to(world.hosts[3], 600)
    world.run(5)
    (rule,) = world.flow_rules(dpid)
    rule.packets, rule.bytes, rule.born = 0, 0, world.now
    world.hosts[1].send_to(world.hosts[3], 700)
    if read_between:
        world.run(5)
        assert world.pair(1, 3)["packets"] == 1301
    world.assert_final_totals()
    assert not any(world.link_loss().values())


def test_a_reset_on_a_path_of_one_switch_is_noticed_from_the_pace():
    # The hole is filled from the rate, which longer steps would put off by more than 2%.
    world = World([], epoch=5, idle_timeout=10, step=0.1)
    world.add_host(2, 1).announce()
    stream = world.stream(1, 2, 20)
    world.run(9.6)
    stream.rate = 100
    world.run(10)
    (rule,) = world.flow_rules(1)
    world.run(0.5)
    rule.packets, rule.bytes, rule.born = 0, 0, world.now
    world.run(20)
    assert world.faults("counter_reset") == 1
    world.assert_final_totals(0.02)


@pytest.mark.parametrize("loss", [0, 0.2])
def test_merged_segments_are_no_loss(loss):
    world = World(line(3))
    world.wires[2, 3].merges, world.wires[1, 2].loss = 5, loss
    world.stream(1, 3, 1000, size=1514)
    world.run(40)
    assert not world.link_loss()[2, 3]
    assert world.link_loss()[1, 2] == pytest.approx(loss, abs=0.03)
    assert quirks(world) == [set(), set(), {"merges_segments"}]
    world.assert_final_totals()
    assert not world.link_loss()[2, 3]


def test_rules_that_table_0_refuses_are_named_with_the_remedy(caplog):
    world = World(line(2), profile=PROFILES["table-100"])
    assert "refused a rule in table 0 (FLOW_MOD_FAILED, BAD_TABLE_ID): set `table`" in caplog.text
    assert quirks(world) == [{"rule_refused"}] * 2


def test_table_0_is_led_to_our_table_and_a_change_of_table_leaves_nothing_behind():
    world = World(line(2), table=7)
    world.stream(1, 2, 20)
    for table in (7, 9, 0):
        world.settings = replace(world.settings, table=table)
        world.start_controller()
        world.run(2)
        before = world.packets["10.0.0.1", "10.0.0.2"]
        world.run(1)
        assert world.packets["10.0.0.1", "10.0.0.2"] == before + 20
        assert (
            sorted(rule.table for rule in world.switches[1].tables)
            == [0] * bool(table) + [table] * 9
        )


def test_a_switch_that_takes_one_action_gets_a_packet_out_for_each_port():
    world = network("one-action", length=2)
    for number in (3, 4):
        world.add_host(number, 2)
    world.run(0.1)
    for attempt in range(2):
        frame = arp(1, world.hosts[1].mac, BROADCAST, "10.0.0.1", f"10.9.9.{attempt}")
        world.hosts[1].send(frame)
        world.run(0.5)
    assert [host.got[frame] for host in world.hosts.values()] == [0, 1, 1, 1]
    assert quirks(world) == [set(), {"one_action"}]


def test_a_refused_packet_out_is_named(caplog):
    world = World(line(2), profile=replace(EXACT, packet_out_actions=0))
    assert "refused a packet-out (BAD_ACTION, TOO_MANY)" in caplog.text
    assert world.faults("message_refused") > 0


@pytest.mark.parametrize("beside_an_app", [True, False])
def test_observe_mode_removes_what_forward_mode_left(beside_an_app):
    world = World(line(3), idle_timeout=30)
    world.stream(1, 3, 20)
    world.run(2)
    world.switches[2].obey(flow_mod({"eth_type": 0x1234}, priority=5, cookie=77))
    world.mode, world.shared = "observe", beside_an_app
    world.start_controller()
    world.run(1 if beside_an_app else 6)
    rules = itertools.chain(*(switch.tables for switch in world.switches.values()))
    # Only the rule that returns its own probes is ours.
    assert {rule.cookie for rule in rules} == {77, 0xF5A3 << 48 | 0xB5}


@pytest.mark.parametrize("drift", [0.4995, 0.502, 0.51])
@pytest.mark.parametrize("policy", ["second-order", "last-hop"])
def test_under_one_rate_in_a_hundred_is_5_percent_off_at_open_vswitchs_own_step(policy, drift):
    # One process steps all its bridges together, a little out of time with our epochs.
    world = World(line(4), step=1e9, policy=policy)
    world.stream(1, 4, 100)
    step, errors = world.steps_together(world.now, drift), []
    world.run(12, step)
    for _ in range(200):
        world.run(1, step)
        errors.append(abs(world.rate(1, 4) / 20_000 - 1))
    assert sum(error > 0.05 for error in errors) <= 1


def test_switches_that_all_call_their_local_port_tap_go_by_their_dpids():
    world = network("bofuss")
    assert [row["name"] for row in world.rows("switches")] == [f"{n:016x}" for n in (1, 2, 3)]


@pytest.mark.parametrize("change", ["link", "host", "source"])
@pytest.mark.parametrize("name", ["lagopus", "bofuss"])
def test_a_failed_link_and_a_moved_host_are_followed_on_other_switches(name, change):
    world = World(ring(4), profile=PROFILES[name], idle_timeout=30)
    world.stream(1, 2, 50)
    world.run(12)
    if change == "link":
        world.set_link(1, 2, False)
    else:
        host = world.hosts[2 if change == "host" else 1]
        world.plug(host, 3)
        host.announce()
    world.run(10)
    before = world.packets.copy()
    world.run(2)
    assert list((world.packets - before).values()) == [100]
    # Where a deleted rule reports no count, what it forwarded since its last reading is lost.
    world.assert_final_totals(0.05 if name == "lagopus" else 0.01)
