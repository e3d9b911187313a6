"""Asks a policy's own `choose` where to read, and trusts nothing that it returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import printable
from ryu_flowsampler.policies.base import IndexPolicy, Policy
from ryu_flowsampler.policies.paths import Paths
from ryu_flowsampler.schedule.budgets import DEFERRED


@dataclass(frozen=True)
class Epoch:
    """What an epoch's picks start from."""

    paths: Paths
    path: Ints  # by turn: the path of the flow whose turn it is
    group: Ints  # by turn: that flow's group of disjoint paths
    phi: Floats  # by hop, weighted by capacity where the policy calls for that
    n: Ints  # by switch
    p: Floats  # by switch
    room: Ints  # by switch: the entries that its budget allows


def pick_together(policy: Policy, epoch: Epoch, rng: np.random.Generator) -> Ints:
    """Return a hop for each turn, all chosen from the same counters and heedless of budgets."""
    paths = epoch.paths
    hop, length = paths.start[epoch.path], paths.length[epoch.path]
    for size in np.flatnonzero(np.bincount(length)):
        turns = np.flatnonzero(length == size)
        hops = hop[turns, None] + np.arange(size)
        switch = paths.switch[hops]
        hop[turns] += _choose(policy, epoch.n[switch], epoch.phi[hops], epoch.p[switch], rng)
    return hop


def pick_in_turn(policy: Policy, epoch: Epoch, rng: np.random.Generator) -> Ints:
    """Return a hop for each turn, each chosen from the counters that the turn before left."""
    paths, room, zero_at = epoch.paths, epoch.room.copy(), -epoch.n
    picks, slot = [], 0
    for start, length in zip(paths.start[epoch.path].tolist(), paths.length[epoch.path].tolist()):
        hops = start + np.flatnonzero(room[paths.switch[start : start + length]])[None]
        if not hops.size:
            picks.append(DEFERRED)
            continue
        switch = paths.switch[hops]
        column = _choose(policy, slot - zero_at[switch], epoch.phi[hops], epoch.p[switch], rng)[0]
        picks.append(hops[0, column])
        slot += 1
        zero_at[switch[0, column]] = slot
        room[switch[0, column]] -= 1
    return np.array(picks, dtype=np.int64)


def checked_index(policy: IndexPolicy, n: Ints, phi: Floats, p: Floats) -> Floats:
    """Return the policy's index for rows of switches."""
    index = _call(policy, policy.index, n, phi, p)
    if index.shape != n.shape or index.dtype.kind not in "biuf" or np.isnan(index).any():
        raise _blame(policy, "must return from index() one number, not nan, for each counter")
    return index


def _choose(policy: Policy, n: Ints, phi: Floats, p: Floats, rng: np.random.Generator) -> Ints:
    if policy.chooses_by_index and (ranking := policy.ranking_policy):
        # The inherited `choose` would take a nan for the greatest index, and say nothing.
        return n.shape[1] - 1 - checked_index(ranking, n, phi, p)[:, ::-1].argmax(axis=1)
    rows, width = n.shape
    column = _call(policy, policy.choose, n, phi, p, rng)
    if column.shape != (rows,) or column.dtype.kind not in "iu":
        raise _blame(policy, "must return from choose() an array of one integer for each row")
    if column.min() < 0 or column.max() >= width:
        raise _blame(policy, f"must choose a column from 0 to {width - 1} on a path of {width}")
    return column.astype(np.int64, copy=False)


def _call(policy: Policy, method: Callable[..., Any], *arguments: object) -> np.ndarray:
    try:
        return np.asarray(method(*arguments))
    except InputError:
        raise
    except Exception as error:
        raise _blame(policy, f"raised {type(error).__name__}: {error}") from error


def _blame(policy: Policy, fault: str) -> InputError:
    kind = type(policy)
    return InputError(printable(f"policy {kind.__module__}:{kind.__qualname__} {fault}"))
