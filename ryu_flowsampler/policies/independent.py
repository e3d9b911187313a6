"""Policies that ignore the counters."""

from __future__ import annotations

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.policies.base import ALMOST_ONE, Policy


class StateIndependent(Policy):
    """Draws a switch from the same distribution in every slot."""

    uses_counters = False
    uses_p = False

    def fixed_shares(self, phi: Floats, p: Floats) -> Floats:
        raise NotImplementedError

    def choose(self, n: Ints, phi: Floats, p: Floats, rng: np.random.Generator) -> Ints:
        if (phi == phi[:1]).all() and (p == p[:1]).all():
            phi, p = phi[:1], p[:1]  # Copies of one path have one distribution.
        edges = self.fixed_shares(phi, p).cumsum(axis=1)[:, :-1]
        return (edges <= rng.random((len(n), 1))).sum(axis=1)


class Uniform(StateIndependent):
    """Any switch, with equal chance."""

    def fixed_shares(self, phi: Floats, p: Floats) -> Floats:
        return np.full(phi.shape, 1 / phi.shape[-1])

    def choose(self, n: Ints, phi: Floats, p: Floats, rng: np.random.Generator) -> Ints:
        return rng.integers(n.shape[1], size=len(n))


class OrderStatistic(StateIndependent):
    """Of G uniform draws, the one nearest the destination."""

    def fixed_shares(self, phi: Floats, p: Floats) -> Floats:
        at_most = np.linspace(0, 1, phi.shape[-1] + 1) ** self.options.draws
        return np.broadcast_to(np.diff(at_most), phi.shape)

    def choose(self, n: Ints, phi: Floats, p: Floats, rng: np.random.Generator) -> Ints:
        # The largest of G uniform numbers is distributed as the G-th root of one.
        largest = rng.random(len(n)) ** (1 / self.options.draws)
        return np.minimum((largest * n.shape[1]).astype(np.int64), n.shape[1] - 1)


class Weighted(StateIndependent):
    """The distribution with the least cost."""

    uses_p = True

    def fixed_shares(self, phi: Floats, p: Floats) -> Floats:
        """Return max(0, v slope - offset), with v such that the shares sum to 1."""
        p = np.minimum(p, ALMOST_ONE)
        slope = np.sqrt(np.maximum(phi, 1e-200) / (1 - p))
        offset = p / (1 - p)
        # Switches gain a share in order of offset / slope as v rises. Each leading group would
        # reach a sum of 1 at some v, and the true group is the one that gets there first.
        order = np.argsort(offset / slope, axis=-1)
        offsets = np.take_along_axis(offset, order, axis=-1).cumsum(axis=-1)
        slopes = np.take_along_axis(slope, order, axis=-1).cumsum(axis=-1)
        v = ((1 + offsets) / slopes).min(axis=-1, keepdims=True)
        shares = np.maximum(v * slope - offset, 0)
        return shares / shares.sum(axis=-1, keepdims=True)


class LastHop(StateIndependent):
    """Always the switch nearest the destination."""

    is_baseline = keeps_picks = True

    def fixed_shares(self, phi: Floats, p: Floats) -> Floats:
        shares = np.zeros(phi.shape)
        shares[..., -1] = 1
        return shares

    def choose(self, n: Ints, phi: Floats, p: Floats, rng: np.random.Generator) -> Ints:
        return np.full(len(n), n.shape[1] - 1, dtype=np.int64)


class PollAll(Policy):
    """Every switch of the path."""

    uses_counters = uses_p = False
    reads_every_hop = is_baseline = True
