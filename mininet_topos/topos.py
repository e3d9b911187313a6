"""The networks of `graphs` as Mininet topologies.

From a shell: `mn --custom mininet_topos/topos.py --topo grid,3,3 --controller remote`.
From Python: `Mininet(topo=GraphTopo(graphs.grid(3, 3)))`.
"""

from __future__ import annotations

import functools
import pathlib
import sys

if "__file__" not in globals():
    # `mn` is executing this file, perhaps on a Python that has neither this project nor networkx.
    _root = pathlib.Path(sys._getframe().f_code.co_filename).resolve().parents[1]
    _venv = _root / ".venv/lib/python{}.{}/site-packages".format(*sys.version_info)
    sys.path += [str(_root), str(_venv)]

import networkx as nx
from mininet.topo import Topo

from mininet_topos import graphs
from mininet_topos.hosts import hosts_of
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import dpid_text, printable


class GraphTopo(Topo):
    """A switch for each node of a graph, with its hosts on its first ports."""

    def build(self, graph: nx.Graph) -> None:
        members = hosts_of(graph)
        for switch in graph:
            self.addSwitch(f"s{switch}", dpid=dpid_text(switch))
        for host in members.values():
            self.addHost(host.name, ip=f"{host.ipv4}/8", mac=host.mac)
            self.addLink(host.name, f"s{host.switch}")
        for a, b in graph.edges():
            self.addLink(f"s{a}", f"s{b}")


def _for_mn(name: str, /, *values: object, **named: object) -> GraphTopo:
    try:
        return GraphTopo(graphs.generate(name, values, named))
    except InputError as error:
        # `mn` answers an exception with its cleanup, which deletes every bridge on the machine.
        sys.exit(printable(str(error)))


topos = {name: functools.partial(_for_mn, name) for name in graphs.GENERATORS}
