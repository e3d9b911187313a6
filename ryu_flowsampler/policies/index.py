"""The paper's index policies."""

from __future__ import annotations

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.policies.base import ALMOST_ONE, IndexPolicy

# Where (n + 2) p is below this, Whittle's closed form loses more digits than its series does.
_SERIES_BELOW = 1e-3


def _first_order(n: Ints) -> Floats:
    return np.add(n, 1.0)


def _second_order(n: Ints) -> Floats:
    more = np.add(n, 1.0)
    return more * (more + 1) * 0.5


class SecondOrder(IndexPolicy):
    """Whittle's index as p goes to 0."""

    separable = True
    uses_p = False

    def index(self, n: Ints, phi: Floats, p: Floats) -> Floats:
        return phi * _second_order(n)


class FirstOrder(IndexPolicy):
    """Whittle's index, over 1 - p, as p goes to 1."""

    separable = True
    uses_p = False

    def index(self, n: Ints, phi: Floats, p: Floats) -> Floats:
        return phi * _first_order(n)


class Heuristic(IndexPolicy):
    """Second-order at a switch whose p is below the threshold, first-order at the others."""

    separable = True

    def index(self, n: Ints, phi: Floats, p: Floats) -> Floats:
        return phi * np.where(p < self.options.threshold, _second_order(n), _first_order(n))


class Whittle(IndexPolicy):
    """phi (1 - p) ((1 - p)^m + m p - 1) / p^2, where m = n + 2."""

    separable = True

    def index(self, n: Ints, phi: Floats, p: Floats) -> Floats:
        # At p = 1 every index would be 0. Just short of it, they keep the first-order ranking.
        p = np.minimum(p, ALMOST_ONE)
        m = n + 2.0
        mp = m * p
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (np.expm1(m * np.log1p(-p)) + mp) / (p * p)
        cancels = mp < _SERIES_BELOW
        if cancels.any():
            # The binomial expansion: C(m, 2) - C(m, 3) p + C(m, 4) p^2 - C(m, 5) p^3.
            tail = 1 - (mp - 2 * p) / 3 * (1 - (mp - 3 * p) / 4 * (1 - (mp - 4 * p) / 5))
            ratio = np.where(cancels, _second_order(n) * tail, ratio)
        return phi * ((1 - p) * ratio)
