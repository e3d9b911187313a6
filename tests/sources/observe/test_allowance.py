"""The allowance of counting rules, against a model of a switch that learns up to its limit."""

import pytest

from ryu_flowsampler.sources.observe.allowance import BATCH, CHECK_SECONDS, SHARE, Allowance


def run(rate, seconds, interval=5, had=0):
    """Offer `rate` new pairs a second. Return the births, and each update's `ran_out`."""
    allowance, births, told = Allowance(), [-100.0] * had, []
    for now in range(0, seconds, interval):
        allowance.update(births, now)
        told.append(allowance.ran_out)
        offered = [now + (n + 1) / rate for n in range(int(rate * interval))]
        births += offered[: max(allowance.limit - len(births), 0)]
    return births[had:], told


@pytest.mark.parametrize(("rate", "had"), [(500, 0), (50, 0), (20, 5000), (5000, 5000)])
def test_learning_keeps_to_its_share_of_a_core_and_never_stops_for_good(rate, had):
    births, told = run(rate, 3000, had=had)
    ticks = set()
    for count, born in enumerate(births, had + 1):
        ticks.update(range(round(born * 1000), round((born + count * CHECK_SECONDS) * 1000)))
    assert len(ticks) / 1000 < SHARE * 3000
    assert any(told)
    assert births[-1] > 2400


def test_a_flood_gets_one_batch_before_any_update():
    assert len(run(5000, 30, interval=30)[0]) == BATCH


@pytest.mark.parametrize("interval", [1, 30])
def test_a_steady_trickle_of_new_pairs_is_all_learned(interval):
    births, told = run(2, 240, interval)
    assert len(births) == 480
    assert not any(told)


def test_rules_from_before_a_restart_cost_nothing_and_show_no_shedding():
    allowance = Allowance()
    allowance.update([n / 100 for n in range(5000)], 60)
    assert (allowance.ran_out, allowance.limit) == (False, 5000 + BATCH)
