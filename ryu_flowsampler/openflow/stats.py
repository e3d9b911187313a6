"""Flow statistics requests and their replies, built and decoded in bulk with numpy."""

from __future__ import annotations

import struct
from array import array
from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ryu_flowsampler.base.arrays import Flags, Floats, Ints, pieces
from ryu_flowsampler.base.lookup import SPREAD
from ryu_flowsampler.openflow import match, wire
from ryu_flowsampler.openflow.messages import Entry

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
_MATCH_WORD, _MOST_DIGESTED_WORDS = 6, 32
# So many entries stay in the processor's cache from one of their fields to the next.
_ENTRIES_A_PIECE = 4096
_HEAD, _REPLY, _TAG = struct.Struct("!HHB"), wire.VERSION << 8 | wire.MULTIPART_REPLY, wire.TAG_READ
_REPLY_HEAD = np.dtype([("head", "V4"), ("xid", ">u4"), ("kind", ">u2"), ("flags", ">u2")])
_ENTRY = np.dtype(
    [
        ("length", ">u2"), ("table", "u1"), ("pad", "V1"), ("seconds", ">u4"),
        ("nanoseconds", ">u4"), ("priority", ">u2"), ("timeouts", "V10"), ("cookie", ">u8"),
        ("packets", ">u8"), ("bytes", ">u8"), ("match_type", "V2"), ("match_length", ">u2"),
        ("field", "V4"),
    ]
)  # fmt: skip
# By a match's number of words: an odd factor for each of them, and zero for those after it.
_FACTORS = np.tril(
    np.tile(
        np.cumprod(np.full(_MOST_DIGESTED_WORDS, SPREAD)) * SPREAD, (_MOST_DIGESTED_WORDS + 1, 1)
    ),
    -1,
)
_ALL_FACTORS = _FACTORS[-1].tolist()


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
    # A hash of the priority and the match, if that was asked for.
    digest: np.ndarray | None
    # A hash of the table, priority, cookie, match and instructions, if that was asked for.
    signature: np.ndarray | None


def requests(xids: Ints, cookies: ArrayLike, masks: ArrayLike) -> bytearray:
    """Return one request for each cookie and mask, REQUEST_SIZE bytes apart."""
    data = bytearray(_TEMPLATE) * len(xids)
    view = np.frombuffer(data, _REQUEST)
    view["xid"], view["cookie"], view["mask"] = xids, cookies, masks
    return data


def numbered(messages: Sequence[bytes], xids: Ints) -> tuple[bytearray, Ints]:
    """Join whole requests and give them these xids. Also return each one's size."""
    data, sizes = bytearray().join(messages), np.fromiter(map(len, messages), np.int64, len(xids))
    np.frombuffer(data, ">u4")[(np.cumsum(sizes) - sizes >> 2) + 1] = xids
    return data, sizes


def signature(entry: Entry) -> int:
    """Return what `decode` gives for this entry, or 0 if it is too long to have a signature."""
    rest = match.encode(entry.fields) + entry.instructions
    if len(rest) % 8 or len(rest) >= 8 * _MOST_DIGESTED_WORDS:
        return 0
    words = [word ^ word >> 32 for word in memoryview(rest).cast("Q")]
    named = (entry.table << 16 | entry.priority) * int(SPREAD) + entry.cookie
    return sum(map(mul, words, _ALL_FACTORS), named) & wire.ALL_ONES


class ReplyBuffer:
    """Collects replies as they come, and decodes them together."""

    def __init__(self) -> None:
        self._data, self._used = bytearray(), 0
        self._lengths = array("q")
        # For each run of replies that came together: their number, the switch and the time.
        self._runs: list[tuple[int, int, float]] = []
        # The first word and the end of each reply that was last decoded.
        self._spans = np.zeros((2, 0), np.int64)

    @property
    def waiting(self) -> int:
        return len(self._lengths)

    def cut(self, data: bytes, start: int, switch: int, now: float) -> tuple[int, int]:
        """Keep the whole replies to reads from `start` on. Return their number, and their end."""
        lengths, head_at, end, size = self._lengths, _HEAD.unpack_from, start, len(data)
        before = len(lengths)
        while end + 16 <= size:
            kind, length, tag = head_at(data, end)
            if kind != _REPLY or tag != _TAG or length & 7 or not 16 <= length <= size - end:
                break
            lengths.append(length)
            end += length
        used = self._used + end - start
        # The buffer is kept from one epoch to the next, which spares the kernel its pages.
        self._data[self._used : used], self._used = memoryview(data)[start:end], used
        self._runs.append((len(lengths) - before, switch, now))
        return len(lengths) - before, end

    def body(self, reply: int) -> bytes:
        """Return the entries of a reply that has just been decoded, as they came."""
        start, end = self._spans[:, reply].tolist()
        return bytes(self._data[8 * (start + _HEAD_WORDS) : 8 * end])

    def decode(
        self, digests: bool = False, signatures: bool = False
    ) -> tuple[Replies, Entries, int]:
        """Return all that was kept, and the number of malformed replies, which are left out."""
        self._data += bytes(max(self._used + 8 * _MOST_DIGESTED_WORDS - len(self._data), 0))
        data = np.frombuffer(self._data, np.uint8)
        length, runs = np.array(self._lengths) >> 3, np.array(self._runs)
        self._used, self._lengths, self._runs = 0, array("q"), []
        run, end = np.repeat(np.arange(len(runs)), runs[:, 0].astype(int)), np.cumsum(length)
        heads = _records(data, end - length, _REPLY_HEAD)
        good = heads["kind"] == wire.STATS_FLOW
        at = _find_entries(data, (end - length + _HEAD_WORDS)[good], end[good])
        counts = np.diff(np.searchsorted(at, end), prepend=0)
        reply = np.repeat(np.arange(len(end)), counts)
        entries, fits = _entries(data, at, reply, end, digests, signatures)
        good[reply[~fits]] = False
        if not good.all():
            kept = good[reply]
            reply = (np.cumsum(good) - 1)[reply[kept]]
            entries, _ = _entries(data, at[kept], reply, end[good], digests, signatures)
            heads, run, length, end = heads[good], run[good], length[good], end[good]
        self._spans = np.array([end - length, end])
        replies = Replies(
            heads["xid"].astype(np.int64),
            runs[:, 1].astype(int).take(run),
            runs[:, 2].take(run),
            heads["flags"] & wire.REPLY_MORE == 0,
        )
        return replies, entries, len(good) - len(replies.xid)


def _entries(
    data: np.ndarray, at: Ints, reply: Ints, end: Ints, digests: bool, signatures: bool
) -> tuple[Entries, Flags]:
    """Decode the entries that start at these words, and say which fit within their replies."""
    cookie, packets, octets = (np.empty(len(at), np.uint64) for _ in range(3))
    digest, signed = (np.empty(len(at), np.uint64) if on else None for on in (digests, signatures))
    duration, fits = np.empty(len(at)), np.empty(len(at), bool)
    for piece in pieces(len(at), _ENTRIES_A_PIECE):
        first = at[piece]
        found = _records(data, first, _ENTRY)
        size = found["length"].astype(np.int64)
        whole = (size & 7 == 0) & (size >= 8 * _LEAST_ENTRY_WORDS)
        fits[piece] = whole & (first + (size >> 3) <= end.take(reply[piece]))
        cookie[piece], duration[piece] = found["cookie"], found["nanoseconds"] * 1e-9
        duration[piece] += found["seconds"]
        packets[piece], octets[piece] = found["packets"], found["bytes"]
        if digest is not None:
            digest[piece] = _hashed(data, first, found["match_length"]) + found["priority"] * SPREAD
        if signed is not None:
            named = found["table"].astype(np.uint64) << np.uint64(16) | found["priority"]
            rest = _hashed(data, first, np.maximum(size - 8 * _MATCH_WORD, 0))
            signed[piece] = rest + named * SPREAD + cookie[piece]
    return Entries(reply, cookie, duration, packets, octets, digest, signed), fits


def _records(data: np.ndarray, word: Ints, kind: np.dtype) -> np.ndarray:
    """Return the record that starts at each of these words."""
    count = (len(data) - kind.itemsize) // 8 + 1
    return np.ndarray(count, f"V{kind.itemsize}", data, strides=(8,))[word].view(kind)


def _hashed(data: np.ndarray, at: Ints, size: np.ndarray) -> np.ndarray:
    """Hash so many bytes of each entry, from its match on."""
    length = np.minimum((size.astype(np.int64) + 7) >> 3, _MOST_DIGESTED_WORDS)
    width = int(length.max(initial=1))
    words = _records(data, at + _MATCH_WORD, np.dtype(f"V{8 * width}"))
    words = words.view(np.uint64).reshape(-1, width)
    words ^= words >> np.uint64(32)
    factors = np.ascontiguousarray(_FACTORS[:, :width]).take(length, axis=0)
    return np.einsum("ij,ij->i", words, factors)


def _find_entries(data: np.ndarray, at: Ints, end: Ints) -> Ints:
    """Return each entry's first word, in order, as far as their lengths say."""
    # Entries differ in length, so all the replies are stepped through side by side.
    lengths = np.ndarray(len(data) // 8, ">u2", data, strides=(8,))
    found = [at[:0]]
    while len(at):
        if not (more := at < end).all():
            at, end = at[more], end[more]
        found.append(at)
        at = at + np.maximum(lengths[at] >> 3, _LEAST_ENTRY_WORDS)
    return np.sort(np.concatenate(found))
