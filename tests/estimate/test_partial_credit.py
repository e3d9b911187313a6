"""Open vSwitch may credit only a part of a burst to the rule that it caused."""

import pytest

from ryu_flowsampler.estimate.overcounts import Overcounts


@pytest.mark.parametrize("lag", [0.05, 0.25, 0.45])
@pytest.mark.parametrize("credits", [(41, 20), (41, 10), (15, 30), (41, 0), (41, 41)])
def test_flows_that_start_together_each_give_back_their_own_part(credits, lag):
    overcounts, switch = Overcounts(), object()
    for flow, credit in enumerate(credits):
        for _ in range(42):
            overcounts.table_miss(switch, 200, 0)
        burst = overcounts.add(switch, flow, 42 * 200, 42, 0)
        burst.has_rule = True
        for duration in (0.75, 1.75):
            counted = credit + round(40 * (duration - lag))
            burst.read((200 * counted, counted), duration)
    missed = 2 * 42 - sum(credits)
    taken = dict(overcounts.balance(switch, (200 * missed, missed), 1.75))
    assert tuple(taken[flow][1] if flow in taken else 0 for flow in range(2)) == credits


def test_a_rule_that_was_credited_with_another_flows_burst_gives_that_back_too():
    overcounts, switch = Overcounts(), object()
    for key, size, credited in (("first", 200, 14), ("same port", 500, 0), ("other port", 500, 0)):
        for _ in range(7):
            overcounts.table_miss(switch, size, 0)
        burst = overcounts.add(switch, key, 7 * size, 7, 0)
        burst.has_rule = True
        for duration in (0.75, 1.75):
            packets = credited + round(100 * (duration - 0.1))
            burst.read((size * packets, packets), duration)
    taken = dict(overcounts.balance(switch, (7 * 500, 7), 1.75))
    assert {key: tuple(each) for key, each in taken.items()} == {"first": (7 * 200 + 7 * 500, 14)}
