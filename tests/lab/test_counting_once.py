"""A pair has counting rules at several switches, and each of its packets must count once."""

import itertools
import re
import time

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import wait_for
from tests.support.labs import assert_final_totals, wait_for_arrivals
from tests.support.observed_labs import COUNTING, our_rules, wait_for_counting
from tests.support.static_rules import by_address, by_every_port, normal, rule_writers

pytestmark = pytest.mark.lab


def start_all_pairs(lab):
    """The pairs start at different points of a dump interval, so each is first found elsewhere."""
    wait_for_counting(lab)
    started = []
    for ends in itertools.permutations(lab.hosts, 2):
        started.append(lab.traffic([Stream(*ends, 150)]))
        time.sleep(COUNTING["dump_interval"] / 8)
    return started


def stop_all_pairs(started):
    wait_for_arrivals(started[-1], 200)
    return {key: count for each in started for key, count in each.stop().items()}


def test_the_copies_of_a_short_flooded_pair_are_not_counted_when_its_rules_expire(make_lab):
    lab = make_lab(graphs.line(3))
    controller = lab.controller(settings=COUNTING).wait_for_links()
    by_every_port(lab, *rule_writers(lab))
    received = stop_all_pairs(start_all_pairs(lab))
    wait_for(lambda: all(len(our_rules(lab, each)) == 6 for each in lab.graph), "expiry")
    time.sleep(2 * COUNTING["dump_interval"])
    assert_final_totals(controller, received)
    # The pairs' first packets are seen to be missed before any pair is in the matrix.
    assert not re.search(r"\d\d% of the traffic is not in the matrix", controller.log)


@pytest.mark.parametrize(("first", "then"), [(by_every_port, by_address), (by_address, normal)])
def test_a_pair_is_counted_once_when_it_comes_to_be_forwarded_another_way(make_lab, first, then):
    lab = make_lab(graphs.line(3))
    controller = lab.controller(settings=COUNTING).wait_for_links()
    add, to = rule_writers(lab)
    first(lab, lambda switch, rule: add(switch, f"priority=1,{rule}"), to)
    started = start_all_pairs(lab)
    time.sleep(COUNTING["dump_interval"])
    then(lab, lambda switch, rule: add(switch, f"priority=2,{rule}"), to)
    time.sleep(2 * COUNTING["dump_interval"])
    assert_final_totals(controller, stop_all_pairs(started))
