"""The part of OpenFlow 1.3, ARP and IPv4 that the emulated switches and hosts speak."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

VERSION = 4
HELLO, ERROR, ECHO_REQUEST, ECHO_REPLY = 0, 1, 2, 3
FEATURES_REQUEST, FEATURES_REPLY, SET_CONFIG = 5, 6, 9
PACKET_IN, FLOW_REMOVED, PORT_STATUS, PACKET_OUT, FLOW_MOD = 10, 11, 12, 13, 14
MULTIPART_REQUEST, MULTIPART_REPLY, BARRIER_REQUEST, BARRIER_REPLY = 18, 19, 20, 21
SET_ASYNC = 28

DESCRIPTION, FLOW_STATS, PORT_DESCRIPTION = 0, 1, 13
ADD, DELETE, DELETE_STRICT = 0, 3, 4
SEND_FLOW_REMOVED, RESET_COUNTS = 1, 4
REMOVED_IDLE, REMOVED_DELETED = 0, 2
TO_TABLE, TO_CONTROLLER, LOCAL, ANY_PORT = 0xFFFFFFF9, 0xFFFFFFFD, 0xFFFFFFFE, 0xFFFFFFFF
NO_BUFFER = 0xFFFFFFFF
EXACT = 2**64 - 1

# An OXM header: class, field, no mask, length.
IN_PORT = b"\x80\x00\x00\x04"
ETH_DST = b"\x80\x00\x06\x06"
ETH_SRC = b"\x80\x00\x08\x06"
ETH_TYPE = b"\x80\x00\x0a\x02"
IPV4_SRC = b"\x80\x00\x16\x04"
IPV4_DST = b"\x80\x00\x18\x04"

IPV4, ARP = b"\x08\x00", b"\x08\x06"
ARP_REQUEST, ARP_REPLY = b"\x00\x01", b"\x00\x02"
BROADCAST = b"\xff" * 6

HEADER = struct.Struct("!BBHI")
# cookie, mask, table, command, idle, hard, priority, out_port, flags, the match's length
FLOW_MOD_FIELDS = struct.Struct("!8xQQBBHHH4xI4xH4xH")
# out_port, cookie, mask, the match's length
FLOW_STATS_FIELDS = struct.Struct("!20xI8xQQ2xH")
# length, table, seconds, nanoseconds, priority, idle, hard, flags, cookie, packets, bytes
ENTRY = struct.Struct("!HBxIIHHHH4xQQQ")
# cookie, priority, reason, table, seconds, nanoseconds, idle, hard, packets, bytes
REMOVED = struct.Struct("!QHBBIIHHQQ")
MULTIPART = struct.Struct("!BBHIHH4x")

_PACKET_IN = struct.Struct("!BBHIIHBBQHH4sI4x2x")
_PORT = struct.Struct("!I4x6s2x16sII24x")
_OUTPUT = struct.Struct("!HHI8x")
_MAX_BODY = 65535 - MULTIPART.size


class Unsupported(Exception):
    """The controller asked for something that the emulator would get wrong."""


def message(kind: int, xid: int, body: bytes = b"") -> bytes:
    return HEADER.pack(VERSION, kind, HEADER.size + len(body), xid) + body


def multipart(kind: int, xid: int, entries: Iterable[bytes]) -> bytes:
    """Return a reply, in as many parts as its entries need."""
    parts = []
    body = bytearray()
    for entry in entries:
        if len(body) + len(entry) > _MAX_BODY:
            parts.append(part(kind, xid, bytes(body), more=True))
            body.clear()
        body += entry
    return b"".join(parts) + part(kind, xid, bytes(body))


def part(kind: int, xid: int, body: bytes, more: bool = False) -> bytes:
    return MULTIPART.pack(VERSION, MULTIPART_REPLY, 16 + len(body), xid, kind, more) + body


def features(dpid: int) -> bytes:
    flow_stats = 1
    return struct.pack("!QIBB2xII", dpid, 0, 1, 0, flow_stats, 0)


def description(name: str) -> bytes:
    return struct.pack("256s256s256s32s256s", b"none", b"emulated", b"1", b"none", name.encode())


def port(dpid: int, number: int, name: str, up: bool) -> bytes:
    address = b"\x06" + dpid.to_bytes(4, "big") + bytes([number & 0xFF])
    live, link_down = 4, 1
    return _PORT.pack(number, address, name.encode(), 0, live if up else link_down)


def port_modified(described: bytes) -> bytes:
    return message(PORT_STATUS, 0, struct.pack("!B7x", 2) + described)


def packet_in(in_port: int, missed: bool, cookie: int, frame: bytes) -> bytes:
    size = len(frame)
    header = (VERSION, PACKET_IN, _PACKET_IN.size + size, 0)
    match = (1, 12, IN_PORT, in_port)
    return _PACKET_IN.pack(*header, NO_BUFFER, size, not missed, 0, cookie, *match) + frame


@lru_cache(maxsize=4096)
def match_fields(match: bytes) -> Mapping[bytes, bytes]:
    """Return the values in an unpadded ofp_match, by OXM header."""
    fields = {}
    at = 4
    while at < len(match):
        end = at + 4 + match[at + 3]
        fields[match[at : at + 4]] = match[at + 4 : end]
        at = end
    return fields


@lru_cache(maxsize=4096)
def output_ports(actions: bytes) -> Sequence[int]:
    if len(actions) % _OUTPUT.size:
        raise Unsupported("an action other than output")
    ports = []
    for kind, _, number in _OUTPUT.iter_unpack(actions):
        if kind:
            raise Unsupported("an action other than output")
        ports.append(number)
    return ports


def arp(operation: bytes, mac: bytes, ip: bytes, to_mac: bytes, to_ip: bytes) -> bytes:
    target = bytes(6) if to_mac == BROADCAST else to_mac
    body = b"\x00\x01" + IPV4 + b"\x06\x04" + operation + mac + ip + target + to_ip
    return to_mac + mac + ARP + body


def udp(mac: bytes, ip: bytes, to_mac: bytes, to_ip: bytes, size: int) -> bytes:
    """Return a CoAP-port datagram in a frame of `size` bytes."""
    start = struct.pack("!BBHHHBB", 0x45, 0, size - 14, 0, 0, 64, 17)
    checksum = -int.from_bytes(start + ip + to_ip, "big") % 0xFFFF
    headers = start + checksum.to_bytes(2, "big") + ip + to_ip
    headers += struct.pack("!HHHH", 5683, 5683, size - 34, 0)
    return (to_mac + mac + IPV4 + headers).ljust(size, b"\0")
