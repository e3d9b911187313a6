"""OXM matches: a list of fields, each a type, a length and a value."""

from __future__ import annotations

import struct

from ryu_flowsampler.openflow.wire import Malformed

# A field is named by its class and number together, as they stand in its header.
_BASIC = 0x8000 << 7
IN_PORT, ETH_DST, ETH_SRC, ETH_TYPE = _BASIC, _BASIC | 3, _BASIC | 4, _BASIC | 5
VLAN_VID = _BASIC | 6
IP_PROTO, IPV4_SRC, IPV4_DST = _BASIC | 10, _BASIC | 11, _BASIC | 12
ARP_SPA, ARP_TPA = _BASIC | 22, _BASIC | 23
IPV6_SRC, IPV6_DST, ICMPV6_TYPE = _BASIC | 26, _BASIC | 27, _BASIC | 29
# The source and destination port fields of TCP, UDP and SCTP, by protocol number.
PORT_FIELDS = {
    6: (_BASIC | 13, _BASIC | 14),
    17: (_BASIC | 15, _BASIC | 16),
    132: (_BASIC | 17, _BASIC | 18),
}

# Each field's value, and its mask if it has one.
Fields = dict[int, tuple[bytes, "bytes | None"]]

_HEAD = struct.Struct("!HH")
_IN_PORT_HEAD = (IN_PORT << 1).to_bytes(3, "big")


def field(name: int, value: bytes) -> bytes:
    return (name << 9 | len(value)).to_bytes(4, "big") + value


def masked(name: int, value: bytes, mask: bytes) -> bytes:
    return (name << 9 | 0x100 | 2 * len(value)).to_bytes(4, "big") + value + mask


def encode(fields: bytes) -> bytes:
    """Wrap joined fields as a match, padded to eight bytes."""
    length = _HEAD.size + len(fields)
    return _HEAD.pack(1, length) + fields + bytes(-length % 8)


def cut(data: bytes, start: int) -> tuple[bytes, int]:
    """Return the joined fields of the match at `start`, and where its padding ends."""
    if len(data) < start + 8:
        raise Malformed("a message ends before its match")
    kind, length = _HEAD.unpack_from(data, start)
    end = start + length + -length % 8
    if kind != 1 or length < _HEAD.size or end > len(data):
        raise Malformed("a match has a wrong type or length")
    return data[start + _HEAD.size : start + length], end


def decode(fields: bytes) -> Fields:
    found: Fields = {}
    at = 0
    while at < len(fields):
        head = int.from_bytes(fields[at : at + 4], "big")
        at += 4
        end = at + (head & 0xFF)
        if end > len(fields):
            raise Malformed("a match field runs past its match")
        if head & 0x100:
            middle = (at + end) // 2
            found[head >> 9] = fields[at:middle], fields[middle:end]
        else:
            found[head >> 9] = fields[at:end], None
        at = end
    return found


def without_in_port(fields: bytes) -> bytes:
    """Return the other fields in the order of their numbers. Switches report them in any order."""
    found, at = [], 0
    while at + 4 <= len(fields):
        end = at + 4 + fields[at + 3]
        if fields[at : at + 3] != _IN_PORT_HEAD:
            found.append(fields[at:end])
        at = end
    return b"".join(sorted(found))
