"""Reads by exact cookie, built and decoded in bulk.

Replies to these are nearly all alike: one entry each, and one of a few lengths. So a run of equal
replies is cut from the stream whole, and all runs of one length become one numpy array.
"""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from ryu_flowsampler.arrays import Ints
from ryu_flowsampler.openflow import messages, wire

_TEMPLATE = wire.message(wire.MULTIPART_REQUEST, 0, wire.flow_stats_query(0, wire.ALL_ONES))
REQUEST_SIZE = len(_TEMPLATE)
_REQUEST = np.dtype(
    {"names": ["xid", "cookie"], "formats": [">u4", ">u8"], "offsets": [4, 32], "itemsize": 56}
)
_HEAD_SIZE, _LEAST_ENTRY = 16, 56
_REPLY = {
    "xid": (">u4", 4),
    "kind": (">u2", 8),
    "flags": (">u2", 10),
    "entry_length": (">u2", 16),
    "seconds": (">u4", 20),
    "nanos": (">u4", 24),
    "cookie": (">u8", 40),
    "packets": (">u8", 48),
    "bytes": (">u8", 56),
}

# One entry of a reply. A part with no entry has a row too, with `present` false, since it may be
# the `last` part of its reply.
ANSWER = np.dtype(
    [
        ("xid", "i8"),
        ("switch", "i8"),
        ("received", "f8"),
        ("duration", "f8"),
        ("cookie", "u8"),
        ("packets", "u8"),
        ("bytes", "u8"),
        ("present", "?"),
        ("last", "?"),
    ],
    align=True,
)


def requests(xids: Ints, cookies: np.ndarray) -> bytearray:
    """Return one request for each cookie, REQUEST_SIZE bytes apart."""
    data = bytearray(_TEMPLATE) * len(xids)
    view = np.frombuffer(data, _REQUEST)
    view["xid"], view["cookie"] = xids, cookies
    return data


@lru_cache(maxsize=64)
def _run_pattern(length: int) -> re.Pattern[bytes]:
    head = wire.HEADER.pack(wire.VERSION, wire.MULTIPART_REPLY, length, wire.TAG_READ << 24)[:5]
    return re.compile(b"(?:%s.{%d})+" % (re.escape(head), length - len(head)), re.DOTALL)


@dataclass
class _Runs:
    """Replies of one length, and each run's count, switch and time of arrival."""

    data: bytearray = field(default_factory=bytearray)
    counts: list[int] = field(default_factory=list)
    switches: list[int] = field(default_factory=list)
    times: list[float] = field(default_factory=list)


class Replies:
    """Collects replies as they come, and decodes them together."""

    def __init__(self) -> None:
        self.waiting = 0
        self._runs: dict[int, _Runs] = defaultdict(_Runs)

    def cut(self, data: bytes, start: int, length: int, switch: int, now: float) -> int:
        """Keep the run of replies of this length at `start`, and return where it ends."""
        run = _run_pattern(length).match(data, start)
        assert run, "the caller has seen one whole reply here"
        kept, end = self._runs[length], run.end()
        count = (end - start) // length
        kept.data += run[0]
        kept.counts.append(count)
        kept.switches.append(switch)
        kept.times.append(now)
        self.waiting += count
        return end

    def decode(self) -> tuple[np.ndarray, int]:
        """Return the ANSWER rows of all that was kept, and the number of malformed replies."""
        answers, plain = np.zeros(self.waiting, ANSWER), np.zeros(self.waiting, bool)
        others, malformed = [], 0
        while self._runs:
            length, kept = self._runs.popitem()
            rows = slice(self.waiting - sum(kept.counts), self.waiting)
            some, self.waiting = answers[rows], rows.start
            some["switch"] = np.repeat(kept.switches, kept.counts)
            some["received"] = np.repeat(kept.times, kept.counts)
            plain[rows] = _decode_plain(kept.data, length, some)
            for at in np.flatnonzero(~plain[rows]).tolist():
                reply = bytes(kept.data[at * length : (at + 1) * length])
                try:
                    others.append(_decode_one(reply, some[at]))
                except wire.Malformed:
                    malformed += 1
        return answers if plain.all() else np.concatenate([answers[plain], *others]), malformed


def _decode_plain(data: bytearray, length: int, answers: np.ndarray) -> np.ndarray:
    """Fill in the replies that have exactly one entry, and return which those are."""
    if length < _HEAD_SIZE + _LEAST_ENTRY:
        return np.zeros(len(answers), bool)
    formats, offsets = zip(*_REPLY.values())
    layout = {"names": list(_REPLY), "formats": formats, "offsets": offsets, "itemsize": length}
    view: np.ndarray = np.frombuffer(data, np.dtype(layout))  # type: ignore[call-overload]
    for name in ("xid", "cookie", "packets", "bytes"):
        answers[name] = view[name]
    answers["duration"] = view["seconds"] + view["nanos"] * 1e-9
    answers["present"] = True
    answers["last"] = view["flags"] & wire.REPLY_MORE == 0
    return (view["kind"] == wire.STATS_FLOW) & (view["entry_length"] == length - _HEAD_SIZE)


def _decode_one(reply: bytes, source: np.void) -> np.ndarray:
    kind, more, body = messages.multipart(reply)
    if kind != wire.STATS_FLOW:
        raise wire.Malformed("a read was answered with other statistics")
    head = (wire.HEADER.unpack_from(reply)[3], source["switch"], source["received"])
    rows = [
        (*head, rule.duration, rule.cookie, rule.packets, rule.bytes, True, not more)
        for rule in messages.rules(body)
    ]
    return np.array(rows or [(*head, 0.0, 0, 0, 0, False, not more)], ANSWER)
