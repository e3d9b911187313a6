"""Counting rules count what the other controller's firewalls and translators deliver."""

import time

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import eventually, wait_for
from tests.support.labs import assert_final_totals, pair, wait_for_arrivals
from tests.support.observed_labs import COUNTING, our_rules, wait_for_counting
from tests.support.static_rules import normal, rule_writers

pytestmark = pytest.mark.lab
OUTSIDE = "10.0.0.100"


def normal_lab(make_lab, rules, learners=()):
    """Four switches with `NORMAL` and these rules. `learners` have a table that `ct` returns to."""
    lab = make_lab(graphs.line(4))
    controller = lab.controller(settings={**COUNTING, "dump_interval": 1}).wait_for_links()
    add, to = rule_writers(lab)
    normal(lab, lambda switch, rule: add(switch, f"priority=1,{rule}"), to)
    for switch, rule in rules(lab):
        add(switch, rule)
    wait_for_counting(lab)
    wait_for(lambda: all("+trk" in "".join(our_rules(lab, each)) for each in learners), "ct rules")
    return lab, controller


def assert_only_deliveries(controller, received):
    delivered = {key: count for key, count in received.items() if count.packets}
    assert_final_totals(controller, delivered)
    time.sleep(2)
    assert {key for key, row in controller.matrix().items() if row["packets"]} == set(delivered)


def test_a_pair_that_is_dropped_beyond_normal_or_a_group_is_not_counted(make_lab):
    def rules(lab):
        lab.ofctl("add-group", "s2", f"group_id=1,type=select,bucket={lab.port('s2', 's1')}")
        yield 2, "ip,nw_dst=10.0.0.1,actions=group:1"
        yield 4, "ip,nw_src=10.0.0.1,actions=drop"
        yield 3, "ip,nw_src=10.0.0.2,actions=drop"
        yield 1, "ip,nw_src=10.0.0.3,actions=drop"

    lab, controller = normal_lab(make_lab, rules)
    ends = [("h1", "h4"), ("h2", "h4"), ("h3", "h1"), ("h4", "h1"), ("h3", "h4")]
    traffic = lab.traffic([Stream(*each, 150, count=500) for each in ends])
    wait_for(lambda: all(each.packets == 500 for each in traffic.sent().values()), "the streams")
    received = traffic.stop()
    assert [received[pair(lab, *each)].packets for each in ends] == [0, 0, 0, 500, 500]
    assert_only_deliveries(controller, received)


@pytest.mark.parametrize("table", [0, 7])
def test_a_stateful_firewall_counts_the_connections_that_it_lets_through(make_lab, table):
    def rules(lab):
        yield 4, f"ip,ct_state=-trk,actions=ct(table={table})"
        yield 4, f"table={table},ip,ct_state=+trk+new,in_port=1,actions=ct(commit),NORMAL"
        yield 4, f"table={table},ip,ct_state=+trk+est,actions=NORMAL"
        yield 4, f"table={table},priority=2,ip,ct_state=+trk,actions=drop"

    lab, controller = normal_lab(make_lab, rules, [4])
    # h4 opens a connection to h2, and one to h3. Only h2 answers on its connection's ports.
    opening = lab.traffic([Stream("h4", "h3", 200)])
    with lab.socket("h4", 2, 2) as inside, lab.socket("h2", 2, 2) as outside:
        outside.bind(("10.0.0.2", 7000))
        outside.settimeout(10)
        inside.settimeout(10)
        inside.sendto(b"", ("10.0.0.2", 7000))
        _, client = outside.recvfrom(1)
        blocked = lab.traffic([Stream("h1", "h4", 200), Stream("h3", "h4", 200)])
        for _ in range(500):
            outside.sendto(b"answer", client)
            assert inside.recv(10) == b"answer"
            time.sleep(0.005)
    wait_for_arrivals(opening, 100)
    assert min(each.packets for each in blocked.sent().values()) > 400
    assert not any(each.packets for each in blocked.stop().values())
    assert_final_totals(controller, opening.stop())

    def only_the_answers_came_in():
        inbound = {k[0]: r["packets"] for k, r in controller.matrix().items() if k[1] == "10.0.0.4"}
        assert inbound == {"10.0.0.2": pytest.approx(500, rel=0.01)}

    eventually(only_the_answers_came_in)


def test_a_translated_pair_is_counted_once(make_lab):
    def rules(lab):
        nat = f"commit,nat(src={OUTSIDE}"
        yield 1, f"ip,nw_src=10.0.0.1,nw_dst=10.0.0.4,actions=ct({nat})),NORMAL"
        yield 2, f"ip,nw_src=10.0.0.2,actions=ct({nat}-10.0.0.109)),{lab.port('s2', 's3')}"
        yield 3, f"ip,nw_src=10.0.0.3,ct_state=-trk,actions=ct({nat}),table=1)"
        yield 3, "table=1,actions=NORMAL"

    lab, controller = normal_lab(make_lab, rules, [3])
    ends = [("h1", "h4"), ("h2", "h3"), ("h3", "h1")]
    traffic = lab.traffic([Stream(*each, 150, count=500) for each in ends])
    wait_for(lambda: all(each.packets == 500 for each in traffic.received().values()), "arrival")
    received = traffic.stop()

    def counted_once():
        rows = controller.matrix()
        assert not any(row["flows"] for row in rows.values())
        totals = {dst: sum(r["packets"] for k, r in rows.items() if k[1] == dst) for _, dst in rows}
        assert totals == {
            dst: pytest.approx(c.packets, rel=0.01) for (_, dst), c in received.items()
        }

    eventually(counted_once, timeout=20)
    time.sleep(2)
    counted_once()
