"""A model network whose rules are another app's, with the monitor observing it.

Ryu's own classes encode that app's messages, so they owe nothing to our codec.
"""

from types import SimpleNamespace

from ryu.ofproto import ofproto_v1_3 as ofp
from ryu.ofproto import ofproto_v1_3_parser as parser

from fake_switch import wire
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
        world.app_sends(dpid, encoded(packet), self.outside)


class Observed(World):
    """`app` is told of packet-ins. `before` is called before the monitor starts."""

    mode = "observe"

    def __init__(self, edges, app=None, before=None, **settings):
        self.app, self._before, self.packet_ins = app, before, []
        self.monitor = None
        # The flow-mods that the monitor itself has sent.
        self.own_flow_mods = []
        super().__init__(edges, announce=False, **{"dump_interval": 5, **settings})
        self.run(1.5)
        for host in self.hosts.values() if app else ():
            host.announce()
        self.run(0.1)

    def start_controller(self):
        if self._before is not None:
            self._before, before = None, self._before
            before(self)
        super().start_controller()
        if self.app is not None:
            self.app.start(self)

    def tap(self, switch, data, to_switch):
        for each in wire.split(data)[0]:
            if each[1] == wire.PACKET_IN:
                self.packet_ins.append((switch.dpid, int.from_bytes(each[32:36], "big"), each[42:]))
            elif each[1] == wire.FLOW_MOD and each[4:8] != b"\0\0\0\1":
                self.own_flow_mods.append(each)

    def exchange(self):
        super().exchange()
        while self.packet_ins:
            waiting, self.packet_ins = self.packet_ins, []
            for each in waiting if self.app else ():
                self.app.packet_in(self, *each)
            super().exchange()

    def app_sends(self, dpid, data, outside=False):
        """Send a message from an app in the monitor's process, or from somebody else."""
        if outside or self.monitor is None:
            self.switches[dpid].obey(data)
            return
        self.now += 1e-6
        switch = self.monitor.network.switches[dpid]
        self.monitor.observer.app_sends(switch, data, self.now)
        switch.send(data)
        self.now += 1e-6

    def rule(self, dpid, match, actions=(), outside=False, **options):
        self.app_sends(dpid, flow_mod(match, actions, **options), outside)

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
        found = self.snapshots.summary()["unattributed_bytes"]
        return {reason: size for reason, size in found.items() if size}

    def assert_totals(self, tolerance=0.0):
        """Stop the traffic, wait for two dumps, and hold the matrix against what was received."""
        self.streams.clear()
        self.run(2 * self.settings.dump_interval)
        self.assert_final_totals(tolerance)
