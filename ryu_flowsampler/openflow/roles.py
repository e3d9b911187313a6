"""OpenFlow's controller roles, and the generation ids that we put in role requests.

A switch has at most one master, and refuses a request whose generation is older than the newest
that it has seen. Ours have three parts, so that no beat of one term overtakes the next term:

    bits 63-44  43-24                       23-0
         term   drawn by lot for each term  the beats of this term
"""

from __future__ import annotations

import struct

from ryu_flowsampler.openflow import messages, wire

REQUEST, REPLY = 24, 25
NO_CHANGE, EQUAL, MASTER, SLAVE = range(4)
# Errors, each as its type and code.
STALE, IS_SLAVE = (11, 0), (1, 10)
XID = wire.COMMAND_XID | 1
LOT_BITS, _BEAT_BITS = 20, 24

_REPLY = struct.Struct("!8xI4xQ")
# The ONF's extension 1911 brings OpenFlow 1.4's notice of a lost role to version 1.3.
_EXPERIMENTER, _ROLE_STATUS = 4, struct.pack("!II", 0x4F4E4600, 1911)


def request(role: int, generation: int) -> bytes:
    return wire.message(REQUEST, XID, struct.pack("!I4xQ", role, generation))


def reply(message: bytes) -> tuple[int, int | None]:
    """Return our role, and the switch's generation if it has one."""
    role, generation = messages.unpack(_REPLY, message)
    return role, None if generation == wire.ALL_ONES else generation


def tells_of_loss(message: bytes) -> bool:
    """Whether a message says that our role has been changed, or that we are a slave."""
    if message[1] == wire.ERROR:
        return messages.refusal(message)[:2] == IS_SLAVE
    return message[1] == _EXPERIMENTER and message[8:16] == _ROLE_STATUS


def is_newer(generation: int, than: int | None) -> bool:
    """Compare as a switch does: generations wrap around."""
    return than is None or 0 < (generation - than) % 2**64 < 2**63


def next_term(generation: int | None, lot: int) -> int:
    term = ((generation or 0) >> LOT_BITS + _BEAT_BITS) + 1
    return ((term << LOT_BITS | lot) << _BEAT_BITS) % 2**64


def next_beat(generation: int) -> int:
    return (generation + 1) % 2**64
