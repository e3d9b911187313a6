"""The energy model and its bound, against sums worked out by hand and networkx's paths."""

import json

import networkx as nx
import numpy as np
import pytest

from mininet_topos import graphs
from ryu_flowsampler.cli.main import main
from ryu_flowsampler.config.radios import Costs
from ryu_flowsampler.energy import model as energy
from ryu_flowsampler.energy.relays import Relays

# Two sensors report to s1 through s2.
CHAIN = "s3,s2,s1\ns4,s2,s1\n"
# A battery of 86.4 J lasts as many days as 1 mW over its drain.
ROUND = "--battery-joules 86.4 --idle-milliwatts 1 --byte-microjoules 10 --probe-interval 3600"


@pytest.fixture
def simulate(capsys, tmp_path):
    def simulate(words, paths=CHAIN, devices=None, status=0):
        files = []
        for flag, text in (("paths", paths), ("devices", devices)):
            if text is not None:
                (tmp_path / flag).write_text(text)
                files.append(f"--{flag}={tmp_path / flag}")
        command = ["simulate", "network", "--json", "--epochs=60", *files, *words.split()]
        assert main(command) == status
        printed = capsys.readouterr()
        return printed.err if status else json.loads(printed.out)

    return simulate


@pytest.mark.parametrize("seed", range(5))
def test_sums_behind_and_along_follow_shortest_paths_to_the_nearest_entrance(seed):
    graph = nx.convert_node_labels_to_integers(graphs.mesh(40, seed=seed))
    graph.add_node(40)
    relays, values = Relays(41, graph.edges, [0, 7]), np.random.default_rng(seed).random(41)
    hops = nx.multi_source_dijkstra_path_length(graph, {0, 7})
    behind, along = np.zeros(41), values.copy()
    for switch in range(41):
        at = switch
        while hops.get(at):
            at, below = min(n for n in graph[at] if hops[n] == hops[at] - 1), at
            assert relays.parent[below] == at
            behind[at] += values[switch]
            along[switch] += values[at]
    assert relays.parent[[0, 7, 40]].tolist() == [-1] * 3
    assert relays.behind(values) == pytest.approx(behind)
    assert relays.along(values) == pytest.approx(along)


def test_both_ends_of_a_lossy_link_pay_for_its_retries():
    model = energy.Model(
        Costs(byte_microjoules=1000), Relays(3, [(0, 1), (1, 2)], [0]), np.array([1, 1.25, 2])
    )
    none, one = np.zeros(3), np.array([0, 0, 1.0])
    spent = model.control(energy.Messages(none, none, none, 16 * one, 100 * one))
    assert spent == pytest.approx([125 + 100, 200 + 125, 200])
    assert energy.tries(np.array([0, 0.2, 0.5, 1])) == pytest.approx([1, 1.25, 2, 8])


@pytest.mark.parametrize("seed", range(5))
def test_the_prices_that_the_policy_plans_by_are_what_the_model_charges(seed):
    rng, graph = np.random.default_rng(seed), graphs.mesh(20, seed=seed)
    relays = Relays(21, graph.edges, [1, 2])
    model = energy.Model(Costs(wake_millijoules=0), relays, 1 + rng.random(21) * relays.is_relayed)
    price, entries = rng.random(21), rng.integers(0, 9, 21)
    requests = np.ceil(entries / 4)
    ask, entry = model.read_prices(price, requests)
    charged = price @ model.control(model.reads(entries, requests))
    assert ask @ (entries > 0) + entry @ entries == pytest.approx(charged)


def test_a_relay_pays_twice_for_traffic_and_its_ends_once(simulate):
    result = simulate(f"{ROUND} --traffic 100 --policy last-hop --mains s1")
    assert result["battery_days_unmonitored"] == pytest.approx(1 / (1 + 2 * 2 * 100 * 0.01))
    drains = [result["milliwatts"][each] for each in ("s2", "s3")]
    assert drains == pytest.approx([5, 2], abs=0.01)
    assert (result["first_flat"], result["days_left"]["s1"]) == ("s2", None)


def test_in_band_a_relay_wakes_and_pays_for_the_bytes_behind_it_with_their_headers(simulate):
    words, devices = f"{ROUND} --policy last-hop --mains s1", "dpid,budget\n1,0\n2,0\n"
    apart = simulate(words, devices=devices)
    result = simulate(f"{words} --in-band s1", devices=devices)
    # Each sensor is asked for one entry: 192 bytes, in a request, a reply and an acknowledgement.
    carried = 2 * (192 + 3 * 52)
    assert result["relayed_bytes"]["s2"] == pytest.approx(carried, rel=0.04)
    more = result["milliwatts"]["s2"] - apart["milliwatts"]["s2"]
    assert more == pytest.approx(0.6 + 2 * carried * 0.01, rel=0.04)
    assert set(apart["relayed_bytes"].values()) == {0} == {result["relayed_bytes"]["s3"]}


def test_a_topologys_loss_makes_relaying_dearer(simulate):
    words = "--policy uniform --in-band gateways --mains gateways --topo"
    clean, lossy = (simulate(f"{words} {name},12", None) for name in ("mesh", "lowpan"))
    assert lossy["reads"] == clean["reads"] and lossy["relayed_bytes"] == clean["relayed_bytes"]
    assert 0.85 < lossy["battery_days"] / clean["battery_days"] < 0.99


def test_the_bound_of_one_path_is_that_of_its_switches_taking_turns(simulate):
    result = simulate(f"{ROUND} --policy lifetime --byte-microjoules 0", "s1,s2,s3,s4\n" * 10)
    turn = (0.6 + 0.17 + 10 * 0.2) / 4
    assert result["battery_days_limit"] == pytest.approx(1 / (1 + turn))
    assert result["battery_days"] == pytest.approx(1 / (1 + turn), rel=0.03)
    paced = simulate(f"{ROUND} --max-age 10 --byte-microjoules 0", "s1,s2,s3,s4\n" * 10)
    assert paced["battery_days_limit"] == pytest.approx(1 / (1 + turn / 10))


@pytest.mark.parametrize("words", ["", "--in-band s1", "--in-band s3 --mains s3 --traffic 9"])
def test_no_policy_passes_the_bound(simulate, words):
    results = simulate(f"--topo grid,3,3 --flows 8 --policy all {words}", None)["policies"]
    assert all(r["battery_days"] <= r["battery_days_limit"] * 1.000001 for r in results)
    assert results[0]["battery_days_limit"] < results[0]["battery_days_unmonitored"]


def test_there_is_no_bound_where_flows_change_or_must_wait_or_nothing_goes_flat(simulate):
    assert simulate("--churn 0.5")["battery_days_limit"] is None
    assert simulate("", "s1\n", "dpid,budget\n1,0.5\n")["battery_days_limit"] is None
    result = simulate("--mains s1,s2,s3,s4 --policy lifetime")
    assert [result[f"battery_days{end}"] for end in ("", "_limit", "_unmonitored")] == [None] * 3


def test_batteries_and_entrances_come_from_the_devices_file_by_name_or_dpid(simulate):
    devices = "dpid,name,Battery (J)\n1,Roof,MAINS\n2,,864\n"
    by_name, by_dpid = (simulate(f"--in-band {each}", devices=devices) for each in ("roof", "0x1"))
    assert by_name == by_dpid and by_name["relayed_bytes"]["s2"] > 0
    assert (by_name["first_flat"], by_name["battery_days_unmonitored"]) == ("s2", 100)


def test_a_preset_gives_every_cost_that_no_flag_does(simulate):
    costs = simulate("--idle-milliwatts 0.1 --radio 802.15.4")["energy"]
    assert (costs["idle_milliwatts"], costs["battery_joules"]) == (0.1, 2200 * 3600 * 3 / 1000)
    # A relay pays 32.6 and 54.5 microcoulombs at 3 V for each full frame.
    assert 2 * 104 * costs["byte_microjoules"] == pytest.approx(3 * (32.6 + 54.5))


@pytest.mark.parametrize(
    ("words", "battery", "cause"),
    [
        ("--in-band s1,s9", "1", "--in-band takes switches, such as s3, or gateways if"),
        ("--in-band s9", "1", "not 's9'"),
        ("--traffic -1", "1", "--traffic must be from 0"),
        ("--radio lora", "1", "--radio must be example or 802.15.4"),
        *(
            ("", bad, "row 2: battery must be the joules left")
            for bad in ("-1", "80%", "nan", "AA")
        ),
    ],
)
def test_bad_input_is_named_in_one_line(simulate, words, battery, cause):
    (line,) = simulate(words, devices=f"dpid,battery\n1,{battery}\n", status=2).splitlines()
    assert cause in line


@pytest.mark.parametrize("title", ["Battery (mAh)", "battery %", "Battery [V]", "battery type"])
def test_a_battery_in_another_unit_is_left_out_and_not_taken_for_joules(simulate, caplog, title):
    result = simulate("", devices=f"dpid,{title}\n2,3\n")
    assert result["battery_days_unmonitored"] == pytest.approx(20_000 / 1e-4 / 86_400)
    assert f"column {title.lower()!r} is ignored" in caplog.text
