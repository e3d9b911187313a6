"""Our codec against Ryu's, which is another reading of the same specification."""

import struct

import numpy as np
import pytest
from ryu.lib.packet import arp, ethernet, icmpv6, ipv4, ipv6, lldp, packet, tcp, udp, vlan
from ryu.ofproto import ofproto_parser, ofproto_protocol
from ryu.ofproto import ofproto_v1_3 as of
from ryu.ofproto import ofproto_v1_3_parser as parser

from ryu_flowsampler.openflow import match, packets, probes, stats, wire

SWITCH = ofproto_protocol.ProtocolDesc(4)
A, B = "02:00:00:00:00:0a", "02:00:00:00:00:0b"


def frame(kind, *layers):
    built = packet.Packet()
    for layer in (ethernet.ethernet(B, A, kind), *layers):
        built.add_protocol(layer)
    built.serialize()
    return bytes(built.data)


def serialised(message, xid):
    message.set_xid(xid)
    message.serialize()
    return bytes(message.buf)


V4 = {"src": "10.0.0.1", "dst": "10.0.0.2"}
V6 = {"src": "fd00::1", "dst": "fd00::2"}
MATCH_V4 = {"eth_type": 0x800, "ipv4_src": "10.0.0.1", "ipv4_dst": "10.0.0.2"}
MATCH_V6 = {"eth_type": 0x86DD, "ipv6_src": "fd00::1", "ipv6_dst": "fd00::2"}
CASES = [
    (
        frame(0x800, ipv4.ipv4(proto=6, **V4), tcp.tcp(7, 80)),
        {**MATCH_V4, "ip_proto": 6, "tcp_src": 7, "tcp_dst": 80},
    ),
    (
        frame(0x8100, vlan.vlan(vid=5), ipv4.ipv4(proto=17, **V4), udp.udp(7, 53)),
        {**MATCH_V4, "ip_proto": 17, "udp_src": 7, "udp_dst": 53},
    ),
    (
        frame(0x800, ipv4.ipv4(proto=17, flags=1, **V4), udp.udp(7, 53)),
        {**MATCH_V4, "ip_proto": 17, "udp_src": 0, "udp_dst": 0},
    ),
    (
        frame(0x86DD, ipv6.ipv6(nxt=0, ext_hdrs=[ipv6.hop_opts(nxt=17)], **V6), udp.udp(7, 53)),
        {**MATCH_V6, "ip_proto": 17, "udp_src": 7, "udp_dst": 53},
    ),
    (
        frame(0x86DD, ipv6.ipv6(nxt=58, **V6), icmpv6.icmpv6(128, data=icmpv6.echo())),
        {**MATCH_V6, "ip_proto": 58},
    ),
]


@pytest.mark.parametrize(("data", "expected"), CASES)
def test_a_frame_becomes_a_rule_that_matches_it(data, expected):
    fields = packets.flow_fields(packets.parse(data), five_tuple=True)
    rule = wire.add_rule(99, 1001, match.encode(fields), 3, 30, wire.SEND_FLOW_REMOVED)
    read = ofproto_parser.msg(SWITCH, *ofproto_parser.header(rule), rule)
    vlan = {"vlan_vid": 0x1005} if data[12] == 0x81 else {}
    assert dict(read.match.items()) == {"eth_src": A, "eth_dst": B, **vlan, **expected}
    assert (read.cookie, read.priority, read.idle_timeout) == (99, 1001, 30)
    assert (read.command, read.flags) == (of.OFPFC_ADD, of.OFPFF_SEND_FLOW_REM)
    assert [action.port for action in read.instructions[0].actions] == [3]
    assert packets.from_fields(match.decode(fields))[:7] == packets.parse(data)[:7]


def test_bulk_requests_are_byte_for_byte_what_ryu_would_send():
    cookies = [wire.FLOW_COOKIE | 5, wire.ALL_ONES - 1]
    theirs = (
        serialised(parser.OFPFlowStatsRequest(SWITCH, cookie=cookie, cookie_mask=2**64 - 1), xid)
        for xid, cookie in enumerate(cookies)
    )
    assert stats.requests(np.arange(2), np.array(cookies, np.uint64), wire.ALL_ONES) == b"".join(
        theirs
    )


def test_a_packet_out_is_what_ryu_would_send():
    actions = [parser.OFPActionOutput(port, 0xFFFF) for port in (1, 4)]
    theirs = parser.OFPPacketOut(SWITCH, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, actions, b"frame")
    assert wire.packet_out([1, 4], b"frame") == serialised(theirs, wire.COMMAND_XID)


def test_a_flood_too_long_for_one_message_is_split():
    data, ports = wire.packet_out(range(1, 101), bytes(65_000)), []
    while data:
        length, actions = struct.unpack_from("!2xH12xH", data)
        ports += [port for (port,) in struct.iter_unpack("!4xI8x", data[24 : 24 + actions])]
        data = data[length:]
    assert ports == list(range(1, 101))


def test_the_questions_put_to_a_silent_host_are_well_formed():
    table_reads = bytes.fromhex("02f501020304")
    request = packet.Packet(packets.who_has(packets.parse(CASES[0][0]), table_reads)).get_protocol(
        arp.arp
    )
    assert (request.opcode, request.src_ip, request.dst_ip) == (1, "0.0.0.0", "10.0.0.2")
    head, network, message = packet.Packet(packets.who_has(packets.parse(CASES[3][0]), table_reads))
    assert (head.dst, network.hop_limit, message.data.dst) == (B, 255, "fd00::2")
    ours, message.csum = message.csum, 0
    message.serialize(b"", network)
    assert message.csum == ours


def test_a_probe_is_valid_lldp():
    probe = probes.Signer(b"key", "east").frame(2**64 - 2, 7, 12.5, False)
    kinds = [tlv.tlv_type for tlv in packet.Packet(probe).get_protocol(lldp.lldp).tlvs]
    assert kinds == [1, 2, 3, 127, 0]
