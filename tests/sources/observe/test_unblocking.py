"""A link that a spanning tree has blocked since before it could be found begins to forward."""

import struct

import pytest

from fake_switch import wire
from fake_switch.frames import BROADCAST, arp
from fake_switch.profile import EXACT
from tests.support.model_network import line
from tests.support.pipeline import DATAPATH, LearningSwitch, Observed, encoded, ofp, parser


def by_port_mod(world, blocked):
    config, mask = ofp.OFPPC_NO_FWD * blocked, ofp.OFPPC_NO_FWD | ofp.OFPPC_NO_RECV
    mod = parser.OFPPortMod(DATAPATH, world.port(3, 2), "06:00:00:00:03:02", config, mask)
    world.app_sends(3, encoded(mod))


def by_port_status(config, state):
    def tell(world, blocked):
        port = struct.pack("!I28xII24x", world.port(3, 2), config * blocked, state * blocked)
        world.switches[3].send(wire.message(wire.PORT_STATUS, 0, b"\2" + bytes(7) + port))

    return tell


def long_blocked(tell, *ways):
    """By now the ports are probed about once a minute."""

    def block(world):
        for way in ways:
            world.wires[way].loss = 1

    world = Observed(line(3), LearningSwitch(by_source=False), block, profile=EXACT)
    tell(world, True)
    world.run(66)
    assert len(world.rows("links")) == 2
    for way in ways:
        world.wires[way].loss = 0
    tell(world, False)
    return world


@pytest.mark.parametrize(
    "tell",
    [by_port_mod, by_port_status(ofp.OFPPC_NO_PACKET_IN, 0), by_port_status(0, ofp.OFPPS_BLOCKED)],
    ids=["port-mod", "config", "state"],
)
@pytest.mark.parametrize("ways", [[(2, 3)], [(3, 2)], [(2, 3), (3, 2)]], ids=str)
def test_it_is_found_when_its_port_is_unblocked(tell, ways):
    world = long_blocked(tell, *ways)
    world.run(0.2)
    assert len(world.rows("links")) == 4


@pytest.mark.parametrize("ways", [[(2, 3)], [(2, 3), (3, 2)]], ids=str)
def test_if_nothing_tells_of_it_a_hosts_frame_does_and_the_host_stays_where_it_is(ways):
    world = long_blocked(lambda world, blocked: None, *ways)
    # h1's packets to h2 have rules, and so it is next heard beyond the unknown link.
    world.stream(1, 2, 100)
    world.run(5)
    h1 = world.hosts[1]
    world.emit(world.switches[2], world.port(2, 3), arp(1, h1.mac, BROADCAST, h1.ip, h1.ip))
    world.run(0.5)
    assert len(world.rows("links")) == 4
    assert [int(host["dpid"], 16) for host in world.rows("hosts")] == [1, 2, 3]
    world.run(5)
    world.assert_totals()
