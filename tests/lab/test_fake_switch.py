"""The fake switch and real Open vSwitch are given the same messages, and must answer alike."""

import contextlib
import socket
import struct
import time

import networkx as nx
import pytest
from ryu.ofproto import ofproto_parser

from fake_switch import wire
from fake_switch.frames import udp
from fake_switch.switch import FakeSwitch
from mininet_topos.waiting import wait_for
from tests.support.labs import running_lab
from tests.support.pipeline import DATAPATH, TO_CONTROLLER, encoded, flow_mod, ofp, out, parser

pytestmark = pytest.mark.lab

HOSTS = {1: "h1", 2: "h1b", 3: "h1c"}
# No host has these addresses, so none answers.
FRAME = udp(b"\2\0\0\0\0\xa1", b"\2\0\0\0\0\xa2", "192.0.2.1", "192.0.2.2", 100)
PAIR = {"eth_type": 0x0800, "ipv4_src": "192.0.2.1", "ipv4_dst": "192.0.2.2"}
NOTICE = ofp.OFPFF_SEND_FLOW_REM


class Fake:
    def __init__(self):
        self.now, self._frames = 0.0, []
        self.switch = FakeSwitch(1, self)
        self.switch.ports = dict.fromkeys(HOSTS, True)
        self.switch.connect()

    def emit(self, switch, number, frame, count):
        self._frames += [(number, frame)] * count

    def rule_changed(self, switch, rule):
        pass

    def send(self, *messages):
        self.switch.receive(b"".join(messages))

    def inject(self, port, frame, count=1):
        self.switch.forward(port, frame, count)

    def limit(self, rules):
        self.switch.capacity = rules

    def wait(self, seconds):
        self.now += seconds
        self.switch.step()

    def heard(self):
        return self.switch.outgoing, self._frames


class Real:
    def __init__(self, lab, cleanup):
        self._lab, self._data = lab, b""
        lab.run("ovs-vsctl clear Bridge s1 flow_tables")
        lab.ofctl("del-groups", "s1")
        lab.ofctl("del-flows", "s1")
        lab.run("ovs-appctl revalidator/purge")
        self._control = cleanup.enter_context(lab.socket())
        wait_for(lambda: not self._control.connect_ex(("127.0.0.1", 6653)), "the switch to listen")
        self._hosts = {}
        for port, name in HOSTS.items():
            self._hosts[port] = cleanup.enter_context(
                lab.socket(name, socket.AF_PACKET, socket.SOCK_RAW)
            )
            self._hosts[port].bind((lab.hosts[name].interface, 0x0800))
            self._hosts[port].setblocking(False)
        self.send(wire.message(wire.HELLO, 0), encoded(parser.OFPSetConfig(DATAPATH, 0, 0xFFFF)))

    def send(self, *messages):
        self._control.sendall(b"".join(messages))
        self._synchronise()
        self._lab.run("ovs-appctl revalidator/wait")

    def inject(self, port, frame, count=1):
        for _ in range(count):
            self._hosts[port].send(frame)
            time.sleep(0.01)
        self._synchronise()

    def limit(self, rules):
        table = f"--id=@t create Flow_Table flow_limit={rules} overflow_policy=refuse"
        self._lab.run(f"ovs-vsctl -- {table} -- set Bridge s1 flow_tables=0=@t")

    def wait(self, seconds):
        time.sleep(seconds)
        self._lab.run("ovs-appctl revalidator/wait")

    def heard(self):
        self._synchronise()
        frames = []
        for port, host in self._hosts.items():
            with contextlib.suppress(BlockingIOError):
                while True:
                    frames.append((port, host.recv(2000)))
        return wire.split(self._data)[0], frames

    def _synchronise(self):
        mark = struct.pack("!d", time.monotonic())
        self._control.sendall(wire.message(wire.ECHO_REQUEST, 0, mark))
        while mark not in self._data:
            self._data += self._control.recv(1 << 20)


def described(message):
    """What a message says, less the times and whatever else no two runs would share."""
    parsed = ofproto_parser.msg(DATAPATH, *ofproto_parser.header(message), message)
    if message[1] == wire.ERROR:
        return "error", parsed.type, parsed.code, parsed.data[:64]
    if message[1] == wire.PACKET_IN:
        return "packet-in", parsed.match["in_port"], parsed.reason, parsed.cookie, parsed.data.hex()
    if message[1] == wire.FLOW_REMOVED:
        return "removed", parsed.reason, *rule_of(parsed)
    if wire.is_flow_stats_reply(message):
        rules = [(*rule_of(each), each.flags, str(each.instructions)) for each in parsed.body]
        return "rules", sorted(rules)
    return type(parsed).__name__, str(getattr(parsed, "body", ""))


def rule_of(each):
    timeouts, counts = (each.idle_timeout, each.hard_timeout), (each.packet_count, each.byte_count)
    return each.table_id, each.priority, each.cookie, *timeouts, *counts, str(each.match)


def read(**filters):
    match = parser.OFPMatch(**filters.pop("match", {}))
    return encoded(parser.OFPFlowStatsRequest(DATAPATH, match=match, **filters))


def delete(match, command=ofp.OFPFC_DELETE, **options):
    return flow_mod(match, command=command, **options)


def a_miss_goes_to_the_controller_and_a_hit_is_counted(switch):
    switch.send(flow_mod({}, [TO_CONTROLLER], priority=0, cookie=5))
    switch.inject(1, FRAME)
    macs = {"eth_dst": "02:00:00:00:00:a2", "eth_src": "02:00:00:00:00:a1"}
    switch.send(flow_mod({"in_port": 1, **macs, **PAIR}, [out(2), out(1)]))
    switch.send(flow_mod({"in_port": 2}, [out(ofp.OFPP_IN_PORT), out(ofp.OFPP_FLOOD)]))
    switch.send(flow_mod({"in_port": 3}, [out(ofp.OFPP_CONTROLLER, 0xFFFF)], cookie=6))
    for port in HOSTS:
        switch.inject(port, FRAME, 3)
    switch.wait(0.6)
    switch.send(read(), encoded(parser.OFPAggregateStatsRequest(*ALL_RULES)))


ALL_RULES = DATAPATH, 0, ofp.OFPTT_ALL, ofp.OFPP_ANY, ofp.OFPG_ANY, 0, 0, parser.OFPMatch()


def a_rule_added_over_itself_keeps_its_counts_and_takes_the_new_cookie(switch):
    switch.send(flow_mod(PAIR, [out(2)], cookie=1, flags=NOTICE))
    switch.inject(1, FRAME, 4)
    switch.wait(0.6)
    switch.send(flow_mod(PAIR, [out(3)], cookie=2, flags=NOTICE), read())
    switch.send(flow_mod(PAIR, [out(2)], cookie=3, command=ofp.OFPFC_MODIFY), read())
    switch.send(flow_mod(PAIR, [out(2)], cookie=4, flags=ofp.OFPFF_RESET_COUNTS), read())


def requests_and_deletions_select_by_cookie_match_and_port(switch):
    for number in range(1, 7):
        match = {**PAIR, "ip_proto": 17, "udp_src": number}
        switch.send(flow_mod(match, [out(number % 3 + 1)], cookie=1 << number, flags=NOTICE))
    switch.send(flow_mod(PAIR, [out(2)], priority=5, flags=NOTICE))
    switch.send(read(cookie=4, cookie_mask=2**64 - 1), read(cookie=0, cookie_mask=0b101010))
    switch.send(read(match={**PAIR, "ip_proto": 17}), read(out_port=2), read(table_id=1))
    switch.send(delete(PAIR, ofp.OFPFC_DELETE_STRICT), read())
    switch.send(delete(PAIR, ofp.OFPFC_DELETE_STRICT, priority=5, cookie=1, cookie_mask=1), read())
    switch.send(delete(PAIR, ofp.OFPFC_DELETE_STRICT, priority=5))
    switch.send(delete({}, cookie=8, cookie_mask=2**64 - 1))
    switch.send(delete(PAIR, out_port=1))
    switch.send(read())


def tables_tags_metadata_and_groups(switch):
    bucket = parser.OFPBucket(
        actions=[parser.OFPActionSetField(eth_src="02:00:00:00:00:09"), out(3)]
    )
    switch.send(
        encoded(parser.OFPGroupMod(DATAPATH, ofp.OFPGC_ADD, ofp.OFPGT_INDIRECT, 7, [bucket]))
    )
    push = [parser.OFPActionPushVlan(0x8100), parser.OFPActionSetField(vlan_vid=0x100A)]
    mark = [parser.OFPInstructionWriteMetadata(7, 0xFF)]
    switch.send(flow_mod({"vlan_vid": 0}, push, more=mark, goto=1))
    tagged = {"vlan_vid": 0x100A, "metadata": 7}
    onward = [TO_CONTROLLER, parser.OFPActionPopVlan()]
    switch.send(flow_mod(tagged, onward, write=[parser.OFPActionGroup(7)], table_id=1))
    switch.inject(1, FRAME, 2)
    switch.send(encoded(parser.OFPPacketOut(DATAPATH, ofp.OFP_NO_BUFFER, 1, [out(2)], FRAME)))


def rules_expire_with_their_final_counts(switch):
    switch.send(flow_mod(PAIR, [out(2)], idle_timeout=2, flags=NOTICE))
    switch.inject(1, FRAME, 3)
    switch.wait(0.1)
    switch.wait(4)
    switch.send(flow_mod({"in_port": 3}, hard_timeout=1, flags=NOTICE))
    switch.send(flow_mod({"in_port": 2}, hard_timeout=1))
    switch.wait(3)
    switch.send(read())


def a_full_table_and_a_slave_are_refused(switch):
    switch.limit(1)
    switch.send(flow_mod(PAIR, [out(2)]), flow_mod(PAIR, [out(3)]), flow_mod({}, [out(2)]))
    switch.send(encoded(parser.OFPRoleRequest(DATAPATH, ofp.OFPCR_ROLE_SLAVE, 0)))
    switch.send(delete({}), read(), encoded(parser.OFPBarrierRequest(DATAPATH)))


SCRIPTS = [
    a_miss_goes_to_the_controller_and_a_hit_is_counted,
    a_rule_added_over_itself_keeps_its_counts_and_takes_the_new_cookie,
    requests_and_deletions_select_by_cookie_match_and_port,
    tables_tags_metadata_and_groups,
    rules_expire_with_their_final_counts,
    a_full_table_and_a_slave_are_refused,
]


@pytest.fixture(scope="module")
def lab():
    graph = nx.Graph()
    graph.add_node(1, hosts=len(HOSTS))
    with running_lab(graph) as lab:
        for host in HOSTS.values():
            lab.run("sysctl -w net.ipv6.conf.all.disable_ipv6=1", host)
        lab.run("ovs-vsctl set-controller s1 ptcp:6653:127.0.0.1")
        lab.run("ovs-vsctl set Controller s1 type=primary inactivity_probe=0")
        yield lab


@pytest.fixture
def real(lab):
    with contextlib.ExitStack() as cleanup:
        yield Real(lab, cleanup)


def transcript(switch, script):
    script(switch)
    messages, frames = switch.heard()
    said = [described(each) for each in messages if each[1] not in (0, 2, 3)]
    print(type(switch).__name__, *said, sep="\n")
    return said, sorted(frames)


@pytest.mark.parametrize("script", SCRIPTS)
def test_both_say_and_forward_the_same(real, script):
    expected = transcript(real, script)
    assert expected[0]
    assert transcript(Fake(), script) == expected


def cached_packets_are_credited_to_the_rule_that_matches_later(switch):
    switch.send(flow_mod({}, [out(3)], priority=0))
    switch.inject(1, FRAME, 5)
    switch.send(read(), flow_mod({"in_port": 1}, [out(2)], flags=NOTICE))
    switch.wait(0.6)
    switch.send(read())
    switch.inject(1, FRAME, 3)
    switch.send(delete({"in_port": 1}))
    switch.wait(0.6)
    switch.send(read())


def test_both_credit_cached_packets_late(lab):
    script = cached_packets_are_credited_to_the_rule_that_matches_later
    expected, seen = transcript(Fake(), script), []

    def same():
        # The real counters step by their own clock, which may strike in the middle of a burst.
        with contextlib.ExitStack() as cleanup:
            seen.append(transcript(Real(lab, cleanup), script))
        return seen[-1] == expected or len(seen) == 8

    wait_for(same, "a run in which no step fell inside a burst", 120)
    assert seen[-1] == expected
