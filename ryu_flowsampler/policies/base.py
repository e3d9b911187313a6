"""What a sampling policy is.

A policy sees paths as rows of three arrays of one shape. Columns run from the source to the
destination: `n` holds each switch's counter, `phi` its accuracy, and `p` the chance that another
flow reads it in a slot. The arrays are never padded, and a policy must not change them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ryu_flowsampler.arrays import Floats, Ints
from ryu_flowsampler.errors import InputError

# The paper's formulas divide by 1 - p or vanish at p = 1, so they are given this in its place.
ALMOST_ONE = 1 - 1e-9


@dataclass(frozen=True)
class PolicyOptions:
    """The settings that tune a policy."""

    draws: int = 2
    threshold: float = 0.3
    counter_cap: int = 10
    slack: float = 0.1

    def __post_init__(self) -> None:
        for name, most in (("draws", 1_000_000), ("counter_cap", 1000)):
            value = getattr(self, name)
            if not isinstance(value, (int, np.integer)) or not 1 <= value <= most:
                raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {value}")
        if not 0 <= self.threshold <= 1:
            raise InputError(f"threshold must be from 0 to 1, not {self.threshold}")
        if not 0 <= self.slack < np.inf:
            raise InputError(f"slack must be a finite number, 0 or more, not {self.slack}")


class Policy:
    """Picks one switch on each path."""

    #: False if `choose` ignores `n`, so that a whole epoch's flows can be chosen in one call.
    uses_counters = True
    #: False if `choose` ignores `p`.
    uses_p = True
    #: Set by the controller, where `choose` must return at once and leave slow jobs to `work`.
    live = False

    def __init__(self, options: PolicyOptions | None = None) -> None:
        self.options = options or PolicyOptions()

    def choose(self, n: Ints, phi: Floats, p: Floats, rng: np.random.Generator) -> Ints:
        """Return the column to read in each row."""
        raise NotImplementedError

    def work(self, seconds: float) -> None:
        """Spend up to about `seconds` on slow jobs. The controller calls this between epochs."""


class IndexPolicy(Policy):
    """Picks the switch with the greatest index; a tie goes to the one nearest the destination."""

    #: True if the index is `phi * f(n, p)`, so that one value of f serves all of a switch's flows.
    separable = False

    def index(self, n: Ints, phi: Floats, p: Floats) -> Floats:
        """Return how much each switch deserves a read, element by element."""
        raise NotImplementedError

    def choose(self, n: Ints, phi: Floats, p: Floats, rng: np.random.Generator) -> Ints:
        return n.shape[1] - 1 - np.argmax(self.index(n, phi, p)[:, ::-1], axis=1)
