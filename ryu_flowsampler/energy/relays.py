"""Which switches carry each switch's control messages, when those travel in-band."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints, sum_by

#: In place of a parent: the switch reaches the controller through no other.
DIRECT = -1


class Relays:
    """A forest of shortest paths to the switches at which control messages enter the network.

    Switches are numbers from 0. A tie goes to the neighbour that comes first in `rank`, as in a
    spanning tree. A switch with no path to an entrance is taken to have a connection of its own.
    """

    def __init__(
        self,
        switches: int,
        links: Iterable[tuple[int, int]] = (),
        entrances: Iterable[int] = (),
        rank: Sequence[int] | None = None,
    ) -> None:
        neighbours: list[list[int]] = [[] for _ in range(switches)]
        for one, other in links:
            neighbours[one].append(other)
            neighbours[other].append(one)
        parent, layer = [DIRECT] * switches, list(entrances)
        reached = dict.fromkeys(layer)
        while layer:
            nearer, layer = sorted(layer, key=(rank or range(switches)).__getitem__), []
            for near in nearer:
                for far in neighbours[near]:
                    if far not in reached:
                        parent[far], reached[far] = near, None
                        layer.append(far)
        #: By switch: the next one on its way to the controller, or DIRECT.
        self.parent: Ints = np.array(parent, np.int64)
        self.is_relayed = self.parent != DIRECT

        # In depth-first order, the switches behind a relay follow it in one run.
        size, first, taken = [1] * switches, [0] * switches, [1] * switches
        relayed = [each for each in reached if parent[each] != DIRECT]
        for each in reversed(relayed):
            size[parent[each]] += size[each]
        place = 0
        for each in np.flatnonzero(~self.is_relayed).tolist():
            first[each], place = place, place + size[each]
        for each in relayed:
            first[each] = first[parent[each]] + taken[parent[each]]
            taken[parent[each]] += size[each]
        self._first = np.array(first, np.int64)
        self._end = self._first + np.array(size, np.int64)

    def behind(self, values: np.ndarray) -> Floats:
        """Return for each switch the sum over those that it relays for."""
        ordered = np.zeros(len(values) + 1)
        ordered[self._first + 1] = values
        sums = ordered.cumsum()
        return sums[self._end] - sums[self._first + 1]

    def along(self, values: Floats) -> Floats:
        """Return for each switch the sum over itself and its relays."""
        size = len(values) + 1
        steps = np.bincount(self._first, values, size) - np.bincount(self._end, values, size)
        return np.maximum(steps.cumsum()[self._first], values)

    def at_parents(self, values: Floats) -> Floats:
        """Return for each switch the sum over those whose parent it is."""
        return sum_by(self.parent[self.is_relayed], values[self.is_relayed], len(values))
