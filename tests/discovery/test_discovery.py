import pytest

from ryu_flowsampler.openflow import probes
from tests.support.model_network import line
from tests.support.world import World


def latest_probe(host):
    return [frame for frame in host.heard if frame.startswith(probes.HEAD)][-1]


def relay(world, delay=0.0, change=lambda frame: frame):
    """Have hosts 1 and 3 each send the probes that the other hears, for a while."""
    for _ in range(3):
        seen = len(world.hosts[1].heard)
        while len(world.hosts[1].heard) == seen:
            world.run(0.05)
        frames = [latest_probe(world.hosts[number]) for number in (3, 1)]
        world.run(delay)
        for number, frame in zip((1, 3), frames):
            world.hosts[number].send(change(frame))
        world.run(0.05)


def test_hosts_cannot_make_a_link_by_relaying_probes_at_once():
    world = World(line(3))
    relay(world)
    assert len(world.rows("links")) == 4
    assert world.faults("refused_probe") == 6


def test_hosts_that_never_spoke_cannot_make_a_link_by_replaying_probes():
    world = World(line(3), announce=False)
    relay(world, delay=1.2)
    assert len(world.rows("links")) == 4
    world.run(8)
    assert len(world.rows("links")) == 4
    assert world.faults("refused_probe") >= 2
    assert world.metric("link_one_way_info") == []


@pytest.mark.parametrize("domain", [None, "east"])
def test_a_probe_signed_with_another_key_makes_no_link_and_no_border(domain):
    world = World(line(3), announce=False, domain=domain, domain_key="ours")
    for claimed in (domain, "west"):
        forger = probes.Signer(b"a guess", claimed)
        for number, other in ((1, 3), (3, 1)):
            world.hosts[number].send(forger.frame(other, 1, world.now, True))
    world.run(1)
    assert len(world.rows("links")) == 4
    assert world.faults("refused_probe") == 4
    assert world.metric("border_port_info") == []


def test_links_that_lose_half_their_probes_are_all_found():
    world = World(line(8))
    for wire in world.wires.values():
        wire.loss = 0.5
    world.start_controller()
    world.run(10)
    assert len(world.rows("links")) == 14


def test_a_broadcast_does_not_circle_over_links_that_are_not_yet_found():
    world = World([(1, 2), (2, 3), (3, 1)], announce=False)
    for switch in world.switches.values():
        switch.tamper = lambda data: [] if probes.MARK in data else [data]
    world.start_controller()
    world.run(0.5)
    world.hosts[1].announce()
    world.run(0.5)
    assert [sum(frame[13] == 6 for frame in host.heard) for host in world.hosts.values()] == [
        0,
        1,
        1,
    ]
    assert [row["hosts"] for row in world.rows("switches")] == [1, 0, 0]
    for switch in world.switches.values():
        switch.tamper = None
    world.run(3)
    assert len(world.rows("links")) == 6
