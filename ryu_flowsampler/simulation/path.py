"""The paper's model of one path, run on many independent copies at once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ryu_flowsampler.base.arrays import Flags, Floats, Ints
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.policies import Policy
from ryu_flowsampler.policies.theory import lower_bound

MAX_DEVICES = 1000
# A 95% interval this narrow puts an error of 0.5% more than three standard errors away.
DEFAULT_PRECISION = 0.003

_COPIES = 128
_STUDENT_95 = 1.979  # for _COPIES - 1 degrees of freedom
_FIRST_WINDOW = 100
# Slots times devices that one copy may run: a count, not a clock, so that a seed fixes the result.
_BUDGET = 4_000_000
_SLOT_OVERHEAD = 20  # what a slot costs beyond its devices, in devices


class Paths:
    """Paths of one length under one policy, one in each row. All counters start at 0."""

    def __init__(self, policy: Policy, phi: Floats, p: Floats, rng: np.random.Generator) -> None:
        self.policy = policy
        self.phi, self.p = _read_only(phi), _read_only(p)
        self.n: Ints = np.zeros(phi.shape, dtype=np.int64)
        self.slots = 0
        self._rng = rng
        # With a stream of its own, a policy's draws leave the other flows' reads as they were.
        self._policy_rng = np.random.default_rng(rng.integers(2**63))
        self._rows = np.arange(len(phi))

    def cost(self) -> Floats:
        """Return each path's immediate cost."""
        return np.einsum("ij,ij->i", self.phi, self.n)

    def step(self) -> Flags:
        """Run one slot, and return which devices the policy read."""
        read = self.choose()
        self.advance(read | (self._rng.random(self.n.shape) < self.p))
        return read

    def choose(self) -> Flags:
        """Return which devices the policy reads in this slot."""
        if self.policy.reads_every_hop:
            return np.ones(self.n.shape, dtype=np.bool_)
        rows, length = self.n.shape
        choice = np.asarray(
            self.policy.choose(_read_only(self.n), self.phi, self.p, self._policy_rng)
        )
        is_columns = choice.shape == (rows,) and choice.dtype.kind in "iu"
        if not (is_columns and choice.min() >= 0 and choice.max() < length):
            raise InputError(
                f"{type(self.policy).__name__}.choose must return one whole number "
                f"from 0 to {length - 1} for each of its {rows} rows"
            )
        read = np.zeros(self.n.shape, dtype=np.bool_)
        read[self._rows, choice] = True
        return read

    def advance(self, read: Flags) -> None:
        """End a slot in which these devices were read, by this flow or by any other."""
        self.n = (self.n + 1) * ~read
        self.slots += 1


@dataclass(frozen=True)
class Estimate:
    """A policy's average cost on one path."""

    cost: float
    #: Half the width of the 95% confidence interval.
    error: float
    #: The share of slots in which the policy read each device.
    reads: Floats
    #: Slots measured, over all copies.
    slots: int
    #: False if the run met its budget first. The cost may then be too low, by more than `error`.
    settled: bool


def estimate_cost(
    policy: Policy, phi: Floats, p: Floats, precision: float = DEFAULT_PRECISION, seed: int = 0
) -> Estimate:
    """Simulate until the confidence interval is within `precision` of the cost, relatively.

    Windows grow until one is precise enough, agrees with the one before, and owes next to nothing
    to the start. All earlier windows are its warm-up.
    """
    shape = (_COPIES, len(phi))
    rng = np.random.default_rng(seed)
    paths = Paths(policy, np.broadcast_to(phi, shape), np.broadcast_to(p, shape), rng)
    last_slot = _BUDGET // (len(phi) + _SLOT_OVERHEAD)
    # Where p is nearly 1, a cost of 0 may only mean that no counter has happened to grow yet.
    may_be_free = policy.reads_every_hop or lower_bound(phi, p) == 0
    window = _FIRST_WINDOW
    cost, error, _ = _measure(paths, window, rng)
    while True:
        earlier_cost, earlier_error = cost, error
        unread = float(np.mean((paths.n == paths.slots) @ phi)) * paths.slots
        cost, error, reads = _measure(paths, window, rng)
        target = precision * cost
        warm = unread <= target / 4 and abs(cost - earlier_cost) <= error + earlier_error + target
        settled = warm and error <= target and (cost > 0 or may_be_free)
        room = (last_slot - paths.slots) * 4 // 5
        if settled or room <= window:
            return Estimate(cost, error, reads, window * _COPIES, settled)
        growth = 1.3 * (error / target) ** 2 if error > target else 2
        window = min(int(window * min(max(growth, 1.5), 30)), room)


def mean_cost(
    policy: Policy, phi: Floats, p: Floats, slots: int, seed: int = 0
) -> tuple[float, float]:
    """Return the cost averaged over several paths, one for each row of `p`, and its error.

    The run has a fixed length, after a warm-up of half as much.
    """
    rng = np.random.default_rng(seed)
    p = np.tile(p, (_COPIES, 1))
    paths = Paths(policy, np.broadcast_to(phi, p.shape), p, rng)
    for _ in range(slots // 2):
        paths.step()
    return _measure(paths, slots, rng)[:2]


def _measure(paths: Paths, window: int, rng: np.random.Generator) -> tuple[float, float, Floats]:
    """Return the mean cost over a window, its error, and each device's share of reads."""
    # At p = 0 an index policy's copies run in step round one cycle. Starting each copy's window at
    # a different time makes their spread show the error of cutting that cycle short.
    stagger = window // 8
    starts = rng.integers(stagger, size=len(paths.n))
    totals = np.zeros(len(paths.n))
    reads: Ints = np.zeros(paths.n.shape, dtype=np.int64)
    for slot in range(window + stagger):
        totals += paths.cost() * ((starts <= slot) & (slot < starts + window))
        reads += paths.step()
    means = totals.reshape(_COPIES, -1).mean(axis=1) / window
    error = _STUDENT_95 * means.std(ddof=1) / np.sqrt(_COPIES)
    return float(means.mean()), float(error), reads.mean(axis=0) / (window + stagger)


def _read_only(array: np.ndarray) -> np.ndarray:
    view = array.view()
    view.flags.writeable = False
    return view
