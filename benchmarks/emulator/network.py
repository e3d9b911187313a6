"""The data plane: where a frame goes, and which flows have a whole path."""

from __future__ import annotations

from collections import deque

from emulator import wire
from emulator.table import Flow, Host, Rule, Table
from emulator.workload import HOSTS_PER_SWITCH, Workload, host_address

# New flows that may wait for their rules at once: enough that the controller is never idle.
WINDOW = 1024
RETRY_SECONDS = 5.0


class Switch:
    def __init__(self, dpid: int) -> None:
        self.dpid = dpid
        self.table = Table(dpid)
        self.ports: dict[int, Host | tuple[Switch, int]] = {}
        self.down: set[int] = set()
        self.outbox = bytearray()

    def describe(self, port: int) -> bytes:
        name = f"s{self.dpid}" if port == wire.LOCAL else f"s{self.dpid}-eth{port}"
        return wire.port(self.dpid, port, name, port not in self.down)


class Network:
    """Does no I/O: whoever drives it sets `now`, and sends the outboxes of `speaking`."""

    def __init__(self, workload: Workload) -> None:
        self.now = 0.0
        self.switches = [Switch(index + 1) for index in range(workload.switches)]
        self.speaking: set[Switch] = set()
        self.hosts = [self._attach(index) for index in range(workload.hosts)]
        for a, b in workload.links:
            one, other = self.switches[a], self.switches[b]
            here, there = len(one.ports) + 1, len(other.ports) + 1
            one.ports[here], other.ports[there] = (other, there), (one, here)
        self.flows = [
            Flow(self.hosts[src], self.hosts[dst], rate, size)
            for src, dst, rate, size in zip(
                workload.src.tolist(),
                workload.dst.tolist(),
                workload.packets_per_second.tolist(),
                workload.frame_bytes.tolist(),
            )
        ]
        self.by_addresses = {flow.src.ip + flow.dst.ip: flow for flow in self.flows}
        self.unstarted: deque[Flow] = deque()
        # A flow with no whole path is silent, but for one packet at each of these times.
        self.waiting: dict[Flow, float] = {}
        self.changed: set[Flow] = set()

    def _attach(self, index: int) -> Host:
        switch = self.switches[index // HOSTS_PER_SWITCH]
        ip = host_address(index)
        host = Host(b"\x02\x00" + ip, ip, switch.dpid, len(switch.ports) + 1)
        switch.ports[host.port] = host
        return host

    def tell(self, switch: Switch, message: bytes) -> None:
        switch.outbox += message
        self.speaking.add(switch)

    def send(self, host: Host, frame: bytes) -> None:
        self.arrive(self.switches[host.dpid - 1], host.port, frame)

    def arrive(self, switch: Switch, port: int, frame: bytes) -> None:
        flow = self._flow_of(frame)
        rule = flow.rule_at(switch.table, port) if flow else None
        if rule:
            rule.packets += 1
            switch.table.stale.add(rule)
            self.leave(switch, rule.out_port, frame)
        elif rule := switch.table.catch(frame):
            self.tell(switch, wire.packet_in(port, rule.priority == 0, rule.cookie, frame))

    def leave(self, switch: Switch, port: int, frame: bytes) -> None:
        if port == wire.LOCAL or port in switch.down:
            return
        if port not in switch.ports:
            raise wire.Unsupported(f"output to port {port:#x}")
        peer = switch.ports[port]
        if not isinstance(peer, Host):
            self.arrive(*peer, frame)
        elif flow := self._flow_of(frame):
            flow.packets += flow.dst is peer
        elif frame[12:14] + frame[20:22] + frame[38:42] == wire.ARP + wire.ARP_REQUEST + peer.ip:
            self.send(peer, wire.arp(wire.ARP_REPLY, peer.mac, peer.ip, frame[22:28], frame[28:32]))

    def _flow_of(self, frame: bytes) -> Flow | None:
        return self.by_addresses.get(frame[26:34]) if frame[12:14] == wire.IPV4 else None

    def remove(self, rule: Rule, reason: int) -> None:
        switch = self.switches[rule.table.dpid - 1]
        if rule.flow and rule in rule.flow.path:
            self.interrupt(rule.flow)
        switch.table.remove(rule)
        if rule.flags & wire.SEND_FLOW_REMOVED:
            self.tell(switch, rule.removed(reason, self.now))

    def interrupt(self, flow: Flow) -> None:
        flow.follow([], self.now)
        self.waiting[flow] = self.now + RETRY_SECONDS
        self.changed.add(flow)

    def advance(self) -> None:
        """Let flows take up the rules that have come, and start new flows in their place."""
        for flow in self.changed:
            path = self._trace(flow)
            if path:
                self.waiting.pop(flow, None)
                if path != flow.path:
                    flow.follow(path, self.now)
            elif flow.path:
                self.interrupt(flow)
        self.changed.clear()
        while self.unstarted and len(self.waiting) < WINDOW:
            self.waiting[self.unstarted.popleft()] = self.now
        for flow, due in self.waiting.items():
            if due <= self.now:
                self.waiting[flow] = self.now + RETRY_SECONDS
                self.send(flow.src, flow.frame())

    def _trace(self, flow: Flow) -> list[Rule]:
        switch, port = self.switches[flow.src.dpid - 1], flow.src.port
        path: list[Rule] = []
        while (rule := flow.rule_at(switch.table, port)) and rule not in path:
            if rule.out_port in switch.down:
                break
            path.append(rule)
            peer = switch.ports[rule.out_port]
            if isinstance(peer, Host):
                return path if peer is flow.dst else []
            switch, port = peer
        return []
