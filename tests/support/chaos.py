"""Seeded faults and changes, for the tests and the scorecard alike."""

import random

import networkx as nx

from fake_switch.wire import is_flow_stats_reply
from tests.support.model_network import grid
from tests.support.pipeline import ofp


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


def random_streams(chaos):
    """Start five streams across a grid of nine, and return each by its pair."""
    pairs = chaos.random.sample([(a, b) for a in range(1, 10) for b in range(1, 10) if a != b], 5)
    return {pair: chaos.world.stream(*pair, chaos.random.choice([40, 100, 200])) for pair in pairs}


def random_event(chaos):
    """Let one event happen, last a while, and end."""
    undo = getattr(chaos, chaos.random.choice(EVENTS))()
    chaos.world.run(chaos.random.uniform(0.3, 7))
    if undo:
        undo()
    chaos.world.run(chaos.random.uniform(0.5, 4))


def random_routing(world, seed):
    """Have an app route, delete and pause four streams on a grid of nine.

    Returns, by pair, the packets a second that it sent each time that its rules were deleted within
    4 s of a change.
    """
    rng, graph = random.Random(seed), nx.Graph(grid(3))
    in_ports, cookies = rng.random() < 0.5, rng.random() < 0.5
    flags = rng.choice([0, ofp.OFPFF_SEND_FLOW_REM])
    pairs = rng.sample([(a, b) for a in graph for b in graph if a != b], 4)
    streams = {pair: world.stream(*pair, 100) for pair in pairs}

    def route(pair):
        path = rng.choice(list(nx.all_simple_paths(graph, *pair, cutoff=5)))
        cookie = (1 + pairs.index(pair)) * cookies
        world.route(path, world.ips(*pair), in_ports, cookie=cookie, flags=flags)

    for pair in pairs:
        route(pair)
    changed_at, cut_young = dict.fromkeys(pairs, world.now), dict.fromkeys(pairs, 0)
    for _ in range(25):
        world.run(rng.choice([0.05, 0.3, 1, 2, 6]))
        pair, event = rng.choice(pairs), rng.choice(["route", "route", "delete", "pause", "lose"])
        if event == "pause":
            streams[pair].rate = 100 - streams[pair].rate
        elif event == "lose":
            world.disconnect(dpid := rng.choice(list(graph)))
            world.run(rng.choice([0.1, 3]))
            world.connect(dpid)
        elif event == "delete":
            cut_young[pair] += streams[pair].rate * (world.now - changed_at[pair] < 4)
            for dpid in graph:
                world.delete(dpid, world.ips(*pair))
            world.run(rng.choice([0, 0.1, 2]))
        if event in ("route", "delete"):
            route(pair)
        if event != "lose":
            changed_at[pair] = world.now
    return cut_young
