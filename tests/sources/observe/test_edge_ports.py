"""A group's traffic counts as far as edge ports have sent it, although rules' counters lag."""

import struct
from types import SimpleNamespace

import numpy as np
import pytest

from ryu_flowsampler.sources.observe.edge_ports import EdgePorts


class Switch:
    """It has one edge port, and answers a request for port statistics at once."""

    def __init__(self):
        self.ports, self.sent = {1: SimpleNamespace(link=None)}, 0

    def send(self, switch, query, on_reply, now):
        on_reply(struct.pack("!I28xQ72x", 1, self.sent), now)


@pytest.mark.parametrize("lag", [0, 0.2, 0.5])
@pytest.mark.parametrize("start", [0.1, 1, 1.4, 1.7])
@pytest.mark.parametrize(("to_hosts", "to_links"), [(0, 600), (600, 0), (300, 300)])
@pytest.mark.parametrize("by_other_rules", [0, 100, 2000])
def test_only_what_left_by_an_edge_port_counts(lag, start, to_hosts, to_links, by_other_rules):
    switch, totals = Switch(), {"group": 0.0}
    ports = EdgePorts(switch, totals)
    ports.start(switch, 0)

    def seconds_sent(time):
        return float(np.clip(time - start, 0, 7))

    for now in range(2, 20, 2):
        counted = seconds_sent(now - lag) - seconds_sent(now - 2 - lag)
        switch.sent = round((to_hosts + by_other_rules) * seconds_sent(now))
        ports.counted(switch, "group", (to_hosts + to_links) * counted)
        ports.delivered(switch, by_other_rules * counted)
        ports.settle(switch, now)
    assert totals["group"] == pytest.approx(7 * to_hosts, abs=5)
