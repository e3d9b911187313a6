"""What a control message is for, judged by its bytes alone, as a tap on the wire would judge it."""

from __future__ import annotations

from ryu_flowsampler.openflow import probes, wire

PURPOSES = ("reads", "discovery", "keep-alive", "rules", "packets")
READS, DISCOVERY, KEEP_ALIVE, RULES, PACKETS = range(len(PURPOSES))

_GROUP_MOD, _TABLE_MOD, _METER_MOD = 15, 17, 29
# The types that are left out tell either side what the other is, which is discovery.
_BY_TYPE = {
    **dict.fromkeys((wire.ECHO_REQUEST, wire.ECHO_REPLY), KEEP_ALIVE),
    **dict.fromkeys((wire.FLOW_MOD, wire.FLOW_REMOVED, _GROUP_MOD, _TABLE_MOD, _METER_MOD), RULES),
    **dict.fromkeys((wire.BARRIER_REQUEST, wire.BARRIER_REPLY), RULES),
    **dict.fromkeys((wire.MULTIPART_REQUEST, wire.MULTIPART_REPLY), READS),
    **dict.fromkeys((wire.PACKET_IN, wire.PACKET_OUT), PACKETS),
}
# These multipart types describe the switch, its groups, meters, tables and ports.
_DESCRIPTIONS = frozenset(bytes([0, kind]) for kind in (0, 8, 11, 12, wire.STATS_PORT_DESC))
# An error quotes the message that caused it, from this byte on.
_QUOTED = 12


def purpose_of(message: bytes) -> int:
    kind = message[1]
    if kind == wire.ERROR and len(message) >= _QUOTED + wire.HEADER.size:
        message = message[_QUOTED:]
        kind = message[1]
    purpose = _BY_TYPE.get(kind, DISCOVERY)
    if purpose == READS and message[8:10] in _DESCRIPTIONS:
        return DISCOVERY
    return DISCOVERY if purpose == PACKETS and probes.MARK in message else purpose
