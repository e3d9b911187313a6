"""Paths laid out for the sums that `balanced` repeats many times."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.policies.paths import Paths

# Hops in a block: enough to hide the cost of a numpy call, few enough to stay in the cache.
_BLOCK_HOPS = 1 << 16
# Starting another block costs about as much as this many hops do.
_OVERHEAD_HOPS = 4096
# The price of the switch that pads short paths.
_PROHIBITIVE = 1e9
# Much below this, exp() gives subnormal numbers, which are slow.
_LEAST_EXPONENT = -40


class _Block(NamedTuple):
    """Paths of like length side by side, one to a column."""

    hop: NDArray[np.int32]
    switch: Ints
    phi: NDArray[np.float32]
    flows: NDArray[np.float32]


class Blocks:
    """Paths in rectangular blocks, which numpy sums far faster than ragged rows."""

    def __init__(self, paths: Paths, switches: int) -> None:
        self.paths, self.switches = paths, switches
        phi = np.append(paths.phi.astype(np.float32), np.float32(0))
        self.parts = []
        for path, width in _groups(paths.length):
            place = np.arange(width)[:, None]
            hop = paths.start[path] + place
            padding = place >= paths.length[path]
            hop[padding] = len(paths.switch)
            flows = paths.flows[path].astype(np.float32)
            switch = np.where(padding, switches, paths.switch.take(hop, mode="clip"))
            self.parts.append(_Block(hop.astype(np.int32), switch, phi.take(hop), flows))
        #: What one pass over the blocks costs, in hops.
        self.work = sum(block.hop.size + _OVERHEAD_HOPS for block in self.parts)

    def within(self, order: Ints) -> Floats:
        """Count the flows that lie wholly within the first 1, 2, 3... switches of `order`."""
        rank = np.zeros(self.switches + 1, dtype=np.int32)
        rank[order] = np.arange(len(order))
        count = np.zeros(len(order))
        for block in self.parts:
            count += np.bincount(rank.take(block.switch).max(axis=0), block.flows, len(order))
        return count.cumsum()


class Split:
    """Each flow's reads, divided over its hops in proportion to exp(keenness * phi - price)."""

    def __init__(self, blocks: Blocks, price: Floats, keenness: float) -> None:
        self._blocks = blocks
        self._reads = []
        cost = np.append(price, _PROHIBITIVE).astype(np.float32)
        load = np.zeros(len(cost))
        for block in blocks.parts:
            reads = block.phi * np.float32(keenness)
            reads -= cost.take(block.switch)
            reads -= reads.max(axis=0)
            np.exp(np.maximum(reads, _LEAST_EXPONENT, out=reads), out=reads)
            reads *= block.flows / reads.sum(axis=0)
            load += np.bincount(block.switch.ravel(), reads.ravel(), len(load))
            self._reads.append(reads)
        #: Entries an epoch, by switch.
        self.load = load[:-1]

    def accuracy(self) -> float:
        pairs = zip(self._blocks.parts, self._reads)
        return sum(float((block.phi * reads).sum()) for block, reads in pairs) / self.load.sum()

    def shares(self) -> NDArray[np.float32]:
        """Return the share of its flow's reads that each hop takes."""
        shares = np.empty(len(self._blocks.paths.switch) + 1, dtype=np.float32)
        for block, reads in zip(self._blocks.parts, self._reads):
            shares[block.hop] = reads / block.flows
        return shares[:-1]


def _groups(length: Ints) -> Iterator[tuple[Ints, int]]:
    """Yield paths that are to share a block, and its width."""
    counts = np.bincount(length)
    widths, padding = [len(counts) - 1], 0
    for size in np.flatnonzero(counts)[::-1].tolist():
        padding += (widths[-1] - size) * counts[size]
        if padding > _OVERHEAD_HOPS:
            widths.append(size)
            padding = 0
    for width, narrower in zip(widths, [*widths[1:], 0]):
        path = np.flatnonzero((length <= width) & (length > narrower))
        step = max(_BLOCK_HOPS // width, 1)
        for first in range(0, len(path), step):
            yield path[first : first + step], width
