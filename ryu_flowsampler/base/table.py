"""Rows of state kept as numpy columns, so that an epoch works on all of them at once."""

from __future__ import annotations

import math
import mmap
from collections import defaultdict
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from ryu_flowsampler.base.arrays import Ints, spans

# From so many rows on, a column has room to grow this many times before it must be copied.
_LARGE_ROWS, _ROOM = 4096, 4


@dataclass(frozen=True)
class _Column:
    """The declaration of a column."""

    blank: Any
    dtype: Any


def column(blank: Any, dtype: Any = None) -> Any:
    """Declare a column of a Table, and the value that a free row holds in it."""
    return _Column(blank, dtype or type(blank))


class Table:
    """Columns that grow together. Growth replaces the arrays, so never keep one across `take`."""

    def __init__(self) -> None:
        self.size = 0
        self.capacity = 0
        self._free: dict[int, list[int]] = defaultdict(list)
        self._blanks: dict[str, Any] = {}
        self._reserves: dict[str, np.ndarray] = {}
        # This goes up whenever rows are taken or blanked, so that sums over them can be cached.
        self.version = 0
        for name, spec in vars(type(self)).items():
            if isinstance(spec, _Column):
                self.add_column(name, spec.blank, spec.dtype)
        self._grow(16)

    def add_column(self, name: str, blank: Any, dtype: Any, depth: int | None = None) -> None:
        """Add a column; with `depth`, a stack of that many, indexed [layer, row]."""
        self._blanks[name] = blank
        reserve = self._reserves[name] = _reserve((depth,) if depth else (), self.capacity, dtype)
        if blank != 0:
            reserve[..., : self.capacity] = blank
        setattr(self, name, reserve[..., : self.capacity])

    def take(self, count: int = 1) -> int:
        """Return the first of `count` blank rows in a run."""
        self.version += 1
        if self._free[count]:
            return self._free[count].pop()
        first = self.size
        self.size += count
        if self.size > self.capacity:
            self._grow(self.size + min(self.size // 8, _LARGE_ROWS))
        return first

    def release(self, first: int, count: int = 1) -> None:
        self.blank(slice(first, first + count))
        self._free[count].append(first)

    def blank(self, rows: int | slice | Ints) -> None:
        self.version += 1
        for name, blank in self._blanks.items():
            getattr(self, name)[..., rows] = blank

    def release_all(self, first: Ints, count: Ints) -> None:
        """Release many runs, far faster than one by one."""
        self.blank(spans(first, count))
        for start, length in zip(first.tolist(), count.tolist()):
            self._free[length].append(start)

    def read_only(self) -> Any:
        """Return views of the columns, which hold until the table grows."""
        views = {name: getattr(self, name).view() for name in self._blanks}
        for view in views.values():
            view.flags.writeable = False
        return SimpleNamespace(**views)

    def copy_row(self, source: int, target: int) -> None:
        for name in self._blanks:
            values = getattr(self, name)
            values[..., target] = values[..., source]

    def _grow(self, capacity: int) -> None:
        for name, blank in self._blanks.items():
            reserve = self._reserves[name]
            if capacity > reserve.shape[-1]:
                old = getattr(self, name)
                reserve = self._reserves[name] = _reserve(old.shape[:-1], capacity, old.dtype)
                if old.any():
                    reserve[..., : self.capacity] = old
            if blank != 0:
                reserve[..., self.capacity : capacity] = blank
            setattr(self, name, reserve[..., :capacity])
        self.capacity = capacity


def _reserve(depth: tuple[int, ...], rows: int, dtype: Any) -> np.ndarray:
    """Return zeros with room to grow, which take no memory until they are written to."""
    if rows < _LARGE_ROWS:
        return np.zeros((*depth, rows), dtype)
    shape = (*depth, _ROOM * rows)
    pages = mmap.mmap(-1, math.prod(shape) * np.dtype(dtype).itemsize, mmap.MAP_PRIVATE)
    return np.frombuffer(pages, dtype).reshape(shape)
