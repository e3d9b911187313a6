"""What a sampling policy is.

A policy sees paths as rows of three arrays of one shape. Columns run from the source to the
destination: `n` holds each switch's counter, `phi` its accuracy, and `p` the chance that another
flow reads it in a slot.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ryu_flowsampler.arrays import Floats, Ints


@dataclass(frozen=True)
class PolicyOptions:
    """The settings that tune a policy."""

    draws: int = 2
    threshold: float = 0.3
    counter_cap: int = 10
    slack: float = 0.1


class Policy:
    """Picks one switch on each path."""

    def __init__(self, options: PolicyOptions | None = None) -> None:
        self.options = options or PolicyOptions()

    def choose(self, n: Ints, phi: Floats, p: Floats, rng: np.random.Generator) -> Ints:
        """Return the column to read in each row."""
        raise NotImplementedError


class IndexPolicy(Policy):
    """Picks the switch with the greatest index; a tie goes to the one nearest the destination."""

    def index(self, n: Ints, phi: Floats, p: Floats) -> Floats:
        """Return how much each switch deserves a read, element by element."""
        raise NotImplementedError

    def choose(self, n: Ints, phi: Floats, p: Floats, rng: np.random.Generator) -> Ints:
        return n.shape[1] - 1 - np.argmax(self.index(n, phi, p)[:, ::-1], axis=1)
