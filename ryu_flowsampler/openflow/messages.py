"""The messages that switches send, decoded. Every function raises Malformed and nothing else."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from ryu_flowsampler.openflow import match, wire
from ryu_flowsampler.openflow.wire import Malformed

# An entry up to the fields of its match.
_FLOW_STATS = struct.Struct("!HBxIIHHH6xQQQHH")
_FLOW_REMOVED = struct.Struct("!8xQHBBIIHHQQ")
_PORT = struct.Struct("!I4x6s2x16sIII12xI4x")
PORT_SIZE = _PORT.size
# The speeds of the first bits of ofp_port_features.
_SPEEDS = (1e7, 1e7, 1e8, 1e8, 1e9, 1e9, 1e10, 4e10, 1e11, 1e12)
_TWO_SHORTS = struct.Struct("!HH")
_MULTIPART = struct.Struct("!8xHH4x")
_ERROR = struct.Struct("!8xHH")
_FAILED_FLOW_MOD = struct.Struct("!20xQ8xB")
_FAILED_PACKET_OUT = struct.Struct("!28xH")
_FEATURES = struct.Struct("!8xQ5xB")
_WORD = struct.Struct("!I")
_LONE_IN_PORT = struct.pack("!HH", 1, 12) + match.field(match.IN_PORT, bytes(4))[:4]


class PortState(NamedTuple):
    """A port, as its switch describes it."""

    number: int
    name: str
    up: bool
    # In bits a second.
    speed: float = math.nan
    # The bits by which it is blocked.
    blocks: int = 0
    mac: bytes = b""


class Entry(NamedTuple):
    """One entry of a statistics reply or a flow-removed message."""

    table: int
    priority: int
    cookie: int
    fields: bytes
    instructions: bytes
    idle_timeout: int
    hard_timeout: int
    duration: float
    packets: int
    bytes: int

    @property
    def counts(self) -> tuple[int, int] | None:
        """Its bytes and packets, unless the switch cannot count them."""
        counts = self.bytes, self.packets
        return None if wire.ALL_ONES in counts else counts


class Refusal(NamedTuple):
    """An error message, with the type of the message that failed, and a little about that."""

    kind: int
    code: int
    message: int | None = None
    cookie: int | None = None
    table: int = 0
    outputs: int = 0


def unpack(layout: struct.Struct, data: bytes, start: int = 0) -> tuple[Any, ...]:
    try:
        return layout.unpack_from(data, start)
    except struct.error:
        raise Malformed("a message is too short") from None


def items(data: bytes, start: int = 0) -> Iterator[tuple[int, bytes]]:
    """Walk a list of instructions, actions or hello elements: each one's type, and its bytes."""
    while start < len(data):
        kind, length = unpack(_TWO_SHORTS, data, start)
        if length < 4 or start + length > len(data):
            raise Malformed("a list item has a wrong length")
        yield kind, data[start : start + length]
        start += length + -length % 8


def offers_our_version(hello: bytes) -> bool:
    bitmaps = [unpack(_WORD, body, 4)[0] for kind, body in items(hello, 8) if kind == 1]
    return bool(bitmaps[0] >> wire.VERSION & 1) if bitmaps else hello[0] >= wire.VERSION


def packet_in(data: bytes) -> tuple[int, bytes]:
    """Return the port that a frame came in on, and the frame."""
    if data[24:32] == _LONE_IN_PORT:
        return int.from_bytes(data[32:36], "big"), data[42:]
    fields, end = match.cut(data, 24)
    port = match.decode(fields).get(match.IN_PORT)
    if port is None:
        raise Malformed("a packet-in names no port")
    return int.from_bytes(port[0], "big"), data[end + 2 :]


def flow_removed(data: bytes) -> tuple[Entry, int]:
    """Return the rule with its final counts, and the reason that it was removed."""
    cookie, priority, reason, table, seconds, nanos, idle, hard, *counts = unpack(
        _FLOW_REMOVED, data
    )
    fields, _ = match.cut(data, _FLOW_REMOVED.size)
    duration = seconds + nanos * 1e-9
    return Entry(table, priority, cookie, fields, b"", idle, hard, duration, *counts), reason


def port_status(data: bytes) -> PortState:
    """Return the port. One that was deleted counts as down."""
    port = _port(data, 16)
    return port._replace(up=port.up and data[8] != 1)


def multipart(data: bytes) -> tuple[int, bool, bytes]:
    """Return a reply's type, whether more parts follow, and its body."""
    kind, flags = unpack(_MULTIPART, data)
    return kind, bool(flags & wire.REPLY_MORE), data[_MULTIPART.size :]


def ports(body: bytes) -> list[PortState]:
    return [_port(body, start) for start in range(0, len(body), _PORT.size)]


def _port(data: bytes, start: int) -> PortState:
    number, mac, name, config, state, features, kilobits = unpack(_PORT, data, start)
    text = name.split(b"\0")[0].decode(errors="replace")
    # Some switches give only the feature bit, and a speed of all ones has overflowed.
    by_feature = max((s for bit, s in enumerate(_SPEEDS) if features >> bit & 1), default=math.nan)
    speed = kilobits * 1e3 if 0 < kilobits < 0xFFFFFFFF else by_feature
    blocks = config & wire.BLOCKING_CONFIG | state & wire.BLOCKED_STATE
    return PortState(number, text, not (config | state) & 1, speed, blocks, mac)


def entries(body: bytes) -> Iterator[Entry]:
    # This runs for each rule of each dump, so it calls as little as it can.
    start, size, head_at, new = 0, len(body), _FLOW_STATS.unpack_from, tuple.__new__
    while start < size:
        if start + _FLOW_STATS.size > size:
            raise Malformed("a message is too short")
        length, table, seconds, nanos, priority, idle, hard, cookie, packets, octets, kind, used = (
            head_at(body, start)
        )
        at, start = start + _FLOW_STATS.size, start + length
        end = at + (used + 7 & -8) - 4
        if start > size:
            raise Malformed("an entry runs past its reply")
        if kind != 1 or used < 4 or end > start:
            raise Malformed("a match has a wrong type or length")
        fields, rest, age = body[at : at + used - 4], body[end:start], seconds + nanos * 1e-9
        yield new(Entry, (table, priority, cookie, fields, rest, idle, hard, age, packets, octets))


def sole_output(instructions: bytes) -> int | None:
    """Return the port, if the instructions do nothing but output to one."""
    found = list(items(instructions))
    if len(found) == 1 and found[0][0] == wire.APPLY_ACTIONS:
        actions = list(items(found[0][1], 8))
        if len(actions) == 1 and actions[0][0] == wire.OUTPUT:
            return unpack(_WORD, actions[0][1], 4)[0]
    return None


def refusal(data: bytes) -> Refusal:
    kind, code = unpack(_ERROR, data)
    message = data[13] if len(data) > 13 else None
    if message == wire.FLOW_MOD and len(data) >= _FAILED_FLOW_MOD.size:
        return Refusal(kind, code, message, *_FAILED_FLOW_MOD.unpack_from(data))
    if message == wire.PACKET_OUT and len(data) >= _FAILED_PACKET_OUT.size:
        return Refusal(kind, code, message, outputs=_FAILED_PACKET_OUT.unpack_from(data)[0] // 16)
    return Refusal(kind, code, message)


def auxiliary(features: bytes) -> tuple[int, int]:
    """Return the dpid in a features reply, and the connection's number, which is 0 for the main."""
    dpid, number = unpack(_FEATURES, features)
    return dpid, number
