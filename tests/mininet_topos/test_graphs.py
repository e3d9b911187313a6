import subprocess
import sys

import networkx as nx
import pytest
import topohub

from mininet_topos import graphs, streams
from mininet_topos.hosts import hosts_of
from mininet_topos.topos import GraphTopo
from ryu_flowsampler.base.errors import InputError


@pytest.mark.parametrize("name", graphs.GENERATORS)
def test_every_network_is_connected_and_numbered_from_one(name):
    graph = graphs.parse(name)
    assert nx.is_connected(graph)
    assert list(graph) == list(range(1, len(graph) + 1))
    assert graph.graph["demands"]
    assert all(a != b and a in graph and b in graph for a, b in graph.graph["demands"])


def test_crossing_paths_share_only_their_middle_switch():
    graph = graphs.crossing(length=5, paths=3)
    paths = [nx.shortest_path(graph, *ends) for ends in graph.graph["demands"]]
    assert [len(path) for path in paths] == [5, 5, 5]
    assert {path[2] for path in paths} == {3}
    assert len({switch for path in paths for switch in path}) == 13


def test_regular_networks_have_their_textbook_shapes():
    assert nx.is_isomorphic(graphs.line(7), nx.path_graph(7))
    assert nx.is_isomorphic(graphs.grid(3, 5), nx.grid_2d_graph(3, 5))
    assert nx.is_isomorphic(graphs.grid(4, 1), nx.path_graph(4))
    assert nx.is_isomorphic(graphs.sensor_tree(12, fanout=3), nx.balanced_tree(3, 2))


@pytest.mark.parametrize("seed", range(5))
def test_each_mesh_sensor_reports_to_its_nearest_gateway(seed):
    graph = graphs.mesh(60, gateways=3, seed=seed)
    assert nx.is_connected(graph)
    assert sorted(sensor for sensor, _ in graph.graph["demands"]) == list(range(4, 61))
    for sensor, gateway in graph.graph["demands"]:
        hops = nx.shortest_path_length(graph, sensor)
        assert hops[gateway] == min(hops[1], hops[2], hops[3])


def test_the_seed_decides_the_mesh_and_the_traffic():
    def made(seed):
        graph = graphs.mesh(30, seed=seed)
        return list(graph.edges), repr(streams.iot_mix(graph, seed))

    assert made(1) == made(1)
    assert all(one != other for one, other in zip(made(1), made(2)))


def test_a_topohub_network_keeps_its_links_and_demands():
    source = topohub.get("sndlib/geant", use_names=True)
    graph = graphs.topohub("SNDlib/GEANT")
    name = graph.nodes(data="name")
    assert {frozenset((name[a], name[b])) for a, b in graph.edges} == {
        frozenset((edge["source"], edge["target"])) for edge in source["edges"]
    }
    assert len(graph.graph["demands"]) == 22 * 21
    for (a, b), weight in graph.graph["demands"].items():
        assert source["graph"]["demands"][name[a]][name[b]] == weight
    assert sum(each.rate for each in streams.from_demands(graph, 500)) == pytest.approx(500)


def test_a_network_without_demands_still_gets_traffic():
    graph = graphs.topohub("topozoo/Abilene")
    assert not graph.graph["demands"]
    assert {stream.src for stream in streams.iot_mix(graph)} == set(hosts_of(graph))


def test_arguments_go_by_place_or_name_in_any_letter_case():
    graph = graphs.parse(" Sensor_Tree , 6, FANOUT=3")
    assert (len(graph), graph.degree[1]) == (7, 3)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("ring", "choose from crossing, line"),
        ("line,1", "from 2 to"),
        ("line,many", "whole number"),
        ("line,2.5", "whole number"),
        ("line,3,4", "takes switches"),
        ("grid,depth=2", "takes rows, columns"),
        ("grid,10000,10000", "20,000"),
        ("mesh,5,gateways=5", "from 1 to 4"),
        ("topohub,sndlib/nowhere", "such as sndlib/geant"),
        ("topohub,../__init__", "such as sndlib/geant"),
    ],
)
def test_a_bad_topology_is_refused_with_what_is_allowed(text, said):
    with pytest.raises(InputError, match=said):
        graphs.parse(text)


def test_hosts_have_distinct_addresses_and_the_first_ports():
    graph = graphs.line(300)
    graph.nodes[12]["hosts"] = 2
    graph.nodes[13]["hosts"] = 0
    hosts = hosts_of(graph)
    for field in ("mac", "ipv4", "ipv6"):
        assert len({getattr(host, field) for host in hosts.values()}) == 300
    assert (hosts["h12"].ipv4, hosts["h12"].ipv6) == ("10.0.0.12", "fd00::12")
    topo = GraphTopo(graph)
    assert (len(topo.switches()), len(topo.hosts()), len(topo.links())) == (300, 300, 599)
    assert [topo.port("s12", host)[0] for host in ("h12", "h12b")] == [1, 2]


def test_graphs_do_not_need_mininet():
    code = "import sys; sys.modules['mininet'] = None; import mininet_topos.graphs as g; g.mesh()"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
