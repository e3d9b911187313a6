"""Observe mode on real Open vSwitch, beside apps in the same process."""

import json
import re
from pathlib import Path

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import eventually, wait_for
from tests.support.labs import assert_final_totals, pair, wait_for_arrivals
from tests.support.observed_labs import QUICK, assert_spread, rules_of

pytestmark = pytest.mark.lab
EXAMPLES = Path(__file__).parents[2] / "examples"


def test_beside_simple_switch_with_ryus_own_discovery(make_lab):
    lab = make_lab(graphs.line(4))
    apps = "ryu_flowsampler.app ryu.app.simple_switch_13 ryu.app.rest_topology"
    command = f"ryu-manager --observe-links --wsapi-host 127.0.0.1 {apps}"
    controller = lab.controller(command, QUICK).wait_for_links()
    assert "chose observe mode, because ryu.app.simple_switch_13 forwards" in controller.log
    streams = [Stream("h1", "h4"), Stream("h4", "h2"), Stream("h2", "h3", burst=5)]
    traffic = lab.traffic(streams)
    wait_for_arrivals(traffic, 20)
    for stream in streams:
        stream.rate = 150
    wait_for_arrivals(traffic, 700)
    assert_spread(controller, pair(lab, "h1", "h4"), [1, 2, 3, 4])
    assert_final_totals(controller, traffic.stop())

    # The rules are still there, and only a dump can show that they are in use again.
    first, again = traffic.received(), lab.traffic([Stream("h1", "h4", 100)])
    wait_for_arrivals(again, 200)
    key = pair(lab, "h1", "h4")
    both = type(first[key])(*map(sum, zip(first[key], again.stop()[key])))
    assert_final_totals(controller, {key: both})

    fetch = "import urllib.request as u; print(u.urlopen('http://127.0.0.1:8080/v1.0/topology/links').read().decode())"
    assert len(json.loads(lab.run(["python3", "-c", fetch]))) == 6
    assert controller.metric("links") == 6
    assert controller.metric("link_failures_total") == controller.metric("faults_total") == 0
    assert all("cookie=0x0," in rule for n in lab.graph for rule in rules_of(lab, n))


def test_traffic_that_starts_as_the_switches_connect_is_read_without_a_dump(make_lab):
    lab = make_lab(graphs.line(3))
    command = "ryu-manager ryu.app.simple_switch_13 ryu_flowsampler.app"
    controller = lab.controller(command, {**QUICK, "dump_interval": 3600}).wait_for_switches()
    traffic = lab.traffic([Stream("h1", "h3", 200)])
    wait_for_arrivals(traffic, 1000)
    assert_final_totals(controller, traffic.stop())


def test_an_app_announces_its_flows_and_another_reads_the_matrix(make_lab):
    lab = make_lab(graphs.line(3))
    apps = [EXAMPLES / "announcing_router.py", "ryu_flowsampler.app", EXAMPLES / "top_talker.py"]
    controller = lab.controller(["ryu-manager", *apps], QUICK).wait_for_links()
    traffic = lab.traffic([Stream("h1", "h3", 100), Stream("h3", "h1", 20)])
    wait_for_arrivals(traffic, 60)
    assert_spread(controller, pair(lab, "h1", "h3"), [1, 2, 3])

    def logged():
        rates = re.findall(r"top talker: 10.0.0.1 to 10.0.0.3, (\d+)", controller.log)
        assert rates and int(rates[-1]) == pytest.approx(20_000, rel=0.05)

    eventually(logged)
    assert_final_totals(controller, traffic.stop())


def test_it_forwards_beside_apps_that_do_not(make_lab):
    lab = make_lab(graphs.line(2))
    apps = [EXAMPLES / "top_talker.py", "ryu.app.ofctl_rest", "ryu_flowsampler.app"]
    command = ["ryu-manager", "--observe-links", "--wsapi-host", "127.0.0.1", *apps]
    controller = lab.controller(command, QUICK).wait_for_links()
    assert controller.get("/api/v1/status")["mode"] == "forward"
    wait_for_arrivals(lab.traffic([Stream("h1", "h2")]))
    wait_for(lambda: "top talker: 10.0.0.1 to 10.0.0.2" in controller.log, "the app to log")
