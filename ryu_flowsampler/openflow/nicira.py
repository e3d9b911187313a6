"""Open vSwitch's extensions to OpenFlow: the counting rules, and a quieter rule for probes.

An entry rule in table 0 takes each unicast IP or ARP packet first. It has the switch `learn` a rule
for the packet's pair in a spare table, looks the packet up there so that this rule counts it, and
then submits it to table 0 again, where the other controller's rules decide its fate.

Register 15 tells the three stages apart. It is 0 on arrival, holds a mark and the input port in the
spare table, and is 1 afterwards. The port is matched through the register, because controllers
delete every rule with an `in_port` when that port goes down, and its counts would go with it.
"""

from __future__ import annotations

import struct

from ryu_flowsampler.openflow import match, packets, wire

ENTRY_COOKIE, PAIR_COOKIE, MISS_COOKIE = (wire.OUR_COOKIE | 0xC0 + each for each in range(3))
DELETE_ALL = wire.in_table(wire.delete_rules(ENTRY_COOKIE, wire.ALL_ONES - 3), wire.ALL_TABLES)
# A switch has this many rules of ours besides those that it learns.
STANDING_RULES = 4
MISS_PRIORITY = 0xFFFE

REGISTER, MARK = 1 << 7 | 15, b"\xf5\xa3"
# Open vSwitch has three names for the same bits: reg15, and the wider xreg7 and xxreg3.
REGISTER_NAMES = frozenset((REGISTER, 0x8001 << 7 | 7, 1 << 7 | 114))

DESCRIPTION_QUERY = struct.pack("!HH4x", 0, 0)
MAKER = b"Nicira"

_VENDOR = 0x2320
_MOVE, _LOAD, _RESUBMIT, _CONTROLLER, _LEARN = 6, 7, 14, 20, 45
_IMMEDIATE, _SAME_PORT = 1 << 13, 0xFFF8
_IN_PORT, _ETH_DST, _ETH_SRC, _ETH_TYPE, _VLAN, _REG15 = 0x2, 0x206, 0x406, 0x602, 0x802, 0x11E04
# The fields that a learned rule takes from its first packet, with their widths in bits.
_LEARNED = {
    packets.IPV4: ((_ETH_DST, 48), (_VLAN, 13), (0xE04, 32), (0x1004, 32)),
    packets.IPV6: ((_ETH_DST, 48), (_VLAN, 13), (0x12610, 128), (0x12810, 128)),
    # These only show where each host is, which a host that never sends IP would not otherwise do.
    packets.ARP: ((0x2004, 32),),
}


def is_counting(cookie: int) -> bool:
    return cookie & ~3 == ENTRY_COOKIE


def _action(subtype: int, body: bytes) -> bytes:
    body += bytes(-(len(body) + 10) % 8)
    return struct.pack("!HHIH", 0xFFFF, len(body) + 10, _VENDOR, subtype) + body


def _load(value: int, offset: int, width: int) -> bytes:
    return _action(_LOAD, struct.pack("!HIQ", offset << 6 | width - 1, _REG15, value))


def _resubmit(table: int) -> bytes:
    return _action(_RESUBMIT, struct.pack("!HB", _SAME_PORT, table))


def _learn(kind: int, table: int, idle_timeout: int, limit: int) -> bytes:
    # The flag delete_learned must stay off. With it, Open vSwitch removes a rule twice and aborts
    # when a learned rule expires together with the rule that learned it.
    head = (idle_timeout, 0, 0xFFFF, PAIR_COOKIE, 0, table, limit)
    body = struct.pack("!HHHQHB5xI4x", *head)
    body += struct.pack("!HHIH", _IMMEDIATE | 16, kind, _ETH_TYPE, 0)
    for field, width in ((_REG15, 32), (_ETH_SRC, 48), *_LEARNED[kind]):
        body += struct.pack("!HIHIH", width, field, 0, field, 0)
    return _action(_LEARN, body)


def counting_rules(table: int, lease: int, idle_timeout: int, limit: int) -> list[bytes]:
    """Return the flow-mods that start or renew counting. The rules expire after `lease` seconds."""
    marked = match.masked(REGISTER, MARK + bytes(2), b"\xff\xff\0\0")
    miss = wire.add_actions(MISS_COOKIE, MISS_PRIORITY, match.encode(marked), b"", lease + 2)
    # The miss rule goes in first and outlives the others, so no packet looks past it in that table.
    mods = [wire.in_table(miss, table)]
    for kind in _LEARNED:
        fields = match.field(REGISTER, bytes(4)) + match.field(
            match.ETH_TYPE, kind.to_bytes(2, "big")
        )
        if kind != packets.ARP:
            fields += match.masked(match.ETH_DST, bytes(6), b"\1" + bytes(5))
        actions = (
            _action(_MOVE, struct.pack("!HHHII", 16, 0, 0, _IN_PORT, _REG15))
            + _load(int.from_bytes(MARK, "big"), 16, 16)
            + _learn(kind, table, idle_timeout, limit)
            + _resubmit(table)
            + _load(1, 0, 32)
            + _resubmit(0)
        )
        mods.append(wire.add_actions(ENTRY_COOKIE, 0xFFFF, match.encode(fields), actions, lease))
    return mods


# Faucet logs each packet-in that its own rules did not cause, but does not ask for table misses. So
# a probe that this action sends to the controllers as a table miss does not reach it.
AS_TABLE_MISS = _action(_CONTROLLER, struct.pack("!HHB", 0xFFFF, 0, wire.NO_MATCH))
