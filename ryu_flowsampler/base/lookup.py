"""Finds many 64-bit keys among many others, several times faster than by sorting."""

from __future__ import annotations

import numpy as np

from ryu_flowsampler.base.arrays import Ints

# Multiplying by this odd number spreads a small difference over all 64 bits.
SPREAD = np.uint64(0x9E3779B97F4A7C15)


class Lookup:
    """Hash tables, each of which holds the keys that collided in the one before."""

    def __init__(self, keys: np.ndarray) -> None:
        self._keys = keys
        self._tables: list[np.ndarray] = []
        place = np.arange(len(keys), dtype=np.int32)
        while len(place):
            table = np.zeros(4 << len(place).bit_length(), np.int32)
            bucket = self._buckets(keys, len(self._tables), table)
            table[bucket] = place
            self._tables.append(table)
            left = np.flatnonzero(self._keys.take(table.take(bucket)) != keys)
            keys, place = keys.take(left), place.take(left)

    def find(self, keys: np.ndarray) -> Ints:
        """Return each key's place, or -1. Of equal keys, one has the place."""
        found, left = np.full(len(keys), -1), np.arange(len(keys))
        for level, table in enumerate(self._tables):
            place = found[left] = table.take(self._buckets(keys, level, table)).astype(np.int64)
            missed = np.flatnonzero(self._keys.take(place) != keys)
            keys, left = keys.take(missed), left.take(missed)
        found[left] = -1
        return found

    @staticmethod
    def _buckets(keys: np.ndarray, level: int, table: np.ndarray) -> Ints:
        factor = np.uint64(pow(int(SPREAD), level + 1, 1 << 64))
        return (keys * factor >> np.uint64(65 - len(table).bit_length())).view(np.int64)
