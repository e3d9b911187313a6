"""A switch's rules as rows of one array, to answer a whole run of reads at once.

Object by object, 100,000 reads a second would take most of a core.
"""

from __future__ import annotations

import re
import struct

import numpy as np

# One or more flow-stats requests, each for an exact cookie and with no other filter.
READS = re.compile(
    rb"(?:\x04\x12\x00\x38.{4}\x00\x01.{10}\xff{8}.{12}\xff{8}\x00\x01\x00\x04.{4})+", re.DOTALL
)
_READ = np.dtype(
    {"names": ["xid", "cookie"], "formats": [">u4", ">u8"], "offsets": [4, 32], "itemsize": 56}
)

# A row is a whole reply of one entry, padded, and then what its counts are worked out from.
REPLY_SIZE = 160
_STATE = ("base", "rate", "since", "size", "added")
_PACKED = struct.Struct(f"={REPLY_SIZE}s{len(_STATE)}d")
_FIELDS = {
    "length": (">u2", 2),
    "xid": (">u4", 4),
    "seconds": (">u4", 20),
    "nanos": (">u4", 24),
    "cookie": (">u8", 40),
    "packets": (">u8", 48),
    "bytes": (">u8", 56),
    **{name: ("=f8", REPLY_SIZE + 8 * rank) for rank, name in enumerate(_STATE)},
}
_ROW = np.dtype(
    {
        "names": list(_FIELDS),
        "formats": [kind for kind, _ in _FIELDS.values()],
        "offsets": [offset for _, offset in _FIELDS.values()],
    }
)
# For each length of reply, the 8-byte words of a row that belong to it.
_WORDS = np.arange(0, _PACKED.size, 8) < np.arange(REPLY_SIZE + 1)[:, None]


class Ledger:
    def __init__(self) -> None:
        self._rows = bytearray()
        self._free: list[int] = []
        self._index: tuple[np.ndarray, np.ndarray] | None = None

    def take_row(self) -> int:
        self._index = None
        if self._free:
            return self._free.pop()
        self._rows += bytes(_PACKED.size)
        return len(self._rows) // _PACKED.size - 1

    def free_row(self, row: int) -> None:
        self._index = None
        self.write(row, b"", 0, 0, 0, 0, 0)
        self._free.append(row)

    def write(self, row: int, reply: bytes, *state: float) -> None:
        _PACKED.pack_into(self._rows, row * _PACKED.size, reply, *state)

    def answer(self, run: bytes, now: float) -> bytes | None:
        """Answer a run that READS matched, or return None unless each fits exactly one rule."""
        reads = np.frombuffer(run, _READ)
        if self._index is None:
            stored = np.frombuffer(self._rows, _ROW)
            used = np.flatnonzero(stored["length"])
            order = used[np.argsort(stored["cookie"][used])]
            self._index = stored["cookie"][order].astype(np.uint64), order
        cookies, order = self._index
        wanted = reads["cookie"].astype(np.uint64)
        at = cookies.searchsorted(wanted)
        if (cookies.searchsorted(wanted, "right") - at != 1).any():
            return None

        words = np.frombuffer(self._rows, np.uint64).reshape(-1, _PACKED.size // 8)
        words = words.take(order[at], axis=0)
        rows = words.view(_ROW)[:, 0]
        packets = rows["base"] + np.floor(rows["rate"] * (now - rows["since"]))
        fraction, seconds = np.modf(now - rows["added"])
        rows["xid"], rows["seconds"], rows["nanos"] = reads["xid"], seconds, fraction * 1e9
        rows["packets"], rows["bytes"] = packets, packets * rows["size"]
        return words[_WORDS.take(rows["length"], axis=0)].tobytes()
