"""Finds the things whose headers overlap a given one, without looking at the others.

Things are grouped by mask. Within a group, those that overlap a header agree with it on the bits
that both fix, so each group keeps a hash table for each such set of bits that is common.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any, Generic, TypeVar

from ryu_flowsampler.openflow.headers import Header

T = TypeVar("T", bound=Hashable)

MAX_INDEXES = 16
# An index takes as much memory as the group, so it is made only after so many searches without.
SCANS = 8

# A value is the thing itself, or a dict that counts several: nearly all are alone, and a container
# for each would be most of the memory. One thing may be there under several headers.
_Index = dict[int, Any]


class Classifier(Generic[T]):
    """A collection of things, each stored under a header."""

    def __init__(self) -> None:
        # By mask, then by the bits compared. The index on the whole mask is always there.
        self._groups: dict[int, dict[int, _Index]] = {}
        self._scans: dict[int, int] = {}

    def add(self, header: Header, thing: T) -> None:
        for shared, index in self._groups.setdefault(header.mask, {header.mask: {}}).items():
            # The header's own integer is used where it can be, to save a copy.
            _put(index, header.value if shared == header.mask else header.value & shared, thing)

    def remove(self, header: Header, thing: T) -> None:
        group = self._groups[header.mask]
        for shared, index in group.items():
            key = header.value & shared
            held = index[key]
            if type(held) is dict and held[thing] > 1:
                held[thing] -= 1
            elif type(held) is dict and len(held) > 1:
                del held[thing]
            else:
                del index[key]
        if not group[header.mask]:
            del self._groups[header.mask]

    def overlapping(self, header: Header) -> list[T]:
        return self._find(header, self._groups)

    def within(self, header: Header) -> list[T]:
        """Return the things all of whose packets are among the header's."""
        return self._find(header, [m for m in self._groups if m & header.mask == header.mask])

    def _find(self, header: Header, masks: Iterable[int]) -> list[T]:
        found: list[T] = []
        for mask in masks:
            group, shared = self._groups[mask], mask & header.mask
            index, wanted = group.get(shared), header.value & shared
            if index is None and shared and self._is_common(shared):
                index = _new_index(group, mask, shared)
            if index is None:
                fitting = (held for value, held in group[mask].items() if value & shared == wanted)
                found += dict.fromkeys(thing for held in fitting for thing in _each(held))
            elif (held := index.get(wanted)) is not None:
                found += _each(held)
        return found

    def _is_common(self, shared: int) -> bool:
        if len(self._scans) > MAX_INDEXES**2:
            self._scans.clear()
        self._scans[shared] = self._scans.get(shared, 0) + 1
        return self._scans[shared] > SCANS


def _new_index(group: dict[int, _Index], mask: int, shared: int) -> _Index:
    if len(group) > MAX_INDEXES:
        del group[list(group)[1]]
    index = group[shared] = {}
    for value, held in group[mask].items():
        for thing in _each(held):
            for _ in range(held[thing] if type(held) is dict else 1):
                _put(index, value & shared, thing)
    return index


def _put(index: _Index, key: int, thing: Hashable) -> None:
    held = index.get(key)
    if held is None:
        index[key] = thing
    elif type(held) is dict:
        held[thing] = held.get(thing, 0) + 1
    else:
        index[key] = {thing: 2} if held is thing else {held: 1, thing: 1}


def _each(held: Any) -> Iterable[Any]:
    return held if type(held) is dict else (held,)
