"""The OpenFlow 1.3 constants and message layouts that a switch needs."""

from __future__ import annotations

import struct
from collections.abc import Sequence

HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY = 0, 1, 2, 3
FEATURES_REQUEST, FEATURES_REPLY, SET_CONFIG = 5, 6, 9
PACKET_IN, FLOW_REMOVED, PORT_STATUS, PACKET_OUT, FLOW_MOD, GROUP_MOD, PORT_MOD = range(10, 17)
DELETE_GROUP = 2
MULTIPART_REQUEST, MULTIPART_REPLY, BARRIER_REQUEST, BARRIER_REPLY = range(18, 22)
ROLE_REQUEST, ROLE_REPLY = 24, 25

FLOW_STATS, AGGREGATE_STATS, PORT_DESCRIPTION = 1, 2, 13
ADD, MODIFY, MODIFY_STRICT, DELETE, DELETE_STRICT = range(5)
SEND_FLOW_REMOVED, CHECK_OVERLAP, RESET_COUNTS = 1, 2, 4
REMOVED_IDLE, REMOVED_HARD, REMOVED_DELETED = range(3)
IN_PORT, TO_TABLE, NORMAL, FLOOD, ALL, CONTROLLER, LOCAL, ANY = range(0xFFFFFFF8, 1 << 32)
ALL_TABLES, ALL_ONES = 0xFF, 2**64 - 1
NO_CHANGE, EQUAL, MASTER, SLAVE = range(4)

# Errors, each as its type and code.
BAD_TYPE, BAD_MULTIPART, IS_SLAVE, TABLE_FULL = (1, 1), (1, 2), (1, 10), (5, 1)
BAD_FIELD, BAD_TABLE, OVERLAP, TOO_MANY_ACTIONS = (4, 6), (5, 2), (5, 3), (2, 7)
STALE_ROLE, NO_ROLES = (11, 0), (11, 1)

HEADER = struct.Struct("!BBHI")
# Cookie, mask, table, command, idle and hard timeouts, priority, output port, flags, match length.
FLOW_MOD_FIELDS = struct.Struct("!8xQQBBHHH4xI4xH4xH")
# Table, output port, cookie, mask, match length.
FLOW_STATS_FIELDS = struct.Struct("!16xB3xI8xQQ2xH")
# Length, table, seconds, nanoseconds, priority, both timeouts, flags, cookie, packets, bytes.
ENTRY = struct.Struct("!HBxIIHHHH4xQQQ")
# Cookie, priority, reason, table, seconds, nanoseconds, both timeouts, packets, bytes.
REMOVED = struct.Struct("!QHBBIIHHQQ")

_MULTIPART = struct.Struct("!BBHIHH4x")
_PACKET_IN = struct.Struct("!IHBBQHHII4x2x")
_PORT = struct.Struct("!I4x6s2x16sII16xI4x")


def message(kind: int, xid: int, body: bytes = b"") -> bytes:
    return HEADER.pack(4, kind, HEADER.size + len(body), xid) + body


def role_status(role: int, generation: int) -> bytes:
    """Return the ONF's notice of a change of role, which Open vSwitch sends in OpenFlow 1.3."""
    return message(4, 0, struct.pack("!III4xQ", 0x4F4E4600, 1911, role, generation))


def split(data: bytes) -> tuple[list[bytes], bytes]:
    """Return the whole messages at the start of `data`, and the rest."""
    found, at, size = [], 0, len(data)
    while size - at >= HEADER.size and (end := at + (data[at + 2] << 8 | data[at + 3])) <= size:
        found.append(data[at:end])
        at = end
    return found, data[at:]


def is_flow_stats_reply(data: bytes) -> bool:
    return data[1] == MULTIPART_REPLY and data[8:10] == b"\0\1"


def multipart(kind: int, xid: int, entries: Sequence[bytes]) -> list[bytes]:
    """Return a reply, in as many parts as its entries need."""
    bodies = [b"".join(entries)]
    if len(bodies[0]) > 0xFFFF - _MULTIPART.size:
        each = (0xFFFF - _MULTIPART.size) // max(map(len, entries))
        bodies = [b"".join(entries[at : at + each]) for at in range(0, len(entries), each)]
    return [
        _MULTIPART.pack(4, MULTIPART_REPLY, 16 + len(body), xid, kind, number < len(bodies)) + body
        for number, body in enumerate(bodies, 1)
    ]


def port(address: bytes, number: int, name: str, up: bool, kilobits: int) -> bytes:
    live, link_down = 4, 1
    return _PORT.pack(number, address, name.encode(), 0, live if up else link_down, kilobits)


def packet_in(
    in_port: int, missed: bool, table: int, cookie: int, frame: bytes, length: int
) -> bytes:
    match = 1, 12, 0x80000004, in_port
    head = _PACKET_IN.pack(ANY, len(frame), not missed, table, cookie, *match)
    return message(PACKET_IN, 0, head + frame[:length])
