"""A model network whose rules are another app's, with the monitor observing it.

Its switches have several tables, masks, VLANs and groups. Ryu's own classes encode and decode for
them and for the app, so nothing here shares our codec.
"""

import contextlib
import ipaddress
import struct
from dataclasses import dataclass
from types import SimpleNamespace

from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

from ryu_flowsampler.export.views import Views
from ryu_flowsampler.monitor import Monitor
from ryu_flowsampler.observing.observer import Observer
from ryu_flowsampler.policies.registry import make_policy
from tests.support.model_switch import ModelSwitch, message, split
from tests.support.world import World

DATAPATH = SimpleNamespace(ofproto=ofp, ofproto_parser=parser)
out = parser.OFPActionOutput
TO_CONTROLLER = out(ofp.OFPP_CONTROLLER, ofp.OFPCML_NO_BUFFER)


def encoded(msg):
    msg.xid = 1
    msg.serialize()
    return bytes(msg.buf)


def flow_mod(match, actions=(), priority=10, goto=None, write=(), more=(), **options):
    instructions = [
        parser.OFPInstructionActions(kind, list(each))
        for kind, each in ((ofp.OFPIT_APPLY_ACTIONS, actions), (ofp.OFPIT_WRITE_ACTIONS, write))
        if each
    ]
    instructions += [*more, *([parser.OFPInstructionGotoTable(goto)] if goto else [])]
    options = {"out_port": ofp.OFPP_ANY, "out_group": ofp.OFPG_ANY, **options}
    fields = parser.OFPMatch(**match)
    return encoded(
        parser.OFPFlowMod(
            DATAPATH, priority=priority, match=fields, instructions=instructions, **options
        )
    )


def number(value):
    if not isinstance(value, str):
        return value
    return int(ipaddress.ip_address(value)) if "." in value else int(value.replace(":", ""), 16)


def numbers(match):
    """By name, each field's value and mask."""
    return {
        name: tuple(map(number, value)) if isinstance(value, tuple) else (number(value), -1)
        for name, value in match.items()
    }


def fields_of(frame):
    def at(start, size):
        return int.from_bytes(frame[start : start + size], "big")

    fields = {"eth_dst": at(0, 6), "eth_src": at(6, 6), "eth_type": at(12, 2), "vlan_vid": 0}
    if fields["eth_type"] == 0x8100:
        return fields_of(frame[:12] + frame[16:]) | {"vlan_vid": 0x1000 | at(14, 2)}
    if fields["eth_type"] == 0x0800:
        fields |= {"ip_proto": at(23, 1), "ipv4_src": at(26, 4), "ipv4_dst": at(30, 4)}
        fields |= {"udp_src": at(34, 2), "udp_dst": at(36, 2)}
    return fields


@dataclass(eq=False)
class Rule:
    mod: object
    fields: dict
    body: bytes
    born: float
    used: float
    packets: int = 0
    bytes: int = 0
    shown: tuple = (0, 0)

    def takes(self, fields):
        return all(n in fields and fields[n] & m == v for n, (v, m) in self.fields.items())

    def is_within(self, fields):
        mine = self.fields
        return all(
            n in mine and mine[n][1] & m == m and mine[n][0] & m == v
            for n, (v, m) in fields.items()
        )

    def outputs(self):
        actions = [a for each in self.mod.instructions for a in getattr(each, "actions", ())]
        return [action.port for action in actions if isinstance(action, out)]


class PipelineSwitch(ModelSwitch):
    def __init__(self, dpid, network):
        super().__init__(dpid, network)
        self.table, self.groups = [], {}
        self.slave = False
        # What the monitor has asked for: each request's kind, and the entries in its reply.
        self.reads = []
        self.orders = []

    def receive(self, data):
        messages, _ = split(data)
        for each in messages:
            xid = int.from_bytes(each[4:8], "big")
            if each[1] in (13, 14) and self.slave:
                self.send(message(1, xid, struct.pack("!HH", 1, 10) + each[:64]))
            elif each[1] in (13, 14):
                self.orders += [each] * (xid != 1 and each[1] == 14)
                self.obey(each)
            elif each[1] == 18 and each[9] in (1, 2):
                self._statistics(each, xid)
            else:
                super().receive(each)

    def obey(self, data):
        if data[1] == 14:
            self._modify(data)
            return
        in_port, length = struct.unpack_from("!IH", data, 12)
        actions = [parser.OFPAction.parser(data, at) for at in range(24, 24 + length, 16)]
        self._act(actions, in_port, data[24 + length :], 1, None)

    def forward(self, in_port, frame, count):
        table, metadata, action_set = 0, 0, []
        while table is not None:
            fields = fields_of(frame) | {"in_port": in_port, "metadata": metadata}
            fitting = [r for r in self.table if r.mod.table_id == table and r.takes(fields)]
            if not fitting:
                return
            rule, table = max(fitting, key=lambda each: each.mod.priority), None
            rule.packets, rule.bytes = rule.packets + count, rule.bytes + count * len(frame)
            rule.used = self.network.now
            for each in rule.mod.instructions:
                if each.type == ofp.OFPIT_APPLY_ACTIONS:
                    frame = self._act(each.actions, in_port, frame, count, rule)
                elif each.type == ofp.OFPIT_WRITE_ACTIONS:
                    action_set = each.actions
                elif each.type == ofp.OFPIT_WRITE_METADATA:
                    metadata = each.metadata
                else:
                    table = each.table_id
        self._act(action_set, in_port, frame, count, rule)

    def step(self):
        now = self.network.now
        for rule in list(self.table):
            rule.shown, mod = (rule.packets, rule.bytes), rule.mod
            if 0 < mod.idle_timeout <= now - rule.used or 0 < mod.hard_timeout <= now - rule.born:
                self._drop(rule, 0)

    def _act(self, actions, in_port, frame, count, rule):
        for action in actions:
            if isinstance(action, parser.OFPActionPushVlan):
                frame = frame[:12] + b"\x81\0\0\0" + frame[12:]
            elif isinstance(action, parser.OFPActionPopVlan):
                frame = frame[:12] + frame[16:]
            elif isinstance(action, parser.OFPActionSetField):
                places = {"eth_dst": (0, 6), "eth_src": (6, 6), "vlan_vid": (14, 2)}
                at, size = places.get(action.key, (30, 4))
                value = number(action.value) & (0xFFF if action.key == "vlan_vid" else -1)
                frame = frame[:at] + value.to_bytes(size, "big") + frame[at + size :]
            elif isinstance(action, parser.OFPActionGroup):
                self._act(self.groups[action.group_id], in_port, frame, count, rule)
            elif isinstance(action, out) and action.port == ofp.OFPP_CONTROLLER:
                for _ in range(count):
                    self._packet_in(in_port, frame, rule)
            elif isinstance(action, out) and action.port == ofp.OFPP_TABLE:
                self.forward(in_port, frame, count)
            elif isinstance(action, out):
                for port in self.ports if action.port == ofp.OFPP_FLOOD else [action.port]:
                    if port != in_port:
                        self.network.emit(self, port, frame, count)
        return frame

    def _packet_in(self, in_port, frame, rule):
        match = bytearray()
        parser.OFPMatch(in_port=in_port).serialize(match, 0)
        head = struct.pack("!IHBBQ", ofp.OFP_NO_BUFFER, len(frame), bool(rule.fields), 0, 0)
        if not self.slave:
            self.send(message(10, 0, head + match + b"\0\0" + frame))
        self.network.packet_ins.append((self.dpid, in_port, frame))

    def _modify(self, data):
        mod = parser.OFPFlowMod.parser(DATAPATH, 4, 14, len(data), 0, data)
        fields, now = numbers(mod.match), self.network.now
        rules = self._chosen(mod.table_id, fields, mod.cookie, mod.cookie_mask, mod.out_port)
        if mod.command in (ofp.OFPFC_ADD, ofp.OFPFC_MODIFY_STRICT, ofp.OFPFC_DELETE_STRICT):
            rules = [r for r in rules if (r.fields, r.mod.priority) == (fields, mod.priority)]
        end = 48 + (int.from_bytes(data[50:52], "big") + 7) // 8 * 8
        if mod.command == ofp.OFPFC_ADD:
            self.table.append(new := Rule(mod, fields, data[48:], now, now))
        for rule in rules:
            if mod.command == ofp.OFPFC_ADD:
                self.table.remove(rule)
                if not mod.flags & ofp.OFPFF_RESET_COUNTS:
                    new.packets, new.bytes, new.shown = rule.packets, rule.bytes, rule.shown
            elif mod.command >= ofp.OFPFC_DELETE:
                self._drop(rule, 2)
            else:
                rule.mod.instructions, rule.body = mod.instructions, _match_of(rule) + data[end:]

    def _chosen(self, table, fields, cookie, mask, out_port):
        return [
            rule
            for rule in self.table
            if table in (rule.mod.table_id, ofp.OFPTT_ALL)
            and rule.mod.cookie & mask == cookie & mask
            and rule.is_within(fields)
            and (out_port == ofp.OFPP_ANY or out_port in rule.outputs())
        ]

    def _age(self, rule):
        seconds, fraction = divmod(self.network.now - rule.born, 1)
        return int(seconds), int(fraction * 1e9)

    def _drop(self, rule, reason):
        self.table.remove(rule)
        mod = rule.mod
        if mod.flags & ofp.OFPFF_SEND_FLOW_REM and not self.slave:
            head = (mod.cookie, mod.priority, reason, mod.table_id, *self._age(rule))
            tail = (mod.idle_timeout, mod.hard_timeout, rule.packets, rule.bytes)
            self.send(message(11, 0, struct.pack("!QHBBIIHHQQ", *head, *tail) + _match_of(rule)))

    def _statistics(self, data, xid):
        table, out_port, cookie, mask = struct.unpack_from("!B3xI8xQQ", data, 16)
        fields = numbers(parser.OFPMatch.parser(data, 48))
        rules = self._chosen(table, fields, cookie, mask, out_port)
        if data[9] == 2:
            self._reply(xid, 2, [struct.pack("!QQI4x", 0, 0, len(rules))])
            return
        kind = "match" if fields else "cookie" if mask else "table"
        kind = kind if out_port == ofp.OFPP_ANY else "misses"
        self.reads.append(SimpleNamespace(time=self.network.now, kind=kind, entries=len(rules)))
        entries = []
        for rule in rules:
            mod = rule.mod
            head = (48 + len(rule.body), mod.table_id, *self._age(rule), mod.priority)
            tail = (mod.idle_timeout, mod.hard_timeout, mod.flags, mod.cookie, *rule.shown)
            entries.append(struct.pack("!HBxIIHHHH4xQQQ", *head, *tail) + rule.body)
        self._reply(xid, 1, entries)


def _match_of(rule):
    return rule.body[: (int.from_bytes(rule.body[2:4], "big") + 7) // 8 * 8]


def mac(host):
    return host.mac.hex(":")


class LearningSwitch:
    """Behaves as Ryu's simple_switch_13, or without `by_source` as its STP version."""

    def __init__(self, by_source=True, outside=False, **options):
        self.by_source, self.outside, self.options = by_source, outside, options
        self.ports = {}

    def start(self, world):
        for dpid in world.switches:
            world.rule(dpid, {}, [TO_CONTROLLER], priority=0, outside=self.outside)

    def packet_in(self, world, dpid, in_port, frame):
        if frame[12:14] == b"\x88\xcc":
            return
        dst, src = frame[:6].hex(":"), frame[6:12].hex(":")
        self.ports[dpid, src] = in_port
        actions = [out(self.ports.get((dpid, dst), ofp.OFPP_FLOOD))]
        if (dpid, dst) in self.ports:
            match = {
                "in_port": in_port,
                "eth_dst": dst,
                **({"eth_src": src} if self.by_source else {}),
            }
            world.rule(dpid, match, actions, priority=1, outside=self.outside, **self.options)
        packet = parser.OFPPacketOut(DATAPATH, ofp.OFP_NO_BUFFER, in_port, actions, frame)
        world.order(dpid, encoded(packet), self.outside)


class Observed(World):
    """`app` is told of packet-ins. `before` is called before the monitor starts."""

    def __init__(self, edges, app=None, before=None, **settings):
        self.app, self._before, self.packet_ins = app, before, []
        self.monitor = None
        super().__init__(edges, announce=False, **{"dump_interval": 5, **settings})
        self.run(1.5)
        for host in self.hosts.values() if app else ():
            host.announce()
        self.run(0.1)

    def start_controller(self):
        for dpid, old in self.switches.items():
            if not isinstance(old, PipelineSwitch):
                new = self.switches[dpid] = PipelineSwitch(dpid, self)
                new.ports = old.ports
                for wire in new.ports.values():
                    wire.switch = new
        if self._before is not None:
            self._before, before = None, self._before
            before(self)
        policy = make_policy(self.settings.policy)
        self.monitor = Monitor(self.settings, policy, self.rng.bytes(32), self.now, driver=Observer)
        self.monitor.set_devices(self.devices)
        self.views = Views(self.monitor, contextlib.nullcontext(), lambda: self.now)
        self.channels = {}
        for dpid in self.switches:
            self.connect(dpid)
        if self.app is not None:
            self.app.start(self)

    def exchange(self):
        super().exchange()
        while self.packet_ins:
            waiting, self.packet_ins = self.packet_ins, []
            for each in waiting if self.app else ():
                self.app.packet_in(self, *each)
            super().exchange()

    def order(self, dpid, data, outside=False):
        """Send a message from an app in the monitor's process, or from somebody else."""
        if outside or self.monitor is None:
            self.switches[dpid].obey(data)
            return
        self.now += 1e-6
        switch, driver = self.monitor.topology.switches[dpid], self.monitor.driver
        (driver.flow_mod if data[1] == 14 else driver.packet_out)(switch, data, self.now)
        switch.send(data)
        self.now += 1e-6

    def rule(self, dpid, match, actions=(), outside=False, **options):
        self.order(dpid, flow_mod(match, actions, **options), outside)

    def delete(self, dpid, match, **options):
        self.rule(dpid, match, command=ofp.OFPFC_DELETE, table_id=ofp.OFPTT_ALL, **options)

    def port(self, dpid, towards=None):
        return self.wires[dpid, towards].number if towards else 1

    def ips(self, src, dst, **more):
        ends = {"ipv4_src": self.hosts[src].ip, "ipv4_dst": self.hosts[dst].ip}
        return {"eth_type": 0x0800, **ends, **more}

    def macs(self, src, dst, **more):
        return {"eth_src": mac(self.hosts[src]), "eth_dst": mac(self.hosts[dst]), **more}

    def route(self, path, match, in_ports=False, **options):
        """Give each switch of a path a rule, the last first."""
        for before, dpid, after in reversed(list(zip([None, *path], path, [*path[1:], None]))):
            fields = {"in_port": self.port(dpid, before), **match} if in_ports else match
            self.rule(dpid, fields, [out(self.port(dpid, after))], **options)

    def flow(self, src, dst):
        (flow,) = self.rows("flows", src=self.hosts[src].ip, dst=self.hosts[dst].ip)
        return flow

    def reasons(self):
        return {(int(row["dpid"], 16), row["reason"]) for row in self.rows("unattributed")}

    def unattributed_bytes(self):
        found = self.monitor.driver.unattributed_bytes()
        return {reason: size for reason, size in found.items() if size}

    def assert_totals(self, tolerance=0.0):
        """Stop the traffic, wait for two dumps, and hold the matrix against what was received."""
        self.streams.clear()
        self.run(2 * self.settings.dump_interval)
        self.assert_final_totals(tolerance)
        assert not self.faults("internal_error")
