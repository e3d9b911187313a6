"""Switches that reconnect or are full, and a controller that is killed."""

import time

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import wait_for
from tests.support.labs import assert_final_totals, wait_for_arrivals

pytestmark = pytest.mark.lab


@pytest.fixture
def lab(make_lab):
    lab = make_lab(graphs.line(3))
    lab.controller(settings={"idle_timeout": 2, "epoch": 0.5}).wait_for_links()
    return lab


def start(lab):
    """s3 is the last hop of one flow, the first of another, and the middle of none."""
    traffic = lab.traffic([Stream("h1", "h3", 100), Stream("h3", "h1", 100, ipv6=True)])
    wait_for_arrivals(traffic, 200)
    return traffic


def test_switches_that_reconnect_with_their_tables_lose_and_repeat_nothing(lab):
    traffic = start(lab)
    for switch in ("s2", "s3"):
        lab.run(f"ovs-appctl bridge/reconnect {switch}")
        wait_for_arrivals(traffic, 200)
    lab.controllers[0].wait_for_links()
    received = traffic.stop()
    assert received == traffic.sent()
    assert_final_totals(lab.controllers[0], received)


@pytest.mark.parametrize("switch", ["s2", "s3"])
def test_a_switch_that_comes_back_empty_carries_its_flows_again(lab, switch):
    controller, traffic = lab.controllers[0], start(lab)
    wait_for_arrivals(traffic, 200)
    lab.run(f"ovs-vsctl del-controller {switch}")
    assert "cookie" not in lab.ofctl("dump-flows", switch)
    lab.run(f"ovs-vsctl set-controller {switch} {controller.target}")
    wait_for_arrivals(traffic, 400)
    # An emptied last switch takes its count with it. What it had delivered is worked out from the
    # latest reading, which lags by up to a step, and from the time of the disconnection, which is
    # seen up to a step late. No other switch knows better, so two steps' packets are in doubt.
    # A reboot loses the counts since the last reading, which is a step of 0.5 s behind at most.
    assert_final_totals(controller, traffic.stop(), doubt=(0.1 + 0.5) * 100 * (switch == "s3"))


@pytest.mark.parametrize("switch", ["s2", "s3"])
def test_a_full_table_is_reported_and_its_flows_are_still_counted(lab, switch):
    room = lab.ofctl("dump-flows", switch).count("cookie") + 2
    lab.run(
        f"ovs-vsctl -- --id=@table create Flow_Table flow_limit={room} overflow_policy=refuse "
        f"-- set Bridge {switch} flow_tables=0=@table"
    )
    ends = [("h1", "h3"), ("h2", "h3"), ("h3", "h1")]
    traffic = lab.traffic(Stream(*each, 40, ipv6=ipv6) for each in ends for ipv6 in (False, True))
    wait_for_arrivals(traffic, 150)
    controller = lab.controllers[0]
    assert controller.metric("faults_total", kind="table_full") > 0
    assert "full" in controller.log
    assert_final_totals(controller, traffic.stop())


def test_a_killed_controller_comes_back_with_no_packet_lost_and_no_spike(make_lab):
    lab = make_lab(graphs.grid(2, 3))
    controller = lab.controller().wait_for_links()
    foreign = [
        "cookie=0x1234,priority=7,ip,nw_dst=192.0.2.1,actions=drop",
        "cookie=0,priority=9,ip,nw_src=192.0.2.1,nw_dst=192.0.2.2,actions=output:1",
    ]
    for rule in foreign:
        lab.ofctl("add-flow", "s1", rule)
    traffic = lab.traffic([Stream("h1", "h6", 100), Stream("h4", "h3", 100, ipv6=True)])
    wait_for_arrivals(traffic, 300)

    controller.kill()
    wait_for_arrivals(traffic, 100)
    at_restart = traffic.received()
    controller.start()
    controller.wait_for_switches()
    connected = time.monotonic()
    controller.wait_for_links()
    at_adoption = traffic.received()
    rates = {key: [] for key in at_restart}
    while time.monotonic() < connected + 10:
        time.sleep(0.25)
        matrix = controller.matrix()
        for key, seen in rates.items():
            seen.append(matrix.get(key, {}).get("bytes_per_second") or 0)
    for seen in rates.values():
        # What the rules held at adoption would be four times the rate.
        assert max(seen) < 1.5 * 20_000
        assert max(seen[len(seen) // 2 :]) < 1.1 * 20_000
        assert seen[-1] == pytest.approx(20_000, rel=0.05)

    received = traffic.stop()
    assert received == traffic.sent()
    since = sum(received[key].bytes - at_restart[key].bytes for key in received)
    # The counters begin when the flows are adopted, however long the controller took to start.
    least = sum(received[key].bytes - at_adoption[key].bytes for key in received)
    wait_for(lambda: controller.metric("traffic_bytes_total") > 0.9 * least, "the counters")
    assert controller.metric("traffic_bytes_total") <= since
    assert lab.ofctl("dump-flows", "s1").count("192.0.2.1") == len(foreign)


def test_sigterm_ends_the_controller_cleanly_and_traffic_goes_on(lab):
    traffic = start(lab)
    assert lab.controllers[0].stop(timeout=5) == 0
    wait_for_arrivals(traffic, 100)
    assert traffic.stop() == traffic.sent()
