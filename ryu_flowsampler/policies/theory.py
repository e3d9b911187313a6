"""The paper's lower bound and closed-form costs, for one path."""

from __future__ import annotations

import numpy as np

from ryu_flowsampler.base.arrays import Floats
from ryu_flowsampler.policies.base import Policy
from ryu_flowsampler.policies.independent import Weighted


def closed_form_cost(policy: Policy, phi: Floats, p: Floats) -> float:
    """Return the average cost, which is infinite if nothing ever reads a switch that matters."""
    shares = policy.fixed_shares(phi, p)
    assert shares is not None, "only a policy that ignores the counters has a closed form"
    # Each counter is geometric: it grows with one fixed chance in each slot, or else resets.
    grows = (1 - shares) * (1 - p)
    resets = shares + (1 - shares) * p
    matters = phi > 0
    with np.errstate(divide="ignore", over="ignore"):
        return float(np.sum(phi[matters] * grows[matters] / resets[matters]))


def lower_bound(phi: Floats, p: Floats) -> float:
    """Return a cost that no policy with one read a slot can beat."""
    return closed_form_cost(Weighted(), phi, p) / 2
