"""Things grouped by a key, in the order in which they joined.

Nearly every group has one member, and a dict for each would be most of the memory. So a small
group is a tuple.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, TypeVar

K = TypeVar("K")
T = TypeVar("T")

_SMALL = 4


def join(groups: dict[K, Collection[T]], key: K, alone: tuple[T]) -> None:
    """Add a thing. It comes in a tuple, which all the groups that it is alone in can share."""
    group: Any = groups.get(key)
    if group is None:
        groups[key] = alone
    elif type(group) is dict:
        group[alone[0]] = None
    elif alone[0] not in group:
        groups[key] = group + alone if len(group) < _SMALL else dict.fromkeys(group + alone)


def leave(groups: dict[K, Collection[T]], key: K, thing: T) -> None:
    group: Any = groups[key]
    if type(group) is dict:
        del group[thing]
    else:
        group = groups[key] = tuple([each for each in group if each is not thing])
    if not group:
        del groups[key]
