"""A switch's picks take few requests, and each request returns just the rules that were picked."""

import pytest

from fake_switch import wire
from ryu_flowsampler.config.devices import Device
from ryu_flowsampler.openflow import cookies
from ryu_flowsampler.policies.registry import POLICY_NAMES
from tests.support.model_network import line
from tests.support.world import World


def busy(flows, length=3, rate=2, **settings):
    world = World(line(length), flow_key="5-tuple", **settings)
    for port in range(flows):
        world.stream(1, length, rate, size=100 + port, port=1000 + port)
        world.run(0.05 * (port % 8 == 0))
    world.run(4)
    return world


def spent(world, seconds):
    """Each switch's requests, entries and flow-mods in an epoch."""
    switches = world.switches.values()
    before = [(each.requests, each.entries, each.flow_mods) for each in switches]
    world.run(seconds)
    after = [(each.requests, each.entries, each.flow_mods) for each in switches]
    return zip(*([(b - a) / seconds for a, b in zip(*each)] for each in zip(before, after)))


def shared(world, dpid):
    return sum(rule.cookie == cookies.SHARED for rule in world.flow_rules(dpid))


def assert_each_flow_has_its_own_counts(world):
    for flow in world.rows("flows", limit=None):
        assert flow["bytes"] == flow["packets"] * (flow["src_port"] - 900) > 0
        assert flow["age_seconds"] < 1.1


@pytest.mark.parametrize("policy", [each for each in POLICY_NAMES if each != "poll-all"])
def test_three_dozen_flows_take_one_request_a_switch_and_no_extra_entry(policy):
    world = busy(36, policy=policy)
    audits = sum(world.metric("reads_total", kind="extra"))
    requests, entries, flow_mods = spent(world, 5)
    audits = sum(world.metric("reads_total", kind="extra")) - audits
    # lifetime asks one switch in an epoch, and lets the others sleep.
    assert (sum(requests) if policy == "lifetime" else max(requests)) == pytest.approx(1)
    assert sum(entries) == pytest.approx(36 + audits / 5)
    assert not any(flow_mods)
    assert_each_flow_has_its_own_counts(world)


def test_rules_move_down_to_one_bank_when_the_others_have_ended():
    world = busy(100, length=2, policy="last-hop")
    assert next(spent(world, 2)) == (0, 3)
    world.streams[:] = world.streams[::4]
    world.run(10)
    assert next(spent(world, 2)) == (0, 1)
    world.assert_final_totals()


@pytest.mark.parametrize("policy", ["last-hop", "balanced"])
def test_steady_picks_on_a_large_table_share_a_cookie(policy):
    world = busy(150, policy=policy)
    world.run(14)
    requests, entries, flow_mods = spent(world, 3)
    assert max(requests) == 1
    assert sum(entries) <= 150 + 2
    assert not any(flow_mods)
    assert sum(shared(world, dpid) for dpid in world.switches) == 150
    assert_each_flow_has_its_own_counts(world)
    assert sum(world.metric("faults_total")) == 0
    world.assert_final_totals()
    assert [world.flow_rules(dpid) for dpid in world.switches] == [[], [], []]


def test_a_rule_that_expires_as_it_gets_another_cookie_keeps_its_final_count():
    world = busy(150, policy="last-hop")
    world.streams.clear()
    world.run(1)
    switch, forwarder = world.switches[3], world.monitor.sources[0]
    for rule in switch.flow_rules():
        switch.remove(rule, wire.REMOVED_IDLE)
    # These flow-mods, and the reads after them, cross the notices on the wire.
    for route in list(forwarder._routes.by_key.values())[:10]:
        forwarder._installer.change_cookie(route, 2, world.now, shared=False)
    world.monitor._run_epoch(world.now)
    world.assert_final_totals()
    assert world.faults("counter_reset") == 0


def test_a_budget_ends_the_sharing_at_once():
    world = busy(150, policy="last-hop")
    world.run(10)
    assert shared(world, 3) == 150
    world.monitor.sampler.set_devices({3: Device(budget=20)})
    # A budget is an upper bound, and the epoch in which the cookies change need not use it all.
    _, entries, _ = spent(world, 1)
    assert entries[:2] == (0, 130)
    assert entries[2] <= 20
    _, entries, _ = spent(world, 5)
    assert entries == (0, 130, 20)
    assert (shared(world, 2), shared(world, 3)) == (0, 0)
    world.assert_final_totals()


@pytest.mark.parametrize("policy", ["last-hop", "poll-all"])
def test_shared_rules_are_adopted_and_new_flows_take_none_of_their_slots(policy):
    world = busy(150, length=2, policy="last-hop", idle_timeout=10)
    world.run(10)
    world.kill_controller()
    world.settings = type(world.settings)(policy=policy, flow_key="5-tuple", idle_timeout=10)
    world.start_controller()
    for port in range(150, 160):
        world.stream(1, 2, 2, size=100 + port, port=1000 + port)
    world.run(5)
    assert len({rule.cookie for rule in world.flow_rules(1)}) == 160
    assert len(world.rows("flows", limit=None)) == 160
    assert_each_flow_has_its_own_counts(world)


def test_every_slot_has_a_cookie_of_its_own():
    slots = [*range(cookies.BANKED_SLOTS + 50), 10**7]
    assert [cookies.slot_of(cookies.of_slot(slot)) for slot in slots] == slots
    assert cookies.slot_of(cookies.SHARED) is None
