"""Open vSwitch's extensions to OpenFlow: the counting rules, and a quieter rule for probes.

An entry rule in table 0 takes each unicast IP or ARP packet first. It has the switch `learn` a rule
for the packet's pair in a spare table, looks the packet up there so that this rule counts it, and
then submits it to table 0 again, where the other controller's rules decide its fate. A table to
which connection tracking returns packets has entry rules too, which also learn the `ct_state`.

A counted packet is marked in `actset_output`, which rules can match and packet-ins do not report.
Only an output in the action set sets that field, but the set must stay empty: Open vSwitch aborts
if a packet with an action set is recirculated. So one rule writes an output, and a group's bucket
then has another rule clear the set. After a bucket, the fields are rolled back and the set is not.
Recirculation resets the field, so a packet comes back from connection tracking unmarked.

Register 15 says what a lookup in the spare table is for. To count, it holds a prefix and the input
port: controllers delete every rule with an `in_port` when that port goes down, and its counts would
go with it. Two invariants hold whichever of these rules somebody deletes:

- Only the rule that clears the set leads to the rule that writes it, so nothing is left written.
- Only the rule that writes puts the register back to 0, so no packet meets an entry rule twice.
"""

from __future__ import annotations

import struct
from collections.abc import Collection

from ryu_flowsampler.openflow import match, packets, wire
from ryu_flowsampler.openflow.messages import items

ENTRY_COOKIE, PAIR_COOKIE, MISS_COOKIE, MARK_COOKIE = (wire.OUR_COOKIE | 0xC0 + n for n in range(4))
_GROUP, _GROUP_MOD, _DELETE_GROUP, _ADD_OR_MODIFY_GROUP, _INDIRECT = 0xF5A300C0, 15, 2, 0x8000, 2
DELETE_RULES = wire.in_table(wire.delete_rules(ENTRY_COOKIE, wire.ALL_ONES - 3), wire.ALL_TABLES)
DELETE_GROUP = wire.message(
    _GROUP_MOD, wire.COMMAND_XID, struct.pack("!HBxI", _DELETE_GROUP, _INDIRECT, _GROUP)
)
DELETE_ALL = DELETE_RULES + DELETE_GROUP
MISS_PRIORITY = 0xFFFE

REGISTER, CT_STATE, ACTSET_OUTPUT = 1 << 7 | 15, 1 << 7 | 105, 0xFFFF << 7 | 43
# The register's prefixes. That of a packet back from connection tracking is followed by its table.
ARRIVED, RETURNED = b"\xf5\xa3", b"\xf6"
# Its values for the lookups that mark a packet.
_CLEAR, _WRITE = 0xF7000000, 0xF8000000
TRACKED, NO_TABLE = 0x20, 0xFF

DESCRIPTION_QUERY = struct.pack("!HH4x", 0, 0)
MAKER = b"Nicira"

_VENDOR = 0x2320
_MOVE, _LOAD, _RESUBMIT, _CONTROLLER, _CT, _NAT, _LEARN = 6, 7, 14, 20, 35, 36, 45
_RESUBMIT_HERE = 1
_ONF, _UNSET, _WRITE_ACTIONS, _CLEAR_ACTIONS, _TO_GROUP = b"ONF\0", 0xFFFFFFF7, 3, 5, 22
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


def _learn(kind: int, table: int, idle_timeout: int, limit: int, *more: tuple[int, int]) -> bytes:
    # To Open vSwitch, a limit of 0 is no limit.
    if limit < 1:
        return b""
    # The flag delete_learned must stay off. With it, Open vSwitch removes a rule twice and aborts
    # when a learned rule expires together with the rule that learned it.
    head = (idle_timeout, 0, 0xFFFF, PAIR_COOKIE, 0, table, limit)
    body = struct.pack("!HHHQHB5xI4x", *head)
    body += struct.pack("!HHIH", _IMMEDIATE | 16, kind, _ETH_TYPE, 0)
    for field, width in ((_REG15, 32), (_ETH_SRC, 48), *_LEARNED[kind], *more):
        body += struct.pack("!HIHIH", width, field, 0, field, 0)
    return _action(_LEARN, body)


def _state(value: int) -> bytes:
    return match.masked(CT_STATE, value.to_bytes(4, "big"), TRACKED.to_bytes(4, "big"))


def _prefixed(prefix: bytes) -> bytes:
    mask = b"\xff" * len(prefix)
    return match.masked(REGISTER, prefix.ljust(4, b"\0"), mask.ljust(4, b"\0"))


def _mark_rule(fields: bytes, actions: bytes, instruction: bytes, lease: int) -> bytes:
    rule = wire.add_actions(MARK_COOKIE, MISS_PRIORITY, match.encode(fields), actions, lease)
    return wire.message(wire.FLOW_MOD, wire.COMMAND_XID, rule[wire.HEADER.size :] + instruction)


def _step(now: int, then: int, instruction: bytes, lease: int) -> bytes:
    fields = match.field(REGISTER, now.to_bytes(4, "big"))
    return _mark_rule(fields, _load(then, 0, 32), instruction, lease)


def _entry_rule(kind: int, fields: bytes, actions: bytes, lease: int) -> bytes:
    fields += match.field(ACTSET_OUTPUT, _ONF + _UNSET.to_bytes(4, "big"))
    fields += match.field(REGISTER, bytes(4)) + match.field(match.ETH_TYPE, kind.to_bytes(2, "big"))
    if kind != packets.ARP:
        fields += match.masked(match.ETH_DST, bytes(6), b"\1" + bytes(5))
    return wire.add_actions(ENTRY_COOKIE, 0xFFFF, match.encode(fields), actions, lease)


def _count(prefix: bytes, learn: bytes, table: int) -> bytes:
    """Return the actions that count a packet, and then mark it."""
    port = _action(_MOVE, struct.pack("!HHHII", 16, 0, 0, _IN_PORT, _REG15))
    counting = port + _load(int.from_bytes(prefix, "big"), 16, 16) + learn + _resubmit(table)
    # The first lookup meets the rule that clears, and the second the rule that writes.
    marking = _load(_CLEAR, 0, 32) + 2 * _resubmit(table)
    return counting + marking + struct.pack("!HHI", _TO_GROUP, 8, _GROUP)


def marking_group(table: int) -> bytes:
    """Return the group-mod that must come before the counting rules."""
    actions = _load(_CLEAR, 0, 32) + _resubmit(table)
    head = struct.pack("!HBxI", _ADD_OR_MODIFY_GROUP, _INDIRECT, _GROUP)
    bucket = struct.pack("!HHII4x", 16 + len(actions), 0, wire.ANY, wire.ANY) + actions
    return wire.message(_GROUP_MOD, wire.COMMAND_XID, head + bucket)


def counting_rules(
    table: int, lease: int, idle_timeout: int, limit: int, returns: Collection[int] = ()
) -> list[bytes]:
    """Return the flow-mods that start or renew counting. The rules expire after `lease` seconds.

    The switch learns while it has under `limit` pairs' rules. `returns` are the tables to which
    connection tracking returns packets.
    """
    # The spare table's rules go in first and outlive the others, so no packet looks past them.
    longer, clear = lease + 2, struct.pack("!HH4x", _CLEAR_ACTIONS, 8)
    write = struct.pack("!HH4xHH12x", _WRITE_ACTIONS, 24, wire.OUTPUT, 16)
    spare = [
        wire.add_actions(MISS_COOKIE, MISS_PRIORITY, match.encode(_prefixed(ARRIVED)), b"", longer),
        _step(_CLEAR, _WRITE, clear, longer),
        _step(_WRITE, 0, write, longer),
    ]
    entries, arriving = [], _state(0) if 0 in returns else b""
    for kind in _LEARNED:
        actions = _count(ARRIVED, _learn(kind, table, idle_timeout, limit), table) + _resubmit(0)
        entries.append(_entry_rule(kind, b"" if kind == packets.ARP else arriving, actions, lease))
    if returns:
        spare.append(_mark_rule(_prefixed(RETURNED), b"", b"", longer))
    for back in sorted(returns):
        for kind in (packets.IPV4, packets.IPV6):
            learn = _learn(kind, table, idle_timeout, limit, (CT_STATE << 9 | 4, 8))
            actions = _count(RETURNED + bytes([back]), learn, table) + _resubmit(back)
            entries.append(wire.in_table(_entry_rule(kind, _state(TRACKED), actions, lease), back))
    return [wire.in_table(each, table) for each in spare] + entries


def standing_rules(returns: Collection[int]) -> int:
    """Return how many rules of ours a switch has besides those that it learns."""
    return len(counting_rules(1, 0, 0, 0, returns))


def tracking(action: bytes) -> tuple[int, bool] | None:
    """If the action is `ct`, return the table that it returns to and whether it may translate."""
    if len(action) < 24 or not _is(action, _CT):
        return None
    return action[18], any(_is(nested, _NAT) for _, nested in items(action[24:]))


def resubmitting(action: bytes) -> int | None:
    """If the action is `resubmit`, return its table. NO_TABLE stands for its rule's own."""
    if len(action) < 16 or not (_is(action, _RESUBMIT) or _is(action, _RESUBMIT_HERE)):
        return None
    return action[12] if _is(action, _RESUBMIT) else NO_TABLE


def _is(action: bytes, subtype: int) -> bool:
    return action[:2] == b"\xff\xff" and action[4:10] == struct.pack("!IH", _VENDOR, subtype)


# Faucet logs each packet-in that its own rules did not cause, but does not ask for table misses. So
# a probe that this action sends to the controllers as a table miss does not reach it.
AS_TABLE_MISS = _action(_CONTROLLER, struct.pack("!HHB", 0xFFFF, 0, wire.NO_MATCH))
