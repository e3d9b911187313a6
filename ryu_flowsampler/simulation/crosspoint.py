"""One device that many paths cross: are its reads a Bernoulli process, as the model assumes?"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ryu_flowsampler.base.arrays import Floats
from ryu_flowsampler.policies import Policy
from ryu_flowsampler.policies.accuracy import path_accuracy
from ryu_flowsampler.simulation.path import Paths

SIGMA = 0.9
P = 0.3
_COPIES = 64
_WARM_UP = 100


@dataclass(frozen=True)
class Crossing:
    """A path of `length` devices, with the crosspoint in `column`."""

    length: int
    column: int


def random_crossings(rng: np.random.Generator) -> list[Crossing]:
    """Draw the paper's layout: 20 paths of 3 to 200 devices, each crossed anywhere."""
    return [Crossing(int(m), int(rng.integers(m))) for m in rng.integers(3, 201, size=20)]


def gap_distribution(
    policy: Policy, crossings: list[Crossing], slots: int, shared: bool, rng: np.random.Generator
) -> Floats:
    """Return Pr(Z = 1), Pr(Z = 2), ... for the slots Z between reads of the crosspoint.

    With `shared`, the crosspoint has one counter, which the paths' own reads reset. Without, each
    path is the one-path model and knows nothing of the others. The result is empty if the
    crosspoint was never read twice.
    """
    bundles = []
    for crossing in crossings:
        shape = (_COPIES, crossing.length)
        phi = np.broadcast_to(path_accuracy("destination", SIGMA, crossing.length), shape)
        bundles.append(Paths(policy, phi, np.broadcast_to(P, shape), rng))
    history = np.zeros((_COPIES, _WARM_UP + slots), dtype=np.bool_)
    counter = np.zeros(_COPIES, dtype=np.int64)
    for read in history.T:
        for crossing, paths in zip(crossings, bundles):
            read |= paths.step()[:, crossing.column]
        if shared:
            counter = (counter + 1) * ~read
            for crossing, paths in zip(crossings, bundles):
                paths.n[:, crossing.column] = counter
    copy, slot = np.nonzero(history[:, _WARM_UP:])
    gaps = np.diff(slot)[np.diff(copy) == 0]
    return np.bincount(gaps)[1:] / max(len(gaps), 1)


def geometric(p: float, count: int) -> Floats:
    """Return Pr(Z = 1) to Pr(Z = count) when each slot has a read with chance `p`."""
    return p * (1 - p) ** np.arange(count, dtype=np.float64)


def distance_from_geometric(distribution: Floats) -> float:
    """Return the total variation distance from the paper's fit, which takes p = Pr(Z = 1)."""
    return float(1 - np.minimum(distribution, geometric(distribution[0], len(distribution))).sum())
