"""Groups of flows whose paths have one length, and no switch in common.

No pick in such a group changes a counter that another looks at. So if its flows take their slots
one after another, all their picks can be worked out at once.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

# The most groups of one length. Each is a bit in a number at every switch, which must stay short.
MOST_GROUPS = 8192
NO_GROUP = -1


class DisjointGroups:
    """Puts each path into the first group that has none of its switches."""

    def __init__(self) -> None:
        # By length and switch: a bit for each group that has the switch.
        self._taken: dict[int, dict[int, int]] = defaultdict(lambda: defaultdict(int))

    def join(self, switches: Sequence[int]) -> int:
        """Return the number of the path's group, or NO_GROUP."""
        taken, any_taken = self._taken[len(switches)], 0
        for switch in switches:
            any_taken |= taken[switch]
        bit = ~any_taken & any_taken + 1
        if bit.bit_length() > MOST_GROUPS:
            return NO_GROUP
        for switch in switches:
            taken[switch] |= bit
        return len(switches) * MOST_GROUPS + bit.bit_length() - 1

    def leave(self, switches: Sequence[int], group: int) -> None:
        if group != NO_GROUP:
            taken, others = self._taken[len(switches)], ~(1 << group % MOST_GROUPS)
            for switch in switches:
                taken[switch] &= others
