"""The least that a poll-all monitor does: dump every table, and sum the counts that Ryu parsed.

It exports nothing, and finds neither links nor hosts. It polls once, and prints one line.
"""

from __future__ import annotations

import gc
import json
import os
import time
from typing import Any

from ryu.base import app_manager
from ryu.controller import ofp_event
from ryu.controller.handler import MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.ofproto import ofproto_v1_3


class PollAll(app_manager.RyuApp):
    OFP_VERSIONS = [ofproto_v1_3.OFP_VERSION]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.switches: list[Any] = []
        self.answered = hub.Event()
        self.entries = self.packets = self.bytes = self.control_bytes = 0

    @set_ev_cls(ofp_event.EventOFPStateChange, MAIN_DISPATCHER)
    def switch_ready(self, event: Any) -> None:
        self.switches.append(event.datapath)
        if len(self.switches) == int(os.environ["POLL_ALL_SWITCHES"]):
            self.threads.append(hub.spawn(self.poll))

    def poll(self) -> None:
        # A baseline should be at its best. Parsing leaves no cycles, yet looking for them would
        # double its cost.
        gc.disable()
        started = time.process_time()
        for switch in self.switches:
            request = switch.ofproto_parser.OFPFlowStatsRequest(switch)
            self.answered.clear()
            switch.send_msg(request)
            self.control_bytes += len(request.buf)
            self.answered.wait()
        figures = {
            "cpu_seconds": time.process_time() - started,
            "entries": self.entries,
            "control_bytes": self.control_bytes,
        }
        print(json.dumps(figures), flush=True)

    @set_ev_cls(ofp_event.EventOFPFlowStatsReply, MAIN_DISPATCHER)
    def reply(self, event: Any) -> None:
        for entry in event.msg.body:
            self.packets += entry.packet_count
            self.bytes += entry.byte_count
        self.entries += len(event.msg.body)
        self.control_bytes += event.msg.msg_len
        event.msg.body.clear()  # Ryu holds on to each switch's last message.
        if not event.msg.flags & ofproto_v1_3.OFPMPF_REPLY_MORE:
            self.answered.set()
