"""Users' own topologies, and Mininet's names for its own."""

import networkx as nx
import pytest
from mininet.topolib import TorusTopo, TreeTopo

from mininet_topos import graphs
from ryu_flowsampler.base.errors import InputError

LINKS = [(1, 2), (2, 3), (2, 10), *((n, n + 1) for n in range(3, 9))]
NAMED = nx.relabel_nodes(nx.Graph(LINKS), lambda n: f"s{n}")


def write_text(form, head=""):
    return lambda graph, path: path.write_text(head + "".join(form % e for e in graph.edges))


@pytest.mark.parametrize(
    "write",
    [
        nx.write_graphml,
        nx.write_edgelist,
        write_text("%s,%s\n", "source,target\n"),
        write_text("7;%s;%s\r\n", "id;From;To\r\n"),
        write_text("%s\t%s\t2.5\n", "# links\n"),
        lambda graph, path: path.write_text("\n".join(nx.generate_graphml(graph)), "utf-16"),
        nx.write_gml,
    ],
)
def test_each_format_gives_the_same_network(tmp_path, write):
    write(NAMED, tmp_path / "net")
    graph = graphs.parse(str(tmp_path / "net"))
    assert sorted(graph.edges) == sorted(LINKS)
    assert graph.graph["gateways"] == [2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a b\nc d\n", "several pieces"),
        ("s1,s2,s3\n", "row 1 must have two switches"),
        ("", "no link"),
        ("<graphml><graph>", "not GraphML"),
        ("graph [ node [ id 0 ] edge [ source 0 target 4 ] ]", "undefined target"),
    ],
)
def test_a_bad_file_is_told_why(tmp_path, text, cause):
    (tmp_path / "net.txt").write_text(text)
    with pytest.raises(InputError, match=cause):
        graphs.parse(str(tmp_path / "net.txt"))


def test_mininets_names_give_mininets_networks():
    def links(topo):
        return [ends for ends in topo.links() if all(map(topo.isSwitch, ends))]

    tree = {(int(a[1:]), int(b[1:])) for a, b in links(TreeTopo(depth=3, fanout=3))}
    assert set(graphs.parse("tree,depth=3,fanout=3").edges) == tree
    assert nx.is_isomorphic(graphs.parse("torus,3,4"), nx.Graph(links(TorusTopo(3, 4))))
    assert list(graphs.parse("linear,4").edges) == [(1, 2), (2, 3), (3, 4)]
    with pytest.raises(InputError, match="cannot read missing.gml"):
        graphs.parse("missing.gml")
