"""The control plane of the switches: answers what a controller sends, and keeps count."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from emulator import ledger, wire
from emulator.network import Network, Switch
from emulator.table import Flow, Rule

_IGNORED = (wire.HELLO, wire.ECHO_REPLY, wire.SET_CONFIG, wire.SET_ASYNC)
_APPLY_ACTIONS = b"\x00\x04"


@dataclass
class Tally:
    """Totals over all switches."""

    control_bytes: int = 0
    entries: int = 0


class Agent:
    def __init__(self, network: Network) -> None:
        self.network = network
        self.tally = Tally()
        self.flow_mods: Counter[Flow | None] = Counter()

    def handle(self, switch: Switch, data: bytes) -> bytes:
        """Act on the whole messages in `data`, and return the rest."""
        at = one_by_one_until = 0
        while len(data) - at >= wire.HEADER.size:
            _, kind, length, xid = wire.HEADER.unpack_from(data, at)
            if at + length > len(data):
                break
            is_request = kind == wire.MULTIPART_REQUEST and at >= one_by_one_until
            if is_request and (run := ledger.READS.match(data, at)):
                if replies := switch.table.answer(run[0], self.network.now):
                    switch.outbox += replies
                    self.tally.entries += len(run[0]) // length
                    at = run.end()
                    continue
                one_by_one_until = run.end()
            message = data[at : at + length]
            at += length
            if kind == wire.MULTIPART_REQUEST:
                switch.outbox += self._multipart(switch, xid, message)
            elif kind == wire.FLOW_MOD:
                self._flow_mod(switch, message)
            elif kind == wire.PACKET_OUT:
                self._packet_out(switch, message)
            elif kind == wire.ECHO_REQUEST:
                switch.outbox += wire.message(wire.ECHO_REPLY, xid, message[8:])
            elif kind == wire.BARRIER_REQUEST:
                switch.outbox += wire.message(wire.BARRIER_REPLY, xid)
            elif kind == wire.FEATURES_REQUEST:
                switch.outbox += wire.message(wire.FEATURES_REPLY, xid, wire.features(switch.dpid))
            elif kind not in _IGNORED:
                raise wire.Unsupported(f"a message of type {kind}")
        return data[at:]

    def _multipart(self, switch: Switch, xid: int, message: bytes) -> bytes:
        kind = message[8] << 8 | message[9]
        if kind == wire.FLOW_STATS:
            return self._flow_stats(switch, xid, message)
        if kind == wire.DESCRIPTION:
            return wire.part(kind, xid, wire.description(f"s{switch.dpid}"))
        if kind == wire.PORT_DESCRIPTION:
            return wire.multipart(kind, xid, map(switch.describe, [*switch.ports, wire.LOCAL]))
        raise wire.Unsupported(f"a multipart request of type {kind}")

    def _flow_stats(self, switch: Switch, xid: int, message: bytes) -> bytes:
        out_port, cookie, mask, match_length = wire.FLOW_STATS_FIELDS.unpack_from(message)
        if out_port != wire.ANY_PORT:
            raise wire.Unsupported("a read by output port")
        rules = switch.table.select(cookie, mask, message[48 : 48 + match_length])
        self.tally.entries += len(rules)
        now = self.network.now
        return wire.multipart(wire.FLOW_STATS, xid, [rule.entry(now) for rule in rules])

    def _packet_out(self, switch: Switch, message: bytes) -> None:
        in_port = int.from_bytes(message[12:16], "big")
        end = 24 + int.from_bytes(message[16:18], "big")
        for port in wire.output_ports(message[24:end]):
            if port == wire.TO_TABLE:
                self.network.arrive(switch, in_port, message[end:])
            elif port != in_port:
                self.network.leave(switch, port, message[end:])

    def _flow_mod(self, switch: Switch, message: bytes) -> None:
        cookie, mask, table, command, idle, hard, priority, out_port, flags, match_length = (
            wire.FLOW_MOD_FIELDS.unpack_from(message)
        )
        match = message[48 : 48 + match_length]
        if command in (wire.DELETE, wire.DELETE_STRICT) and out_port == wire.ANY_PORT:
            rules = switch.table.select(cookie, mask, match)
            if command == wire.DELETE_STRICT:
                rules = [r for r in rules if (r.priority, r.match) == (priority, match)]
            self.flow_mods[rules[0].flow if rules else None] += 1
            for doomed in rules:
                self.network.remove(doomed, wire.REMOVED_DELETED)
            return
        instructions = message[48 + match_length + -match_length % 8 :]
        ports = wire.output_ports(instructions[8:])
        if command != wire.ADD or table or hard:
            raise wire.Unsupported("a flow-mod that is neither a plain add nor a plain delete")
        if instructions[:2] != _APPLY_ACTIONS or len(ports) != 1:
            raise wire.Unsupported("a rule without exactly one output")
        if len(message) + wire.MULTIPART.size > ledger.REPLY_SIZE:
            raise wire.Unsupported("a rule with so long a match")

        # A rule added over an identical one restarts its duration, but not its counters.
        rule = switch.table.rules.get((priority, match))
        if rule:
            switch.table.remove(rule)
            if flags & wire.RESET_COUNTS:
                rule.packets -= rule.count(self.network.now)
        else:
            rule = self._new_rule(switch, priority, match)
        if (rule.flow is None) != (ports[0] == wire.TO_CONTROLLER):
            raise wire.Unsupported("a rule that forwards something other than one flow")
        rule.cookie, rule.idle, rule.flags, rule.out_port = cookie, idle, flags, ports[0]
        rule.added, rule.tail = self.network.now, message[48:]
        switch.table.add(rule)
        self.flow_mods[rule.flow] += 1
        if rule.flow:
            self.network.changed.add(rule.flow)

    def _new_rule(self, switch: Switch, priority: int, match: bytes) -> Rule:
        fields = dict(wire.match_fields(match))
        port = fields.pop(wire.IN_PORT, None)
        addresses = fields.pop(wire.IPV4_SRC, b"") + fields.pop(wire.IPV4_DST, b"")
        flow = self.network.by_addresses.get(addresses)
        if flow:
            own = {wire.ETH_SRC: flow.src.mac, wire.ETH_DST: flow.dst.mac, wire.ETH_TYPE: wire.IPV4}
            if not fields.items() <= own.items():
                raise wire.Unsupported("a rule that does not match its flow's packets")
        in_port = int.from_bytes(port, "big") if port else None
        return Rule(switch.table, flow, priority, match, in_port)
