import math
from fractions import Fraction

import numpy as np
import pytest

from ryu_flowsampler.policies.registry import POLICY_NAMES
from tests.support.scheduling import loads, phi, routes, run, scheduler_of

BUDGETED = [name for name in POLICY_NAMES if name != "poll-all"]


@pytest.mark.parametrize("slot", ["read", "epoch"])
@pytest.mark.parametrize("policy", BUDGETED)
def test_no_run_of_epochs_exceeds_a_budget_and_no_flow_waits_beside_room(policy, slot):
    paths = routes("grid,4,4", 40)
    budgets = [Fraction(b) for b in ["0", "1/10", "1/3", "1", "3/2", "2", "7/10", "3"] * 2]
    scheduler = scheduler_of(policy, paths, budgets=list(map(float, budgets)), slot=slot)
    plans = []
    for _ in range(40):
        plan = scheduler.plan()
        plans.append(plan)
        waiting = set(range(40)) - set(plan.flow) - set(scheduler.unreadable())
        assert plan.deferred == len(waiting) > 0
        assert not any(scheduler.afford(switch, 1) for flow in waiting for switch in paths[flow])
    total = np.vstack([np.zeros(16), loads(plans, 16).cumsum(axis=0)])
    for window in range(1, 41):
        most = (total[window:] - total[:-window]).max(axis=0)
        assert (most <= [math.ceil(budget * window) for budget in budgets]).all()


@pytest.mark.parametrize("budget", [0.1, 0.25, 0.7, 2.5])
def test_a_fractional_budget_is_used_in_full(budget):
    plans = run(scheduler_of("second-order", [(0,)] * 5, budgets=[budget]), 100)
    assert loads(plans, 1).sum() == round(100 * budget)


@pytest.mark.parametrize("policy", BUDGETED)
def test_flows_take_turns_stalest_first(policy):
    plans = run(scheduler_of(policy, [(0, 1)] * 7 + [(1, 0)] * 5, budgets=[1, 2]), 20)
    for first in range(17):
        served = np.concatenate([plan.flow for plan in plans[first : first + 4]])
        assert sorted(served) == list(range(12))


def test_neither_new_nor_rerouted_flows_jump_the_queue():
    scheduler = scheduler_of("second-order", [(0,)] * 4, budgets=[1])
    served = []
    for newcomer in range(4, 8):
        served += scheduler.plan().flow.tolist()
        scheduler.set_flow(newcomer, [0], [1.0])
        for flow in range(4):
            scheduler.set_flow(flow, [0], [1 / newcomer])
    assert sorted(served) == [0, 1, 2, 3]


@pytest.mark.parametrize("policy", BUDGETED)
def test_a_flow_with_another_way_leaves_the_budget_to_one_without(policy):
    scheduler = scheduler_of(policy, [(0, 1)] * 5 + [(2, 3, 1)], budgets=[None, 1, 0, 0])
    assert all(len(plan.flow) == 6 for plan in run(scheduler, 20))


@pytest.mark.parametrize("policy", ["second-order", "uniform", "last-hop"])
def test_budgets_that_cannot_bind_change_nothing(policy):
    paths = routes("mesh,30")
    plain, ample = (run(scheduler_of(policy, paths, budgets=b), 10) for b in (None, [30] * 30))
    assert [plan.switch.tolist() for plan in plain] == [plan.switch.tolist() for plan in ample]


def test_last_hop_spills_over_to_the_hop_before():
    plan = scheduler_of("last-hop", [(0, 1, 2, 3)] * 6, budgets=[None, None, 2, 1]).plan()
    assert sorted(plan.switch) == [1, 1, 1, 2, 2, 3]


def test_a_quiet_spell_buys_no_burst():
    scheduler = scheduler_of("second-order", [(1,)], budgets=[2, None])
    run(scheduler, 50)
    for flow in range(10):
        scheduler.set_flow(flow, [0], [1.0])
    assert len(scheduler.plan().flow) == 2


def test_setting_a_budget_again_does_not_refill_it():
    scheduler = scheduler_of("second-order", [(0,)], budgets=[0.25])
    reads = 0
    for _ in range(20):
        scheduler.set_switch(0, budget=0.25)
        reads += len(scheduler.plan().flow)
    assert reads == 5


def test_extra_reads_get_only_what_the_plan_left():
    scheduler = scheduler_of("last-hop", [(0, 1, 2)] * 3, budgets=[None, 0, 5])
    scheduler.plan()
    assert [scheduler.afford(2, entries) for entries in (3, 2, 1)] == [False, True, False]
    assert scheduler.afford(0, 10**6)
    assert not scheduler.afford(1, 0)


def test_a_dump_is_repaid_before_the_next_read():
    scheduler = scheduler_of("second-order", [(0,)] * 3, budgets=[2])
    scheduler.charge(0, 7)
    assert [len(plan.flow) for plan in run(scheduler, 5)] == [0, 0, 0, 1, 2]


def test_a_budget_of_zero_makes_a_flow_unreadable_until_it_is_raised():
    scheduler = scheduler_of("balanced", [(0, 1), (1, 2)], budgets=[0, 0, None])
    plan = scheduler.plan()
    assert (plan.flow.tolist(), plan.deferred, scheduler.unreadable().tolist()) == ([1], 0, [0])
    scheduler.set_switch(0, budget=1)
    assert scheduler.plan().accuracy == pytest.approx(np.mean(phi((0, 1))))
