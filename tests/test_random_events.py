"""Random mixes of faults and changes, against a model network whose truth is known."""

import random

import pytest

from fake_switch.wire import is_flow_stats_reply
from tests.support.model_network import grid
from tests.support.world import World


class Chaos:
    """Each public method is one event. One that lasts returns what undoes it."""

    def __init__(self, world, seed):
        self.world, self.random = world, random.Random(seed)

    def _switch(self):
        return self.random.choice(list(self.world.switches.values()))

    def _rule(self):
        switch = self._switch()
        return switch, self.random.choice(self.world.flow_rules(switch.dpid) or [None])

    def _tamper(self, change):
        switch = self._switch()
        switch.tamper = change
        return lambda: setattr(switch, "tamper", None)

    def link_fails(self):
        ends = self.random.choice(list(self.world.wires))
        self.world.set_link(*ends, False)
        return lambda: self.world.set_link(*ends, True)

    def link_loses(self):
        wire = self.random.choice(list(self.world.wires.values()))
        wire.loss = self.random.choice([0.1, 0.3, 0.5, 1])
        return lambda: setattr(wire, "loss", 0)

    def host_moves(self):
        self.world.plug(self.random.choice(list(self.world.hosts.values())), self._switch().dpid)

    def flow_pauses(self):
        stream = self.random.choice(self.world.streams)
        rate, stream.rate = stream.rate, 0
        return lambda: setattr(stream, "rate", rate)

    def rule_expires(self):
        switch, rule = self._rule()
        if rule:
            switch.revalidate()
            switch.remove(rule, 0)

    def rule_is_added_again(self):
        _, rule = self._rule()
        if rule:
            rule.born = self.world.now

    def counter_resets(self):
        _, rule = self._rule()
        if rule and rule.packets > 1500:
            rule.packets = rule.bytes = 0

    def switch_disconnects(self):
        dpid = self._switch().dpid
        self.world.disconnect(dpid)
        return lambda: self.world.connect(dpid)

    def switch_reboots(self):
        switch = self._switch()
        self.world.disconnect(switch.dpid)
        switch.wipe()
        return lambda: self.world.connect(switch.dpid)

    def switch_stalls(self):
        switch = self._switch()
        switch.stalled = True
        return lambda: setattr(switch, "stalled", False)

    def replies_repeat(self):
        return self._tamper(lambda data: [data] * (1 + is_flow_stats_reply(data)))

    def replies_vanish(self):
        return self._tamper(lambda data: [] if is_flow_stats_reply(data) else [data])

    def removals_vanish(self):
        return self._tamper(lambda data: [] if data[1] == 11 else [data])

    def table_fills(self):
        switch = self._switch()
        switch.capacity = len(switch.tables)
        return lambda: setattr(switch, "capacity", None)


EVENTS = [name for name in vars(Chaos) if not name.startswith("_")]


@pytest.mark.parametrize("seed", range(16))
def test_the_matrix_survives_any_mix_of_events(seed):
    policy = ["second-order", "whittle", "balanced", "poll-all"][seed % 4]
    world = World(grid(3), seed=seed, policy=policy, idle_timeout=4)
    chaos = Chaos(world, seed)
    pairs = chaos.random.sample([(a, b) for a in range(1, 10) for b in range(1, 10) if a != b], 5)
    streams = [world.stream(*pair, chaos.random.choice([40, 100, 200])) for pair in pairs]
    world.run(5)
    counted = 0
    for _ in range(10):
        name = chaos.random.choice(EVENTS)
        undo = getattr(chaos, name)()
        print(f"{world.now:.1f} {name}")
        world.run(chaos.random.uniform(0.3, 7))
        if undo:
            undo()
        world.run(chaos.random.uniform(0.5, 4))
        for stream, pair in zip(streams, pairs):
            assert 0 <= (world.rate(*pair) or 0) <= 2 * stream.rate * stream.size
        before, counted = counted, sum(world.metric("traffic_bytes_total"))
        assert counted >= before

    world.run(25)
    for stream, pair in zip(streams, pairs):
        assert world.rate(*pair) == pytest.approx(stream.rate * stream.size, rel=0.05)
    world.assert_final_totals(0.01)
    assert not any(world.flow_rules(dpid) for dpid in world.switches)
    assert world.monitor.flows.objects == {}
