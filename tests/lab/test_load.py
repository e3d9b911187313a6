"""Load on a tree whose sensors all report to its root."""

import collections

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mininet_topos import graphs, streams
from tests.support.labs import ReadLog, assert_final_totals, wait_epochs, wait_for_arrivals

pytestmark = pytest.mark.lab


def one_sensor_on_each_switch():
    return graphs.sensor_tree(12), [f"h{n}" for n in range(2, 14)]


def three_sensors_on_each_leaf():
    graph = graphs.sensor_tree(6)
    for leaf in (4, 5, 6, 7):
        graph.nodes[leaf]["hosts"] = 3
    return graph, [f"h{leaf}{suffix}" for leaf in (4, 5, 6, 7) for suffix in ("", "b", "c")]


@pytest.mark.parametrize(
    ("network", "policy"),
    [
        (one_sensor_on_each_switch, "second-order"),
        (one_sensor_on_each_switch, "whittle"),
        (three_sensors_on_each_leaf, "second-order"),
        (three_sensors_on_each_leaf, "balanced"),
    ],
)
def test_with_twelve_sensors_no_switch_answers_more_than_2_5_reads_an_epoch(
    make_lab, tmp_path, network, policy
):
    graph, sensors = network()
    lab = make_lab(graph)
    controller = lab.controller(settings={"policy": policy, "epoch": 0.25, "idle_timeout": 2})
    controller.wait_for_links()
    traffic = lab.traffic(streams.telemetry(sensor, "h1", rate=10) for sensor in sensors)
    wait_for_arrivals(traffic, 20)

    def state():
        # One scrape gives both, since an epoch between two requests would pass for more load.
        families = text_string_to_metric_families(controller.text("/metrics"))
        values = {each.name: [sample.value for sample in each.samples] for each in families}
        (epochs,) = values["flowsampler_epochs"]
        return epochs, values["flowsampler_switch_entries_read"], len(log.switches())

    log = ReadLog(lab, tmp_path)
    first, before, skipped = state()
    # An epoch's replies may still be on their way at either end, which is 2% of so many.
    wait_epochs(controller, 50)
    last, after, logged = state()
    entries = [(new - old) / (last - first) for new, old in zip(after, before)]
    assert 0.9 * 12 < sum(entries) < 1.1 * 12
    assert max(entries) <= 2.5
    requests = collections.Counter(log.switches()[skipped:logged])
    assert 0 < max(requests.values()) / (last - first) <= 2.5
    assert_final_totals(controller, traffic.stop())
