"""A frame by which controllers of one switch find each other. It never leaves by a port.

A packet-out to the controller's port comes back to every controller of the switch but its slaves.
No host can forge one, since a host's frames name the port at which they came in.
"""

from __future__ import annotations

import struct
from typing import NamedTuple

from ryu_flowsampler.base.text import printable
from ryu_flowsampler.openflow import probes

# With the probes' mark, it counts as discovery, and is no business of other apps.
_HEAD = bytes.fromhex("02f5a3000001") + probes.MARK
_BODY = struct.Struct("!8s?B")
MAX_NAME = 100


class Greeting(NamedTuple):
    """`run` tells one run of a controller from any other. With `asks`, it wants an answer."""

    run: bytes
    asks: bool
    name: str

    def frame(self) -> bytes:
        name = self.name.encode(errors="replace")[:MAX_NAME]
        return _HEAD + _BODY.pack(self.run, self.asks, len(name)) + name


def is_one(frame: bytes) -> bool:
    return frame.startswith(_HEAD) and len(frame) >= len(_HEAD) + _BODY.size


def read(frame: bytes) -> Greeting:
    run, asks, size = _BODY.unpack_from(frame, len(_HEAD))
    name = frame[len(_HEAD) + _BODY.size :][: min(size, MAX_NAME)]
    return Greeting(run, asks, printable(name.decode(errors="replace")))
