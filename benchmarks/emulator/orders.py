"""What a benchmark can have the emulator do, and the process in which it does it."""

from __future__ import annotations

import gc
import multiprocessing
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from typing import Any, cast

import numpy as np

from emulator import wire
from emulator.agent import Agent, Tally
from emulator.network import Network
from emulator.server import Server
from emulator.table import Flow, Host, Rule
from emulator.workload import Workload
from ryu_flowsampler.arrays import Floats


class Emulator:
    def __init__(self, workload: Workload, orders: Connection) -> None:
        self.network = Network(workload)
        self.agent = Agent(self.network)
        self.server = Server(self.network, self.agent, orders)
        self.broken: set[Flow] = set()
        self.expired: list[Rule] = []

    def connect(self, port: int, switches: range) -> None:
        self.server.unconnected.extend((self.network.switches[s], port) for s in switches)

    def disconnect(self) -> None:
        self.server.disconnect()

    def announce_first_host(self) -> None:
        first = self.network.hosts[0]
        frame = wire.arp(wire.ARP_REQUEST, first.mac, first.ip, wire.BROADCAST, first.ip)
        self.network.send(first, frame)

    def announce_other_hosts(self) -> None:
        """By unicast: a broadcast from each would be flooded to every edge port."""
        first, *others = self.network.hosts
        for host in others:
            frame = wire.arp(wire.ARP_REPLY, host.mac, host.ip, first.mac, first.ip)
            self.network.send(host, frame)

    def start_flows(self, flows: range) -> None:
        self.network.unstarted.extend(self.network.flows[f] for f in flows)

    def flows_without_path(self) -> int:
        return len(self.network.unstarted) + len(self.network.waiting)

    def end_flows(self, flows: range) -> None:
        """Stop these flows and expire their rules, without the wait for an idle timeout."""
        for index in flows:
            flow = self.network.flows[index]
            flow.follow([], self.network.now)
            self.expired += flow.rules
            for rule in list(flow.rules):
                self.network.remove(rule, wire.REMOVED_IDLE)

    def revive_flows(self) -> None:
        """Put the expired rules back, so that another monitor finds the very same tables."""
        for rule in self.expired:
            rule.table.add(rule)
        self.expired.clear()
        self.network.changed.update(self.network.flows)

    def fail_busiest_link(self) -> int:
        """Take down the link with the most flows one way, and return its flows both ways."""
        switches, flows = self.network.switches, self.network.flows
        use = Counter((rule.table.dpid, rule.out_port) for flow in flows for rule in flow.path[:-1])
        dpid, port = use.most_common(1)[0][0]
        peer = switches[dpid - 1].ports[port]
        assert not isinstance(peer, Host)
        for switch, number in ((switches[dpid - 1], port), peer):
            switch.down.add(number)
            self.network.tell(switch, wire.port_modified(switch.describe(number)))
            for rule in switch.table.rules.values():
                if rule.flow and rule.out_port == number and rule in rule.flow.path:
                    self.broken.add(rule.flow)
                    self.network.interrupt(rule.flow)
        self.agent.flow_mods.clear()
        return len(self.broken)

    def flow_mods_since_failure(self) -> tuple[int, int]:
        """Return the flow-mods for the failed link's flows, and those for anything else."""
        own = sum(self.agent.flow_mods[flow] for flow in self.broken)
        return own, sum(self.agent.flow_mods.values()) - own

    def delivered_bytes(self, when: float) -> Floats:
        """Return each flow's bytes at a monotonic time since which no path has changed."""
        return np.array([flow.count(when) * flow.size for flow in self.network.flows], float)

    def rules(self, switches: range) -> int:
        return sum(len(self.network.switches[s].table.rules) for s in switches)

    def tally(self) -> Tally:
        return self.agent.tally

    def cpu_seconds(self) -> float:
        return time.process_time()


class _Remote:
    """Runs each method call in the emulator's process."""

    def __init__(self, orders: Connection) -> None:
        self._orders = orders

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: object) -> Any:
            try:
                self._orders.send((name, arguments))
                return self._orders.recv()
            except (EOFError, ConnectionError):
                raise RuntimeError("the emulator has stopped; its error is above") from None

        return call


@contextmanager
def emulate(workload: Workload) -> Iterator[Emulator]:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(workload, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        yield cast(Emulator, _Remote(ours))
    finally:
        process.kill()
        process.join()


def _serve(workload: Workload, orders: Connection) -> None:
    gc.disable()  # A full collection of 700,000 rules would look like a stalled switch.
    emulator = Emulator(workload, orders)
    while True:
        if emulator.server.turn():
            name, arguments = orders.recv()
            orders.send(getattr(emulator, name)(*arguments))
