"""The policies that ignore the counters, their closed forms and the lower bound."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize

from ryu_flowsampler.policies import PolicyOptions
from ryu_flowsampler.policies.registry import make_policy
from ryu_flowsampler.policies.theory import closed_form_cost, lower_bound

ROWS = 40_000


def drawn(policy, phi, p):
    """Return how often each switch is chosen, for each of several paths mixed in one call."""
    phi, p = (np.tile(values, (ROWS, 1)) for values in (phi, p))
    choice = policy.choose(np.zeros(phi.shape, int), phi, p, np.random.default_rng(0))
    by_path = choice.reshape(ROWS, -1).T
    return np.array([np.bincount(each, minlength=phi.shape[1]) / ROWS for each in by_path])


@pytest.mark.parametrize(
    ("name", "draws"), [("uniform", 1), *(("order-statistic", g) for g in (1, 2, 3, 6))]
)
def test_switches_are_drawn_as_the_largest_of_some_dice(name, draws):
    largest = [max(dice) for dice in itertools.product(range(4), repeat=draws)]
    expected = np.bincount(largest) / len(largest)
    policy = make_policy(name, PolicyOptions(draws=draws))
    assert policy.fixed_shares(np.ones(4), np.zeros(4)) == pytest.approx(expected)
    assert drawn(policy, np.ones(4), np.zeros(4))[0] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("seed", range(5))
def test_weighted_is_the_distribution_that_a_general_optimiser_finds(seed):
    phi, p = np.random.default_rng(seed).uniform(0.02, [[1], [0.6]], size=(2, 6))
    best = minimize(
        lambda w: phi @ (1 / ((1 - p) * w + p) - 1),
        np.full(6, 1 / 6),
        bounds=[(0, 1)] * 6,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    assert make_policy("weighted").fixed_shares(phi, p) == pytest.approx(best.x, abs=1e-4)
    assert lower_bound(phi, p) == pytest.approx(best.fun / 2)


def test_weighted_draws_each_row_from_its_own_distribution():
    # At p = 0 the shares go as the square root of phi.
    found = drawn(make_policy("weighted"), [[0.04, 0.09, 0.25], [1, 0, 1]], np.zeros((2, 3)))
    assert found == pytest.approx(np.array([[0.2, 0.3, 0.5], [0.5, 0, 0.5]]), abs=0.01)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("phi", "p", "expected"),
    [
        ([1, 1], [1, 0.5], [0, 1]),
        ([1, 1], [1, 1], [0.5, 0.5]),
        ([0, 0], [0, 0], [0.5, 0.5]),
        ([1], [1], [1]),
    ],
)
def test_weighted_gives_a_distribution_at_the_ends_of_the_ranges(phi, p, expected):
    shares = make_policy("weighted").fixed_shares(np.array(phi, float), np.array(p, float))
    assert shares == pytest.approx(expected)


def test_last_hop_reads_only_the_last_switch():
    assert drawn(make_policy("last-hop"), [1, 0.5, 0.1], np.zeros(3)).tolist() == [[0, 0, 1]]


@pytest.mark.parametrize(
    ("devices", "p", "bound", "weighted", "order_statistic", "uniform"),
    [
        (3, 0.025, 2.2371, 4.4742, 6.4104, 4.5314),
        (3, 0.2, 1.3728, 2.7457, 3.0414, 2.7886),
        (40, 0.1, 10.8538, 21.7076, 30.7741, 35.8116),
        (200, 0.1, 10.8568, 21.7136, 40.9571, 42.8469),
    ],
)
def test_closed_forms_match_values_worked_out_separately(
    devices, p, bound, weighted, order_statistic, uniform
):
    path = 0.8 ** np.arange(devices)[::-1], np.full(devices, p)
    names = ("weighted", "order-statistic", "uniform")
    found = [lower_bound(*path), *(closed_form_cost(make_policy(name), *path) for name in names)]
    assert found == pytest.approx([bound, weighted, order_statistic, uniform], abs=6e-5)


@pytest.mark.filterwarnings("error")
def test_a_switch_that_is_never_read_costs_everything_unless_it_is_worthless():
    last_hop = make_policy("last-hop")
    assert closed_form_cost(last_hop, np.array([0.5, 1]), np.zeros(2)) == np.inf
    assert closed_form_cost(last_hop, np.array([0.0, 1]), np.zeros(2)) == 0
