"""The index policies, against exact arithmetic and the one-device problem."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy.optimize import brentq

from ryu_flowsampler.policies import PolicyOptions
from ryu_flowsampler.policies.registry import make_policy

INDEX_POLICIES = ("second-order", "whittle", "first-order", "heuristic")


def index(name, n, phi, p, **options):
    arrays = np.broadcast_arrays(np.atleast_2d(n), phi, p)
    return make_policy(name, PolicyOptions(**options)).index(*arrays)[0]


def choose(name, n, phi, p):
    arrays = np.broadcast_arrays(np.atleast_2d(n), phi, p)
    return make_policy(name).choose(*arrays, np.random.default_rng(0)).tolist()


def one_device_cost(threshold, price, phi, p):
    """The average cost of paying `price` for a read whenever the counter reaches `threshold`."""
    states = threshold + 1
    moves = np.zeros((states, states))
    moves[:, 0] = p
    moves[np.arange(threshold), np.arange(1, states)] = 1 - p
    moves[threshold, 0] = 1
    equations = np.vstack([moves.T - np.eye(states), np.ones(states)])
    time_in = np.linalg.lstsq(equations, np.append(np.zeros(states), 1), rcond=None)[0]
    return phi * (time_in @ np.arange(states)) + price * time_in[threshold]


@pytest.mark.parametrize("p", [0.0, 0.01, 0.3, 0.8])
@pytest.mark.parametrize("n", [0, 1, 4, 7])
def test_whittle_is_the_price_at_which_reading_and_resting_cost_the_same(n, p):
    def saving(price):
        return one_device_cost(n + 1, price, 0.7, p) - one_device_cost(n, price, 0.7, p)

    assert index("whittle", n, 0.7, p)[0] == pytest.approx(brentq(saving, 0, 100), rel=1e-6)


def test_whittle_keeps_its_digits_for_every_counter_and_p():
    counters = [0, 1, 2, 7, 100, 997, 998, 999, 10**6, 10**9]
    for p in [1e-300, 1e-18, *np.logspace(-13, -0.1, 53), 4.99e-4, 5.01e-4, 1 - 1e-8]:
        with localcontext() as context:
            context.prec = 700
            q = Decimal(float(p))
            exact = [(1 - q) / q**2 * ((1 - q) ** (n + 2) + (n + 2) * q - 1) for n in counters]
        np.testing.assert_allclose(
            index("whittle", counters, 1.0, p), np.array(exact, float), 1e-11
        )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("p", [0.0, 5e-324, 1e-15])
def test_whittle_becomes_second_order_as_p_goes_to_zero(p):
    expected = [0.5, 1.5, 3, 5, 250_750.5]
    assert index("whittle", [0, 1, 2, 3, 1000], 0.5, p) == pytest.approx(expected)
    assert index("second-order", [0, 1, 2, 3, 1000], 0.5, 0.9).tolist() == expected


def test_whittle_becomes_first_order_as_p_goes_to_one():
    expected = [0.5, 1, 1.5, 500.5]
    assert index("whittle", [0, 1, 2, 1000], 0.5, 1 - 1e-7) / 1e-7 == pytest.approx(expected)
    assert index("first-order", [0, 1, 2, 1000], 0.5, 0.0).tolist() == expected


@pytest.mark.filterwarnings("error")
def test_whittle_still_ranks_switches_when_p_is_one():
    assert choose("whittle", [[5, 0, 0], [0, 1, 0], [0, 0, 0]], [0.64, 0.8, 1], 1.0) == [0, 1, 2]
    assert choose("whittle", [0, 3], [0.1, 1], [0.5, 1.0]) == [0]


def test_heuristic_is_first_order_from_its_threshold_up():
    assert index("heuristic", 3, 1.0, [0.29, 0.3, 0.6]).tolist() == [10, 4, 4]
    assert index("heuristic", 3, 1.0, [0.29, 0.3, 0.6], threshold=0.5).tolist() == [10, 10, 4]


@pytest.mark.parametrize("name", INDEX_POLICIES)
def test_a_tie_goes_towards_the_destination(name):
    assert choose(name, [[2, 2, 2], [2, 2, 0], [3, 2, 2]], 1.0, 0.1) == [2, 1, 0]


@pytest.mark.parametrize("name", INDEX_POLICIES)
def test_what_a_policy_declares_to_the_scheduler_is_true(name):
    rng = np.random.default_rng(1)
    n, (phi, p, other_p) = rng.integers(50, size=20), rng.random((3, 20))
    policy = make_policy(name)
    assert policy.separable
    assert np.array_equal(index(name, n, phi, p), phi * index(name, n, 1.0, p))
    assert policy.uses_p != np.array_equal(index(name, n, phi, p), index(name, n, phi, other_p))
