"""Link probes: LLDP frames that say where and when they were sent, and are signed."""

from __future__ import annotations

import hashlib
import hmac
import re
import struct
from typing import NamedTuple

from ryu_flowsampler.openflow import match
from ryu_flowsampler.openflow.packets import LLDP

# Bridges do not pass this group address on, so a probe crosses exactly one link.
_NEAREST_BRIDGE = bytes.fromhex("0180c200000e")
_SOURCE = bytes.fromhex("02f5a3000000")
_TYPE = LLDP.to_bytes(2, "big")
# Bridges flood this one, as they do any group that they do not know.
_ANY_BRIDGE = bytes.fromhex("03f5a3000000")
# Every probe has this after its destination.
MARK = _SOURCE + _TYPE
HEAD = _NEAREST_BRIDGE + MARK
MATCH = match.encode(match.field(match.ETH_SRC, _SOURCE) + match.field(match.ETH_TYPE, _TYPE))

# The three mandatory TLVs (chassis, port, time to live), then the head of a private one. Ryu's
# discovery ignores this subtype of chassis, and would try to decode a locally assigned one.
_BODY = struct.Struct("!3sQ3sI4sH4sd?")
_CHASSIS, _PORT, _TTL, _PRIVATE = b"\x02\x09\x01", b"\x04\x05\x07", b"\6\2\0\0", b"\x02\xf5\xa3\1"
_SIGNATURE_SIZE = 12
_END = b"\0\0"
_DOMAIN = re.compile(rb"[\w.-]{0,32}")


def through_bridges(probe: bytes) -> bytes:
    return _ANY_BRIDGE + probe[6:]


class Probe(NamedTuple):
    """What a probe says about its sending, and whether it bears our signature."""

    dpid: int
    port: int
    sent: float
    # The sender does not know what its port leads to, and would like a probe back.
    seeking: bool
    domain: str
    signed: bool


class Signer:
    """Writes and reads probes with one secret, so that hosts cannot forge them."""

    def __init__(self, secret: bytes, domain: str | None) -> None:
        self._hash = hashlib.blake2s(
            key=hashlib.blake2s(secret).digest(), digest_size=_SIGNATURE_SIZE
        )
        self._domain = (domain or "").encode()
        self._private_head = 127 << 9 | 13 + len(self._domain) + _SIGNATURE_SIZE

    def frame(self, dpid: int, port: int, now: float, seeking: bool) -> bytes:
        body = _BODY.pack(
            _CHASSIS, dpid, _PORT, port, _TTL, self._private_head, _PRIVATE, now, seeking
        )
        body += self._domain
        return HEAD + body + self._sign(body) + _END

    def read(self, frame: bytes) -> Probe | None:
        """Return what a frame that has the MARK claims, or None if it is no probe."""
        start = len(HEAD)
        if len(frame) < start + _BODY.size:
            return None
        _, dpid, _, port, _, private_head, _, sent, seeking = _BODY.unpack_from(frame, start)
        end = start + _BODY.size + (private_head & 0x1FF) - 13 - _SIGNATURE_SIZE
        domain = frame[start + _BODY.size : end]
        if domain and not _DOMAIN.fullmatch(domain):
            return None
        signature = frame[end : end + _SIGNATURE_SIZE]
        signed = hmac.compare_digest(signature, self._sign(frame[start:end]))
        return Probe(dpid, port, sent, seeking, domain.decode(), signed)

    def _sign(self, body: bytes) -> bytes:
        state = self._hash.copy()
        state.update(body)
        return state.digest()
