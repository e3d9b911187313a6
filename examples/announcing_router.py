"""A routing app that tells flowsampler its flows, for three switches in a line.

ryu-manager examples/announcing_router.py ryu_flowsampler.app
"""

from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls

from ryu_flowsampler import api

# By cookie: a source, a destination, and the port out of each switch on the way.
ROUTES = {
    1: ("10.0.0.1", "10.0.0.3", {1: 2, 2: 3, 3: 1}),
    2: ("10.0.0.3", "10.0.0.1", {3: 2, 2: 2, 1: 1}),
}


class AnnouncingRouter(app_manager.RyuApp):
    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        for cookie, (src, dst, ports) in ROUTES.items():
            api.announce(src, dst, path=list(ports), cookie=cookie)

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def switch_connected(self, event):
        switch = event.datapath
        add_rule(switch, 0, switch.ofproto.OFPP_FLOOD, eth_type=0x0806)
        # These match no source, so only the announcement says whose traffic they carry.
        for cookie, (_, dst, ports) in ROUTES.items():
            add_rule(switch, cookie, ports[switch.id], eth_type=0x0800, ipv4_dst=dst)


def add_rule(switch, cookie, port, **fields):
    parser, apply = switch.ofproto_parser, switch.ofproto.OFPIT_APPLY_ACTIONS
    send = parser.OFPInstructionActions(apply, [parser.OFPActionOutput(port)])
    match = parser.OFPMatch(**fields)
    switch.send_msg(parser.OFPFlowMod(switch, cookie=cookie, match=match, instructions=[send]))
