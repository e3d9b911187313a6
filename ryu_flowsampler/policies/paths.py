"""Many paths of different lengths, held end to end in flat arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints, spans


@dataclass(frozen=True, eq=False)
class Paths:
    """The readable hops of every flow. Flows that are alike share a path, and no path is empty."""

    length: Ints  # by path
    switch: Ints  # by hop, from each path's source to its destination
    phi: Floats  # by hop
    of_flow: Ints  # by flow: its path

    @cached_property
    def start(self) -> Ints:
        """Each path's first hop."""
        return np.cumsum(self.length) - self.length

    @cached_property
    def flows(self) -> Ints:
        """How many flows take each path."""
        return np.bincount(self.of_flow, minlength=len(self.length))

    @cached_property
    def _crossing(self) -> Floats:
        flows = np.repeat(self.flows.astype(float), self.length)
        return np.bincount(self.switch, flows).astype(float)

    def crossing(self, switches: int) -> Floats:
        """How many flows can be read at each switch."""
        return np.pad(self._crossing, (0, switches - len(self._crossing)))

    def hops(self, path: Ints) -> Ints:
        """The hops of these paths, end to end."""
        return spans(self.start[path], self.length[path])
