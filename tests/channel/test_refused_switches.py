"""Switches that do not offer OpenFlow 1.3 are listed in the status."""

import struct

from tests.support.model_network import line
from tests.support.world import World


def call(world, address, version):
    channel = world.monitor.ledger.open(f"{address}:40000", world.now)
    world.monitor.dispatcher.receive(channel, struct.pack("!BBHI", version, 0, 8, 0), world.now)
    return channel


def refused(world):
    return [(e["address"], e["version"]) for e in world.views.status()["refused_switches"]]


def test_each_is_listed_once_until_it_stops_calling():
    world = World(line(2))
    for _ in range(3):
        assert call(world, "192.0.2.1", 1).closed and call(world, "2001:db8::1", 3).closed
        assert not call(world, "192.0.2.2", 4).closed
        world.run(60)
    assert refused(world) == [("192.0.2.1", "1.0"), ("2001:db8::1", "1.2")]
    world.run(65)
    assert refused(world) == []


def test_only_the_latest_twenty_are_kept():
    world = World(line(2))
    for number in range(100, 200):
        call(world, f"192.0.2.{number}", 0)
    assert refused(world) == [(f"192.0.2.{number}", "unknown") for number in range(180, 200)]
