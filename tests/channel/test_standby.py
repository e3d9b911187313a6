"""A pair of controllers in simulated time. The hosts and the switches' own roles are the truth."""

import math
import random

import pytest

from fake_switch import wire
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.channel.peer import parse_report
from ryu_flowsampler.config.devices import Device
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.monitor.monitor import Monitor
from ryu_flowsampler.policies.registry import make_policy
from tests.support.chaos import Chaos, random_event, random_streams
from tests.support.model_network import grid, line, ring
from tests.support.pairs import Pair
from tests.support.world import TICK

RATE = 100
WITH_ROLES = ["notifies", "keeps"]


def busy_pair(**options):
    world = Pair(ring(4), **options)
    world.stream(1, 3, RATE)
    world.run(12)
    return world


def copies_of_one_packet(world, src=2, dst=4):
    """Send a packet that has no rule, as a slow sensor does."""
    pair = world.hosts[src].ip, world.hosts[dst].ip
    before = world.packets[pair]
    world.hosts[src].send_to(world.hosts[dst])
    world.run(1)
    return world.packets[pair] - before


def roles_at_switches(node):
    return {session.role for session, _ in node.links.values()}


def measures(node):
    return node.monitor.roles.active and node.monitor.tracker.active > 0


def assert_counted_once(world, unseen_seconds):
    received, exported, recorded = world.final_counts()
    for counted in (exported, recorded):
        assert received - unseen_seconds * RATE <= counted <= received


def test_one_is_active_and_the_other_costs_the_switches_nothing():
    world = busy_pair()
    began = world.now
    world.run(120)
    assert (world.a.role, world.b.role) == ("active", "standby")
    assert (roles_at_switches(world.a), roles_at_switches(world.b)) == ({wire.MASTER}, {wire.SLAVE})
    assert copies_of_one_packet(world) == 1
    assert world.b.tap.messages(began) == []
    assert [each for each in world.a.tap.messages(began) if each.data[1] == wire.ROLE_REQUEST] == []
    assert world.b.tap.messages(0, "reads", "packets") == world.b.steps == []
    assert world.metric("standby_ready") == world.metric("active") == [1]
    assert_counted_once(world, 0)


def test_a_standby_exports_nothing_that_an_alert_could_fire_on():
    world = busy_pair(devices={1: Device(battery=1, budget=5)})
    world.a.hung = True
    world.run(12)
    world.a.hung = False
    world.run(70)
    lines = [each.split() for each in world.a.scrape().splitlines() if each[0] != "#"]
    samples = {name.removeprefix("flowsampler_"): float(value) for name, value in lines}
    assert [n for n in samples if n.startswith(("switch_", "link_loss", "standby_ready"))] == []
    zeros = "active", "matrix_age_seconds", "unreadable_flows", "link_failures_total"
    assert [samples[name] for name in zeros] == [0] * len(zeros)
    assert not {"link_lost", "switch_disconnected", "host_left"} & set(world.a.events())


def lose_machine(node):
    node.hung, node.cut = True, set(node.links)


DEATHS = {
    "kill": lambda node: node.kill(),
    "hang": lambda node: setattr(node, "hung", True),
    "lost machine": lose_machine,
    "lost switches": lambda node: node.cut.update(node.links),
}


@pytest.mark.parametrize("roles", [*WITH_ROLES, "refuses", "ignores"])
@pytest.mark.parametrize("death", DEATHS)
def test_the_standby_takes_over_and_adopts_the_rules(death, roles):
    world = busy_pair(roles=roles)
    rules = {dpid: world.flow_rules(dpid) for dpid in world.switches}
    DEATHS[death](world.a)
    assert world.seconds_until(lambda: measures(world.b)) < 10
    world.run(10)
    assert {dpid: world.flow_rules(dpid) for dpid in world.switches} == rules
    assert world.rate(1, 3) == pytest.approx(200 * RATE, rel=0.1)
    assert copies_of_one_packet(world) == 1
    assert world.packets["10.0.0.1", "10.0.0.3"] == pytest.approx(
        RATE * (world.now - 1008.5), abs=2
    )
    world.a.recorder.end_step(world.now)
    assert_counted_once(world, 10)


@pytest.mark.parametrize("roles", WITH_ROLES)
@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("death", ["hang", "lost machine", "lost switches"])
@pytest.mark.parametrize("seconds", [4, 5, 5.5, 6, 8, 40])
def test_one_that_comes_back_counts_nothing_that_the_other_has(death, seconds, split, roles):
    world = busy_pair(roles=roles)
    world.control_delay = 0.2
    world.split(split)
    world.run(10)
    DEATHS[death](world.a)
    world.run(seconds)
    world.a.hung, world.a.cut = False, set()
    world.run(20)
    assert world.take_overs() <= 1
    assert world.active is (world.b if world.take_overs() else world.a)
    assert copies_of_one_packet(world) == 1
    assert_counted_once(world, 10 * world.take_overs())


@pytest.mark.parametrize("roles", WITH_ROLES)
@pytest.mark.parametrize("dropped", [False, True])
@pytest.mark.parametrize(
    "settings", [{}, {"policy": "poll-all"}, {"policy": "lifetime"}, {"max_age": 30}], ids=str
)
def test_a_long_hang_is_not_counted_afterwards(settings, dropped, roles):
    world = busy_pair(roles=roles, **settings)
    # Ticks then pass between a stale reading and the news of the take-over.
    world.control_delay = 0.3
    world.run(2 * settings.get("max_age", 0))
    world.split()
    world.a.hung, before = True, sum(world.packets.values())
    world.run(60)
    world.a.hung = False
    # A switch closes a connection on which its echoes go unanswered, and calls again.
    for dpid in world.switches if dropped else ():
        world.a.disconnect(dpid)
    world.run(8)
    for dpid in world.switches:
        world.a.connect(dpid)
    world.run(5)
    assert world.active is world.b
    assert_counted_once(world, 10 + settings.get("max_age", 0))
    assert max(world.a.exported(), world.a.recorded()) <= before


@pytest.mark.parametrize("deaf", ["a", "b", "ab"])
def test_a_split_changes_nothing_and_wakes_only_a_switch_on_mains(deaf):
    world = busy_pair(devices={3: Device(battery=math.inf)})
    for name in deaf:
        world.nodes[name].reaches_peer = False
    world.run(15)
    began = world.now
    world.run(300)
    assert (world.active, world.take_overs(), copies_of_one_packet(world)) == (world.a, 0, 1)
    sent = [each for node in world.runs for each in node.tap.messages(began)]
    asked = [each.dpid for each in sent if each.data[1] == wire.ROLE_REQUEST]
    assert set(asked) == {3}
    assert len(asked) < 300
    assert_counted_once(world, 0)


@pytest.mark.parametrize("phase", [0, 0.7, 1.4, 2.1, 2.8, 3.5, 4.2])
def test_a_death_during_a_split_is_noticed_in_time(phase):
    world = busy_pair()
    world.split()
    world.run(20 + phase)
    world.a.kill()
    assert world.seconds_until(lambda: measures(world.b)) < 10


@pytest.mark.parametrize("roles", WITH_ROLES)
@pytest.mark.parametrize("hidden", [({1}, {2}), ({2}, {1}), (set(), {1}), ({1, 3}, {2})])
def test_a_split_in_which_each_reaches_other_switches_does_not_flap(hidden, roles):
    world = busy_pair(roles=roles)
    world.split()
    for node, dpids in zip(world.runs, hidden):
        for dpid in dpids:
            node.disconnect(dpid)
    world.run(30)
    settled = world.take_overs()
    world.run(200)
    assert world.take_overs() == settled <= 2
    assert len(world.actives) == 1


@pytest.mark.parametrize("roles", WITH_ROLES)
@pytest.mark.parametrize("delay", [0, 0.3])
@pytest.mark.parametrize("split", [False, True])
def test_of_two_that_start_together_one_wins(split, delay, roles):
    world = busy_pair(roles=roles)
    world.control_delay = delay
    for name in "ab":
        world.nodes[name].kill()
        world.start(name)
    world.split(split)
    world.run(12)
    winner, changes = world.active, world.take_overs()
    world.run(60)
    assert (world.active, world.take_overs()) == (winner, changes)
    assert roles_at_switches(winner) == {wire.MASTER}
    assert world.rate(1, 3) == pytest.approx(200 * RATE, rel=0.1)


def test_the_two_take_turns_again_and_again():
    world = busy_pair()
    for _ in range(4):
        node = world.active
        node.hung = True
        world.run(12)
        node.hung = False
        world.run(12)
        assert world.active is not node
        assert world.rate(1, 3) == pytest.approx(200 * RATE, rel=0.1)
        assert copies_of_one_packet(world) == 1
    assert_counted_once(world, 4 * 10)


def test_a_standby_that_hangs_or_restarts_deposes_nobody_and_is_missed():
    world = busy_pair()
    world.b.hung = True
    world.run(30)
    assert world.metric("standby_ready") == [0]
    assert world.views.status()["peer"] == {
        "address": "peer:19303",
        "role": None,
        "problem": "it does not answer",
    }
    world.b.hung = False
    world.run(10)
    world.b.kill()
    world.start("b").disconnect(2)
    world.run(10)
    assert world.views.status()["peer"]["problem"] == "it is connected to only 3 of 4 switches"
    assert world.metric("standby_ready") == [0]
    world.b.connect(2)
    world.run(2)
    assert (world.metric("standby_ready"), world.take_overs()) == ([1], 0)
    assert_counted_once(world, 0)


@pytest.mark.parametrize("generation", [None, 5, 2**62, 2**63 + 2**50, 2**64 - 2])
def test_a_switch_that_brings_another_generation_is_claimed(generation):
    world = busy_pair()
    world.disconnect(2)
    world.switches[2].generation = generation
    world.connect(2)
    world.run(20)
    assert (world.active, world.take_overs()) == (world.a, 0)
    assert (roles_at_switches(world.a), roles_at_switches(world.b)) == ({wire.MASTER}, {wire.SLAVE})
    world.a.kill()
    assert world.seconds_until(lambda: measures(world.b)) < 10


@pytest.mark.parametrize("kind", ["refuses", "ignores"])
def test_a_switch_without_roles_follows_the_others_even_in_a_split(kind):
    world = busy_pair(roles={1: kind, 2: kind, 3: "notifies", 4: "keeps"})
    world.split()
    world.run(60)
    assert (world.take_overs(), copies_of_one_packet(world)) == (0, 1)
    assert [int(r["dpid"]) for r in world.rows("switches") if "no_roles" in r["quirks"]] == [1, 2]
    world.a.hung = True
    world.run(15)
    world.a.hung = False
    world.run(5)
    assert (world.active, copies_of_one_packet(world)) == (world.b, 1)
    assert_counted_once(world, 10)


def test_with_no_roles_at_all_a_split_is_named_and_ends_with_one_active():
    world = busy_pair(roles="refuses")
    world.split()
    world.run(10)
    assert [node.views.status()["other_forwarders"] for node in world.runs] == [["b"], ["a"]]
    world.split(False)
    world.run(2)
    assert (len(world.actives), copies_of_one_packet(world)) == (1, 1)


def test_the_history_has_only_the_time_that_was_measured():
    world = busy_pair()
    world.run(25)
    world.a.kill()
    world.seconds_until(lambda: world.actives)
    began = world.now
    world.run(30)
    world.b.recorder.end_step(world.now)
    measured = sum(step.measured_seconds for step in world.b.steps)
    assert measured == pytest.approx(world.now - began, abs=0.1)


@pytest.mark.parametrize("edges", [[], line(3)])
def test_without_peer_a_second_forwarder_is_named_until_it_goes(edges, caplog):
    world = Pair(edges, paired=False)
    world.run(100)
    statuses = [node.views.status() for node in world.runs]
    assert [(s["role"], s["other_forwarders"]) for s in statuses] == [(None, ["b"]), (None, ["a"])]
    assert caplog.text.count("a second forwarder") == 2
    world.b.kill()
    world.run(35)
    began = world.now
    world.run(100)
    assert world.a.views.status()["other_forwarders"] == []
    assert not [e for e in world.a.tap.messages(began) if b"\x02\xf5\xa3\0\0\1" in e.data]


def test_a_host_cannot_pass_for_a_second_forwarder():
    world = Pair(line(2), paired=False)
    frame = next(e.data[40:] for e in world.b.tap.messages() if e.data.endswith(b"\1\1b"))
    world.b.kill()
    world.run(35)
    world.hosts[1].send(frame)
    world.run(1)
    assert world.a.views.status()["other_forwarders"] == []


def test_observe_mode_takes_no_peer():
    with pytest.raises(InputError, match="peer is set in observe mode"):
        Monitor(Settings(peer=("b", 1)), make_policy("last-hop"), b"", 0, "observe")


GOOD = '{"run": "a", "role": "active", "switches": 1, "generation": "ff", "silent_seconds": 0}'
FLAWS = [('"ff"', "7"), ('"ff"', '"-1"'), ("active", "boss"), (": 0", ": NaN"), (": 1", ': "1"')]


@pytest.mark.parametrize("body", ["", "[]", "{}", "[" * 4000, *(GOOD.replace(*f) for f in FLAWS)])
def test_an_answer_that_is_no_report_is_refused(body):
    assert parse_report(GOOD.encode()).switches == 1
    with pytest.raises(ValueError, match="not a flowsampler's"):
        parse_report(body.encode())


def upset(world, rng):
    """Let something befall one controller, or both, and return what undoes it."""
    node = rng.choice([world.active, *world.nodes.values()])
    event = rng.choice([*DEATHS, "split", "deaf"])
    if event in DEATHS:
        DEATHS[event](node)
    node.reaches_peer = event != "deaf"
    if event == "split" or rng.random() < 0.3:
        world.split()

    def undo():
        node.hung, node.cut = False, set()
        if node.dead:
            world.start(node.name)
        world.split(False)

    return undo


@pytest.mark.parametrize("seed", range(8))
def test_random_upsets_count_nothing_twice(seed):
    rng = random.Random(seed)
    world = Pair(grid(3), seed, roles={dpid: rng.choice(WITH_ROLES) for dpid in range(1, 10)})
    streams, began = random_streams(Chaos(world, seed)), world.now
    world.run(3)
    upsets = 0
    while world.take_overs() < 3:
        upsets += 1
        undo = upset(world, rng)
        world.run(rng.uniform(0.5, 15))
        undo()
        world.run(rng.uniform(8, 12))
    rate = sum(each.rate for each in streams.values())
    # The world's clock gains a microsecond with each tick, in which nothing is sent.
    seconds = (world.now - began) * TICK / (TICK + 1e-6)
    received, exported, recorded = world.final_counts()
    assert received == pytest.approx(rate * seconds, abs=len(streams))
    assert world.take_overs() <= upsets < 60
    # A kill also loses the history's unfinished step.
    assert received - 10 * rate * world.take_overs() <= exported <= received
    assert received - 20 * rate * world.take_overs() <= recorded <= received


@pytest.mark.parametrize("seed", range(8))
def test_take_overs_amid_random_changes_leave_one_forwarder_and_no_stray_rule(seed):
    rng, world = random.Random(seed), Pair(grid(3), seed)
    chaos = Chaos(world, seed)
    streams = random_streams(chaos)
    world.run(3)
    for _ in range(5):
        undo = upset(world, rng)
        for _ in range(2):
            random_event(chaos)
        undo()
        random_event(chaos)
        world.run(8)
    for host in world.hosts.values():
        host.announce()
    world.run(80)
    assert roles_at_switches(world.active) == {wire.MASTER}
    before = world.packets.copy()
    world.run(10)
    for (src, dst), stream in streams.items():
        pair = world.hosts[src].ip, world.hosts[dst].ip
        assert world.packets[pair] - before[pair] == pytest.approx(10 * stream.rate, abs=1)
        assert world.rate(src, dst) == pytest.approx(200 * stream.rate, rel=0.1)
    world.final_counts()
    assert [world.flow_rules(dpid) for dpid in world.switches] == [[]] * 9
