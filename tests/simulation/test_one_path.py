"""The one-path model, against the paper's examples and against exact costs."""

import numpy as np
import pytest

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.policies import Policy, PolicyOptions
from ryu_flowsampler.policies.registry import make_policy
from ryu_flowsampler.policies.theory import closed_form_cost
from ryu_flowsampler.policies.value_iteration import ValueIteration
from ryu_flowsampler.simulation import path as model
from ryu_flowsampler.simulation.path import Paths, estimate_cost, mean_cost


class Scripted(Policy):
    def __init__(self, *choices):
        self.choices = list(choices)

    def choose(self, n, phi, p, rng):
        return self.choices.pop(0)


def path(devices, p, sigma=0.8):
    return sigma ** np.arange(devices)[::-1], np.resize(np.array(p, float), devices)


def one(policy, devices, p):
    phi, p = path(devices, p)
    return Paths(policy, phi[None], p[None], np.random.default_rng(0))


@pytest.mark.parametrize(
    ("p", "after", "cost"), [([0, 1, 0], [3, 0, 0], 1.92), ([0, 0, 0], [3, 4, 0], 5.12)]
)
def test_the_papers_example_of_a_crosspoint(p, after, cost):
    paths = one(Scripted([2]), 3, p)
    paths.n[0] = [2, 3, 1]
    paths.step()
    assert paths.n.tolist() == [after]
    assert paths.cost() == pytest.approx([cost])


def test_the_papers_example_of_two_slots():
    paths = one(Scripted([3], [2]), 4, 0)
    paths.step()
    assert paths.n.tolist() == [[1, 1, 1, 0]]
    paths.p = np.array([[0, 1, 0, 0]])
    paths.step()
    assert paths.n.tolist() == [[2, 0, 0, 1]]


@pytest.mark.parametrize(
    ("name", "draws"),
    [
        ("uniform", 2),
        ("order-statistic", 2),
        ("order-statistic", 3),
        ("weighted", 2),
        ("last-hop", 2),
    ],
)
def test_simulation_agrees_with_the_closed_form(name, draws):
    policy, mixed = make_policy(name, PolicyOptions(draws=draws)), path(6, [0.2, 0.5])
    exact = closed_form_cost(policy, *mixed)
    assert estimate_cost(policy, *mixed).cost == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("name", ["whittle", "optimal"])
@pytest.mark.parametrize(
    ("p", "sigma"), [(0.025, 0.8), (0.1, 0.8), (0.2, 0.8), ([0.05, 0.4, 0.2], 0.8), (0.05, 0.1)]
)
def test_at_three_devices_the_cost_is_within_half_a_percent_of_the_least(name, p, sigma):
    three = path(3, p, sigma)
    least = ValueIteration(*three, 40).solve().cost
    policy = make_policy(name, PolicyOptions(counter_cap=20))
    assert estimate_cost(policy, *three).cost == pytest.approx(least, rel=0.005)


@pytest.mark.parametrize(
    ("name", "p", "cost"),
    [
        ("whittle", 0.1, 15.10),
        ("second-order", 0.1, 15.21),
        ("whittle", [0.01, 0.5], 10.51),
        ("second-order", [0.01, 0.5], 10.91),
        ("heuristic", [0.01, 0.5], 10.54),
    ],
)
def test_at_forty_devices_the_cost_matches_values_worked_out_separately(name, p, cost):
    estimate = estimate_cost(make_policy(name), *path(40, p))
    assert estimate.cost == pytest.approx(cost, rel=0.005)
    assert estimate.error <= 0.003 * estimate.cost


def test_the_interval_holds_the_true_cost_about_nineteen_times_in_twenty():
    # Two devices, each read with chance 1/2, have counters of mean 1.
    runs = [estimate_cost(make_policy("uniform"), *path(2, 0), 0.03, seed) for seed in range(100)]
    assert 88 <= sum(abs(run.cost - 1.8) <= run.error for run in runs) <= 99


def test_a_cycle_cut_short_shows_in_the_interval():
    # With nothing random, three devices are read in turn and each counter averages 1.
    estimate = estimate_cost(make_policy("second-order"), *path(3, 0))
    assert 1e-9 < estimate.error < 0.003
    assert estimate.cost == pytest.approx(2.44, abs=2 * estimate.error)


def test_slow_counters_are_given_time_to_warm_up():
    estimate = estimate_cost(make_policy("last-hop"), *path(2, 0.002), precision=0.05)
    assert estimate.settled
    assert estimate.cost == pytest.approx(0.8 * 499, rel=0.08)


@pytest.mark.parametrize("p", [0, 1 - 1e-8])
def test_a_cost_that_cannot_be_pinned_down_is_flagged(monkeypatch, p):
    monkeypatch.setattr(model, "_BUDGET", 50_000)
    assert not estimate_cost(make_policy("last-hop"), *path(2, p)).settled


def test_the_mean_over_paths_has_no_error_from_their_differences():
    # The first counter has mean (1 - p) / p, which is 1 on one path and 4 on the other.
    p = np.array([[0.5, 0], [0.2, 0]])
    cost, error = mean_cost(make_policy("last-hop"), np.ones(2), p, slots=1000)
    assert cost == pytest.approx(2.5, abs=2 * error)
    assert error < 0.05


@pytest.mark.parametrize("choice", [[3], [-1], [1.0], [True], [0, 1], 0, None])
def test_a_choice_that_is_no_column_is_refused(choice):
    with pytest.raises(InputError, match="Scripted.choose must return .* from 0 to 2"):
        one(Scripted(choice), 3, 0.1).step()


def test_a_policy_cannot_change_the_counters():
    class Meddler(Policy):
        def choose(self, n, phi, p, rng):
            n[:] = 0

    with pytest.raises(ValueError, match="read-only"):
        one(Meddler(), 3, 0.1).step()
