"""The frames that hosts send in the tests and the benchmarks."""

from __future__ import annotations

import socket
import struct

BROADCAST = b"\xff" * 6


def udp(
    src_mac: bytes, dst_mac: bytes, src: str, dst: str, size: int = 200, port: int = 4000
) -> bytes:
    addresses = socket.inet_aton(src) + socket.inet_aton(dst)
    network = struct.pack("!HBxH4xBBxx", 0x0800, 0x45, size - 14, 64, 17) + addresses
    transport = struct.pack("!HHHxx", port, 5000, size - 34)
    return (dst_mac + src_mac + network + transport).ljust(size, b"\0")


def arp(operation: int, src_mac: bytes, dst_mac: bytes, src: str, dst: str) -> bytes:
    head = struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, operation)
    addresses = src_mac + socket.inet_aton(src) + bytes(6) + socket.inet_aton(dst)
    return dst_mac + src_mac + head + addresses


def arp_reply(frame: bytes, mac: bytes, address: str) -> bytes | None:
    """Return a host's answer to a frame, if that is an ARP request for its address."""
    asked = frame[12:14] == b"\x08\x06" and frame[21] == 1 and frame[:6] in (mac, BROADCAST)
    if not asked or frame[38:42] != socket.inet_aton(address):
        return None
    return arp(2, mac, frame[6:12], address, socket.inet_ntoa(frame[28:32]))
