"""A pcap or pcapng file, read as a trace."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import dpkt
import numpy as np

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.openflow.packets import address_text
from ryu_flowsampler.simulation.trace import MAX_PACKETS, Trace

_MAGIC = {
    *(struct.pack(order, magic) for order in ("<I", ">I") for magic in (0xA1B2C3D4, 0xA1B23C4D)),
    b"\x0a\x0d\x0d\x0a",
}
_ETHERNET_HEADER = 14
# By link type: where the IP header starts. Loopback, Ethernet, raw IP, and Linux's `any` interface.
_IP_AT = {0: 4, 1: _ETHERNET_HEADER, 12: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}
_IP_TYPES, _VLAN_TYPES = (b"\x08\x00", b"\x86\xdd"), (b"\x81\x00", b"\x88\xa8")


def is_capture(path: str | Path) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(4) in _MAGIC
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_capture(path: str | Path) -> Trace:
    """Return its IP packets. Sizes are from their headers, so a capture may hold only those."""
    try:
        with open(path, "rb") as file:
            packets = list(islice(_packets(file), MAX_PACKETS + 1))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (dpkt.Error, ValueError, struct.error):
        raise InputError(f"{path} is damaged or cut short: mend it with editcap") from None
    if not 0 < len(packets) <= MAX_PACKETS:
        raise InputError(f"{path}: a capture must have from 1 to {MAX_PACKETS:,} IP packets")
    times, ends, sizes = zip(*packets)
    places = {pair: place for place, pair in enumerate(sorted(set(ends)))}
    pairs = [(address_text(src), address_text(dst)) for src, dst in places]
    flow = np.array([places[pair] for pair in ends])
    return Trace.of(pairs, np.array(times, float), flow, np.array(sizes, float))


def _packets(file: BinaryIO) -> Iterator[tuple[float, tuple[bytes, bytes], int]]:
    capture = dpkt.pcap.UniversalReader(file)
    if (link := capture.datalink()) not in _IP_AT:
        raise InputError(f"link type {link} is not Ethernet, raw IP, loopback or Linux cooked")
    for time, frame in capture:
        at = _IP_AT[link]
        if link in (1, 113, 276):
            while frame[at - 2 : at] in _VLAN_TYPES and link != 276:
                at += 4
            if (frame[:2] if link == 276 else frame[at - 2 : at]) not in _IP_TYPES:
                continue
        ip = frame[at : at + 40]
        if len(ip) >= 20 and ip[0] >> 4 == 4:
            # A sender that leaves segmenting to its card writes no length.
            ends, size = (ip[12:16], ip[16:20]), int.from_bytes(ip[2:4], "big") or len(frame) - at
        elif len(ip) == 40 and ip[0] >> 4 == 6:
            ends, size = (ip[8:24], ip[24:40]), 40 + int.from_bytes(ip[4:6], "big")
        else:
            continue
        yield time, ends, _ETHERNET_HEADER + size
