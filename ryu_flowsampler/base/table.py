"""Rows of state kept as numpy columns, so that an epoch works on all of them at once."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from ryu_flowsampler.base.arrays import Ints, spans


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
        self._capacity = 0
        self._free: dict[int, list[int]] = defaultdict(list)
        self._blanks: dict[str, Any] = {}
        for name, spec in vars(type(self)).items():
            if isinstance(spec, _Column):
                self.add_column(name, spec.blank, spec.dtype)
        self._grow(16)

    def add_column(self, name: str, blank: Any, dtype: Any, depth: int | None = None) -> None:
        """Add a column; with `depth`, a stack of that many, indexed [layer, row]."""
        self._blanks[name] = blank
        shape = (self._capacity,) if depth is None else (depth, self._capacity)
        setattr(self, name, np.full(shape, blank, dtype))

    def take(self, count: int = 1) -> int:
        """Return the first of `count` blank rows in a run."""
        if self._free[count]:
            return self._free[count].pop()
        first = self.size
        self.size += count
        if self.size > self._capacity:
            self._grow(self.size + self.size // 8)
        return first

    def release(self, first: int, count: int = 1) -> None:
        self.blank(slice(first, first + count))
        self._free[count].append(first)

    def blank(self, rows: int | slice | Ints) -> None:
        for name, blank in self._blanks.items():
            getattr(self, name)[..., rows] = blank

    def release_all(self, first: Ints, count: Ints) -> None:
        """Release many runs, far faster than one by one."""
        self.blank(spans(first, count))
        for start, length in zip(first.tolist(), count.tolist()):
            self._free[length].append(start)

    def copy_row(self, source: int, target: int) -> None:
        for name in self._blanks:
            values = getattr(self, name)
            values[..., target] = values[..., source]

    def _grow(self, capacity: int) -> None:
        for name, blank in self._blanks.items():
            old = getattr(self, name)
            # Zeros take no memory until they are written to.
            new = np.zeros((*old.shape[:-1], capacity), old.dtype)
            new[..., : self._capacity] = old
            if blank != 0:
                new[..., self._capacity :] = blank
            setattr(self, name, new)
        self._capacity = capacity
