"""Relative value iteration, and the policy that serves its solutions."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.policies import PolicyOptions, optimal
from ryu_flowsampler.policies.registry import make_policy
from ryu_flowsampler.policies.value_iteration import ValueIteration

PHI = np.array([0.64, 0.8, 1.0])
RNG = np.random.default_rng(0)
AMPLE = 600  # seconds: `work` returns as soon as nothing is pending


def least_cost(phi, p, cap, actions=None):
    """Solve the paper's decision process as a linear programme over its state-action pairs."""
    states = list(itertools.product(range(cap + 1), repeat=len(phi)))
    pairs = [(s, a) for s in states for a in range(len(phi)) if actions is None or actions[s] == a]
    balance = np.zeros((len(states), len(pairs)))
    for column, (state, action) in enumerate(pairs):
        balance[states.index(state), column] -= 1
        for others in itertools.product((False, True), repeat=len(phi)):
            after = [0 if read else min(n + 1, cap) for n, read in zip(state, others)]
            after[action] = 0
            balance[states.index(tuple(after)), column] += np.where(others, p, 1 - p).prod()
    costs = [phi @ state for state, _ in pairs]
    equations = np.vstack([balance, np.ones(len(pairs))])
    return linprog(costs, A_eq=equations, b_eq=np.append(np.zeros(len(states)), 1)).fun


def live_policy():
    policy = make_policy("optimal")
    policy.live = True
    return policy


def every_state(phi, p, cap=10):
    return np.broadcast_arrays(list(np.ndindex((cap + 1,) * len(phi))), phi, p)


@pytest.mark.parametrize(
    ("phi", "p"),
    [
        ([0.64, 0.8, 1], [0, 0, 0]),
        ([0.3, 1, 0.5], [0.05, 0.6, 0.2]),
        ([1, 0.2, 0.7], [1, 0, 0.3]),
        ([0.2, 1], [0.1, 0.1]),
        ([1], [0.5]),
    ],
)
def test_cost_and_actions_match_a_linear_programme(phi, p):
    phi, p = np.array(phi, float), np.array(p, float)
    solution = ValueIteration(phi, p, 4).solve()
    best = least_cost(phi, p, 4)
    assert solution.cost == pytest.approx(best, abs=1e-5)
    assert least_cost(phi, p, 4, solution.actions()) == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize(("p", "cost"), [(0.025, 2.3342), (0.1, 2.0377), (0.2, 1.6875)])
def test_cost_at_three_devices_matches_values_worked_out_separately(p, cost):
    assert ValueIteration(PHI, np.full(3, p), 10).solve().cost == pytest.approx(cost, abs=1e-4)


@pytest.mark.parametrize(
    ("length", "cap", "size"),
    [(7, 10, r"11\^7 = 19,487,171 states"), (3, 1000, "1,003,003,001"), (1000, 10, r"11\^1000")],
)
def test_a_problem_too_large_is_refused_with_its_size(length, cap, size):
    policy, row = make_policy("optimal", PolicyOptions(counter_cap=cap)), np.ones((1, length))
    with pytest.raises(InputError, match=size):
        policy.choose(np.full(row.shape, 5000), row, row / 2, RNG)


def test_rows_of_different_paths_get_their_own_solutions():
    phi = np.array([[1, 0.1], [0.1, 1], [1, 0.1], [1, 1], [1, 1]])
    p = np.array([[0, 0], [0, 0], [0, 0], [0.9, 0], [0, 0.9]])
    policy = make_policy("optimal")
    assert policy.choose(np.ones((5, 2), int), phi, p, RNG).tolist() == [0, 1, 0, 1, 0]
    assert (policy.optimal_choices, policy.fallback_choices) == (5, 0)


def test_a_switch_that_the_capped_model_gives_up_on_is_still_read():
    phi, p = np.array([[0.001, 1]]), np.zeros((1, 2))
    policy = make_policy("optimal")
    assert policy.choose(np.array([[10, 0]]), phi, p, RNG) == 1
    assert policy.choose(np.array([[100, 0]]), phi, p, RNG) == 0


def test_live_it_is_whittle_until_work_has_solved_the_problem():
    policy, states = live_policy(), every_state(PHI, [0.1, 0.5, 0.0])
    whittle = make_policy("whittle").choose(*states, RNG)
    solved = make_policy("optimal").choose(*states, RNG)
    assert not np.array_equal(whittle, solved)
    assert np.array_equal(policy.choose(*states, RNG), whittle)
    policy.work(AMPLE)
    assert np.array_equal(policy.choose(*states, RNG), solved)
    assert policy.optimal_choices == policy.fallback_choices == 11**3


def test_a_whole_table_can_be_asked_for_in_the_same_way():
    policy, p = live_policy(), np.array([0.1, 0.5, 0.0])
    assert policy.actions(PHI, p) is None
    policy.work(AMPLE)
    solved = make_policy("optimal").choose(*every_state(PHI, p), RNG)
    assert np.array_equal(policy.actions(PHI, p).ravel(), solved)


def test_work_stops_at_its_deadline_and_resumes_where_it_was(monkeypatch):
    # This clock moves one second at each look, which leaves time for five sweeps a call.
    monkeypatch.setattr(optimal, "perf_counter", itertools.count().__next__)
    policy, calls = live_policy(), 0
    while policy.actions(PHI, np.full(3, 0.1)) is None and calls < 100:
        policy.work(6)
        calls += 1
    assert 5 < calls < 100


def test_estimates_that_never_repeat_still_come_to_use_solutions():
    policy, rng = live_policy(), np.random.default_rng(3)
    n = np.zeros((1, 3), int)
    for _ in range(300):
        phi = PHI * rng.uniform(0.995, 1, (1, 3))
        p = rng.normal([0.15, 0.25, 0.35], 0.02, (1, 3))  # each on the edge between two steps
        read = policy.choose(n, phi, p, rng)
        n += 1
        n[0, read] = 0
        policy.work(AMPLE)
    assert policy.optimal_choices > 280


def test_a_long_path_gets_whittle_and_one_log_line(caplog):
    policy, rng = live_policy(), np.random.default_rng(0)
    for length in (5, 40, 5):
        state = rng.integers(10, size=(50, length)), *rng.random((2, 50, length))
        whittle = make_policy("whittle").choose(*state, rng)
        assert np.array_equal(policy.choose(*state, rng), whittle)
        policy.work(AMPLE)
    assert policy.optimal_choices == 0
    (line,) = caplog.messages
    assert "up to 4 switches" in line
    assert "whittle" in line


@pytest.mark.parametrize(("limit", "value"), [("MAX_PROBLEMS", 2), ("CACHE_BYTES", 2 * 11**3)])
def test_the_least_recently_used_table_makes_room(monkeypatch, limit, value):
    monkeypatch.setattr(optimal, limit, value)
    policy = live_policy()
    for p in (0.3, 0.4, 0.3, 0.5):
        policy.actions(PHI, np.full(3, p))
        policy.work(AMPLE)
    kept = [p for p in (0.3, 0.4, 0.5) if policy.actions(PHI, np.full(3, p)) is not None]
    assert kept == [0.3, 0.5]
