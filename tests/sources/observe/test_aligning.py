"""A flow's total when a counting rule with a past becomes its last rule."""

import pytest

from ryu_flowsampler.model.flows import NO_LINK, Ends
from ryu_flowsampler.openflow import nicira
from ryu_flowsampler.openflow.headers import Header
from ryu_flowsampler.rules.tables import Rule
from ryu_flowsampler.sources.observe.hops import Hops
from ryu_flowsampler.sources.observe.paths import AT_THE_HOST, Path
from tests.support.model_network import line
from tests.support.world import World

SIZE = 200


def counting_rule(switch, packets, age, now):
    rule = Rule(switch, (250, 0xFFFF, Header()), b"", now)
    rule.cookie, rule.born_at, rule.seen = nicira.PAIR_COOKIE, now - age, (SIZE * packets, packets)
    return rule


def path_through(*rules):
    ends, route = Ends("10.0.0.1", "10.0.0.2", "1", "2"), tuple(each.switch for each in rules)
    return Path(ends, Header(), rules, (NO_LINK,) * len(rules), route, AT_THE_HOST, False, ())


@pytest.mark.parametrize(
    ("packets", "age", "total"),
    [
        pytest.param(300, 2, 300, id="read-within-one-step"),
        pytest.param(375, 2, 375, id="read-a-step-later"),
        pytest.param(225, 2, 225, id="read-a-step-earlier"),
        pytest.param(20, 2, 300, id="reached-only-by-the-first-floods"),
        pytest.param(240, 1.6, 300, id="learned-after-a-reroute"),
    ],
)
def test_it_keeps_its_own_count_only_if_it_has_met_the_same_packets(packets, age, total):
    world = World(line(2))
    tracker, switches, now = world.monitor.tracker, world.monitor.network.switches, world.now
    hops = Hops(tracker, world.settings.epoch)
    first = counting_rule(switches[1], 300, 2, now)
    last = counting_rule(switches[2], packets, age, now + 0.01)

    flow = hops.start(path_through(first), now)
    hops.move(flow, path_through(first, last), now)
    hops.align(last)
    hops.end(flow, now, by_last_rule=True)

    assert tracker.estimator.flows.packets[flow.row] == pytest.approx(total)
