"""Flow statistics requests and their replies, built and decoded in bulk with numpy."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ryu_flowsampler.base.arrays import Flags, Floats, Ints
from ryu_flowsampler.openflow import wire

_TEMPLATE = wire.message(wire.MULTIPART_REQUEST, 0, wire.flow_stats_query())
REQUEST_SIZE = len(_TEMPLATE)
_REQUEST = np.dtype(
    [
        ("head", "V4"),
        ("xid", ">u4"),
        ("filters", "V24"),
        ("cookie", ">u8"),
        ("mask", ">u8"),
        ("match", "V8"),
    ]
)
# Replies and entries are whole 8-byte words. These are a reply's head and the shortest entry.
_HEAD_WORDS, _LEAST_ENTRY_WORDS = 2, 7
# No reply of one entry is longer than this.
_SHORT_REPLY = 256
_MATCH_WORD, _LONGEST_MATCH_WORDS = 6, 16
# Multiplying by this odd number spreads a small difference over all 64 bits.
SPREAD = np.uint64(0x9E3779B97F4A7C15)


class Replies(NamedTuple):
    """Replies, or parts of them. `last` marks those that no further part follows."""

    xid: Ints
    switch: Ints
    received: Floats
    last: Flags


class Entries(NamedTuple):
    """The entries of some Replies. `reply` says which one each came in."""

    reply: Ints
    cookie: np.ndarray
    duration: Floats
    packets: np.ndarray
    bytes: np.ndarray
    # A hash of the priority and the match, if that was asked for, and otherwise zero.
    digest: np.ndarray


def requests(xids: Ints, cookies: ArrayLike, masks: ArrayLike) -> bytearray:
    """Return one request for each cookie and mask, REQUEST_SIZE bytes apart."""
    data = bytearray(_TEMPLATE) * len(xids)
    view = np.frombuffer(data, _REQUEST)
    view["xid"], view["cookie"], view["mask"] = xids, cookies, masks
    return data


@lru_cache(maxsize=_SHORT_REPLY)
def _run_pattern(length: int) -> re.Pattern[bytes]:
    head = wire.HEADER.pack(wire.VERSION, wire.MULTIPART_REPLY, length, wire.TAG_READ << 24)[:5]
    return re.compile(b"(?:%s.{%d})+" % (re.escape(head), length - len(head)), re.DOTALL)


class ReplyBuffer:
    """Collects replies as they come, and decodes them together."""

    def __init__(self) -> None:
        self.waiting = 0
        self._data = bytearray()
        # For each run of replies of one length: that length, their number, the switch, the time.
        self._runs: list[tuple[int, int, int, float]] = []

    def cut(self, data: bytes, start: int, length: int, switch: int, now: float) -> int:
        """Keep the reply at `start`, and any of its length that follow. Return where they end."""
        run = _run_pattern(length).match(data, start) if length <= _SHORT_REPLY else None
        end = run.end() if run else start + length
        self._data += memoryview(data)[start:end]
        self._runs.append((length, (end - start) // length, switch, now))
        self.waiting += (end - start) // length
        return end

    def decode(self, digests: bool = False) -> tuple[Replies, Entries, int]:
        """Return all that was kept, and the number of malformed replies, which are left out."""
        words, runs = np.frombuffer(self._data, ">u8"), np.array(self._runs)
        self._data, self._runs, self.waiting = bytearray(), [], 0
        run = np.repeat(np.arange(len(runs)), runs[:, 1].astype(int))
        length = (runs[:, 0].astype(int) // 8)[run]
        end = np.cumsum(length)
        xid, head = (words.take(end - length + word).astype(np.int64) for word in (0, 1))
        good = head >> 48 == wire.STATS_FLOW
        reply, at = _find_entries(words, end - length + _HEAD_WORDS, end, good)
        replies = Replies(
            xid[good] & 0xFFFFFFFF,
            runs[:, 2].astype(int)[run[good]],
            runs[:, 3][run[good]],
            head[good] >> 32 & wire.REPLY_MORE == 0,
        )
        first, second, cookie, packets, size = (
            words.take(at + word).astype(np.uint64) for word in (0, 1, 3, 4, 5)
        )
        duration = (first & np.uint64(0xFFFFFFFF)) + (second >> np.uint64(32)) * 1e-9
        digest = _digests(words, at, second) if digests else np.zeros_like(cookie)
        entries = Entries((np.cumsum(good) - 1)[reply], cookie, duration, packets, size, digest)
        return replies, entries, len(good) - len(replies.xid)


def _digests(words: np.ndarray, at: Ints, second: np.ndarray) -> np.ndarray:
    digest, half = second >> np.uint64(16) & np.uint64(0xFFFF), np.uint64(32)
    length = (words.take(at + _MATCH_WORD) >> half).astype(np.int64) & 0xFFFF
    for word in range(min(-(-int(length.max(initial=0)) // 8), _LONGEST_MATCH_WORDS)):
        mixed = (digest ^ words.take(at + _MATCH_WORD + word, mode="clip")) * SPREAD
        digest = np.where(8 * word < length, mixed ^ mixed >> half, digest)
    return digest


def _find_entries(words: np.ndarray, at: Ints, end: Ints, good: Flags) -> tuple[Ints, Ints]:
    """Return each entry's reply and first word. A reply that is malformed stops being `good`."""
    # Entries differ in length, so all the replies are stepped through side by side.
    reply = np.flatnonzero(good & (at < end))
    at, end, found = at[reply], end[reply], [(reply[:0], reply[:0])]
    while len(reply):
        found.append((reply, at))
        size = (words.take(at) >> np.uint64(48)).astype(np.int64)
        at = at + (size >> 3)
        fits = (size & 7 == 0) & (size >= 8 * _LEAST_ENTRY_WORDS) & (at <= end)
        good[reply[~fits]] = False
        more = fits & (at < end)
        reply, at, end = reply[more], at[more], end[more]
    reply, at = map(np.concatenate, zip(*found))
    return reply[good[reply]], at[good[reply]]
