"""The time between reads of a device that several paths cross."""

import numpy as np
import pytest

from ryu_flowsampler.policies import Policy
from ryu_flowsampler.policies.registry import make_policy
from ryu_flowsampler.simulation.crosspoint import (
    Crossing,
    distance_from_geometric,
    gap_distribution,
)

CROSSINGS = [Crossing(3, 0), Crossing(5, 2), Crossing(10, 8)]


def gaps(policy, crossings=CROSSINGS, shared=False):
    return gap_distribution(policy, crossings, 500, shared, np.random.default_rng(0))


def test_uniform_sampling_gives_the_papers_geometric_law():
    p = 1 - (2 / 3) * (4 / 5) * (9 / 10)
    found = gaps(make_policy("uniform"))
    assert found[:3] == pytest.approx([p, p * (1 - p), p * (1 - p) ** 2], abs=0.01)
    assert distance_from_geometric(found) < 0.02


def test_a_shared_counter_is_reset_by_the_paths_reads_and_nothing_else():
    class EveryFourth(Policy):
        def choose(self, n, phi, p, rng):
            return np.where(n[:, 0] >= 3, 0, 1)

    crossings = [Crossing(2, 0), Crossing(6, 0)]
    assert gaps(EveryFourth(), crossings, shared=True).tolist() == [0, 0, 0, 1]
    assert gaps(EveryFourth(), crossings, shared=False)[0] > 0


def test_a_crosspoint_that_is_never_read_has_no_gaps():
    assert len(gaps(make_policy("last-hop"))) == 0


def test_the_distance_counts_the_tail_that_was_never_seen():
    assert distance_from_geometric(np.array([0.5, 0.5])) == 0.25
