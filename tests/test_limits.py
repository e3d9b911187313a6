"""Caps, and the release of what has departed."""

import pytest

from fake_switch.frames import arp, udp
from tests.support.model_network import line, ring
from tests.support.world import World


def assert_cap_reported(world, name, caplog):
    assert world.metric("cap_hits_total", cap=name)[0] > 0
    assert caplog.text.count(f"the cap {name} is reached") == 1
    assert world.views.status()["caps_reached"] == [name]


def test_flows_past_the_cap_are_carried_and_counted(caplog):
    world = World(line(4), max_flows=2)
    for source in (1, 2, 3):
        world.stream(source, 4, 40)
    world.run(12)
    assert len(world.rows("flows")) == len(world.flow_rules(4)) == 2
    assert [world.rate(source, 4) for source in (1, 2, 3)] == pytest.approx([8000] * 3, rel=0.1)
    assert_cap_reported(world, "max_flows", caplog)
    world.assert_final_totals()


def test_hosts_past_the_cap_are_not_learned_and_the_others_are_served(caplog):
    world = World(line(4), max_hosts=2)
    world.stream(1, 2, 40)
    world.run(3)
    assert world.metric("hosts") == [2]
    assert_cap_reported(world, "max_hosts", caplog)
    world.assert_final_totals()


@pytest.mark.parametrize("cap", ["max_series", "max_pairs"])
def test_pairs_past_a_cap_are_summed_under_other(cap, caplog):
    world = World(line(5), **{cap: 2})
    for source in (1, 2, 3, 4):
        world.stream(source, 5, 20 * source)
    for _ in range(3):
        world.run(1)
        world.scrape()
    world.streams.clear()
    world.run(6)
    assert len(world.metric("traffic_bytes_total")) == 3
    assert world.metric("traffic_bytes_total", src="other", dst="other")[0] > 0
    assert sum(world.metric("traffic_bytes_total")) == sum(world.bytes.values())
    assert sum(row["bytes"] for row in world.rows("matrix")) == sum(world.bytes.values())
    assert_cap_reported(world, cap, caplog)


def test_the_heaviest_pairs_have_the_series_and_no_counter_ever_falls():
    world, highest = World(line(5), max_series=2), {}

    def series():
        found = {}
        for source in (*(f"{dpid:016x}" for dpid in range(1, 5)), "other"):
            for value in world.metric("traffic_bytes_total", src=source):
                assert value >= highest.get(source, 0)
                found[source.lstrip("0")] = highest[source] = value
        return found

    def run(rates, seconds):
        world.streams.clear()
        for source, rate in enumerate(rates, 1):
            world.stream(source, 5, rate)
            world.run(0.5)
        for _ in range(seconds // 3):
            world.run(3)
            series()
        return set(series()) - {"other"}

    assert run([2, 4, 40, 60], 24) == {"3", "4"}
    assert run([400, 4, 40, 60], 24) == {"1", "4"}
    assert run([2, 4, 900, 60], 24) == {"1", "3"}
    world.streams.clear()
    world.run(10)
    series()
    # Each byte has been added to one counter, be it one that is not exported just now.
    assert sum(highest.values()) == pytest.approx(sum(world.bytes.values()), rel=0.01)
    assert sum(highest.values()) <= sum(world.bytes.values())


def test_a_pair_that_gets_a_series_late_is_not_counted_twice():
    world = World(line(3), max_series=1, retention=5)
    world.hosts[1].send_to(world.hosts[3], 10)
    world.stream(2, 3, 20)
    for _ in range(20):
        world.scrape()
        world.run(1)
    world.streams.clear()
    world.run(5)
    assert world.metric("traffic_packets_total", src="0000000000000002")[0] > 0
    assert sum(world.metric("traffic_packets_total")) == world.packets["10.0.0.2", "10.0.0.3"]


def test_a_port_past_its_packet_ins_does_not_starve_the_others(caplog):
    world = World(line(3), max_packet_ins=50)
    noise = arp(1, world.hosts[1].mac, b"\xff" * 6, "10.0.0.1", "10.0.0.1")[:-1] + b"\1\0"
    world.stream(2, 3, 40)
    world.run(4, lambda: world.hosts[1].send(noise, 100))
    assert 150 <= world.hosts[3].heard.count(noise) <= 250
    assert "max_packet_ins is reached at port 1 of switch 0000000000000001" in caplog.text
    assert_cap_reported(world, "max_packet_ins", caplog)
    world.assert_final_totals()


def test_a_pair_stays_for_ten_minutes_after_its_last_flow():
    world = World(line(2), probe_interval=20)
    world.hosts[1].send_to(world.hosts[2], 3)
    world.run(603)
    assert world.pair(1, 2)["packets"] == 3
    world.run(70)
    assert world.rows("matrix") == []


def test_departed_flows_hosts_and_switches_leave_no_series():
    world = World(ring(4), retention=10)
    world.stream(1, 3, 100)
    world.stream(2, 4, 100)
    world.run(15)
    assert "0000000000000002" in world.scrape()
    world.disconnect(2)
    world.switches[2].wipe()
    world.streams.clear()
    world.run(40)
    assert "0000000000000002" not in world.scrape()
    assert world.metric("traffic_bytes_total") == []
    assert world.metric("hosts") == world.metric("active_flows") == [0]
    assert world.monitor.flows.objects == {}


def test_short_flows_reuse_their_rows():
    world = World(line(3), retention=2, idle_timeout=1)
    monitor, sizes, number = world.monitor, [], iter(range(10**6))

    def new_flows():
        for _ in range(5):
            source = "11.0.{}.{}".format(*divmod(next(number), 256))
            world.hosts[1].send(udp(world.hosts[1].mac, world.hosts[3].mac, source, "10.0.0.3"))

    for _ in range(2):
        world.run(15, new_flows)
        sizes.append([monitor.flows.size, monitor.flows.hops.size, monitor.matrix.by_host.size])
    world.exchange()
    assert sum(world.packets.values()) == 3000
    assert sizes[1] == pytest.approx(sizes[0], rel=0.15)


def test_a_late_epoch_is_counted_and_leaves_no_backlog():
    world = World(line(2))
    world.stream(1, 2, 20)
    world.run(3)
    epochs = world.monitor.epochs
    world.now += 5
    assert not world.snapshots.healthy()
    world.run(1)
    assert world.snapshots.healthy()
    assert world.monitor.epochs - epochs == 2
    assert world.metric("epoch_overruns_total") == [5]
