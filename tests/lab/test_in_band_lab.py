"""The in-band lab itself: its links are the only way to the controller."""

import networkx as nx
import pytest

from mininet_topos import graphs
from mininet_topos.in_band import InBandLab
from mininet_topos.waiting import eventually
from ryu_flowsampler.base.errors import InputError
from tests.support.labs import running_lab

pytestmark = pytest.mark.lab


def test_control_crosses_the_links_from_any_gateway_and_feels_their_delay():
    with running_lab(graphs.line(3), lambda graph: InBandLab(graph, gateway=3)) as lab:
        lab.set_delay("s1", "s2", 0.2)
        capture, tap = lab.capture(), lab.tap()
        controller = lab.controller().wait_for_links()
        assert [capture.control_path(n) for n in (1, 2, 3)] == [[1, 2, 3], [2, 3], [3]]

        def answer_time(dpid):
            asked, answered = (
                next(e.time for e in tap.messages() if e.dpid == dpid and e.data[1] == kind)
                for kind in (5, 6)  # the features request and its reply
            )
            return answered - asked

        assert answer_time(1) >= 0.2 > answer_time(3)

        controller.kill()
        # The gateway relays all that the tap sees, apart from its own connection.
        relayed = capture.relayed_bytes()
        assert 0 == relayed[1] < relayed[2] < relayed[3] < sum(size for _, size in tap.packets)

        def check():
            own = [e for e in tap.messages(0) if e.dpid == 1]
            assert capture.relayed_bytes()[2] > sum(len(each.data) for each in own) > 0

        eventually(check, 5)

        for refused, words in (
            (lambda: lab.controller(switches=[1]), "give it all"),
            (lambda: lab.controller(delay=0.1), "use set_delay"),
            (lambda: lab.move_host("h1", "s2"), "cannot be moved"),
            (lambda: lab.add_segment(["s1", "s2"]), "no segments"),
            (lambda: lab.start_switch("s1"), "s1 is running already"),
            (lambda: lab.restart_switch("s9"), "no switch s9"),
        ):
            with pytest.raises(InputError, match=words):
                refused()


@pytest.mark.parametrize(
    ("graph", "gateway", "words"),
    [
        (graphs.line(3), 4, "the gateway must be one of the switches, not 4"),
        (nx.Graph([(1, 2), (3, 4)]), 1, "needs a path to the gateway"),
        (graphs.line(51), 1, "up to 50 switches, not 51"),
    ],
)
def test_a_network_that_cannot_run_in_band_is_refused(graph, gateway, words):
    with pytest.raises(InputError, match=words):
        InBandLab(graph, gateway)
