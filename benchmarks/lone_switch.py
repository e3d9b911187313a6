"""What answering costs one Open vSwitch device, with no other bridge in its process.

A lab's switches share a process, which visits every bridge for each 50 messages that one receives.
That charges a busy switch for the size of the network, as no real device would be. So each
switch's rules and requests, as a tap recorded them, are played again to a switch alone.
"""

from __future__ import annotations

import contextlib
import socket
import statistics
import time
from collections.abc import Iterator, Sequence

from processes import cpu_seconds

from mininet_topos import graphs
from mininet_topos.lab import Lab
from mininet_topos.waiting import wait_for
from ryu_flowsampler.openflow import wire

PORT = 6653
ROUNDS, ROUND_SECONDS, SETTLE_SECONDS = 30, 0.01, 0.5
_END = b"the end of a round"
_ECHO = wire.message(wire.ECHO_REQUEST, 0)


class LoneSwitch:
    def __init__(self, lab: Lab) -> None:
        self._pid = lab.vswitchd_pid
        lab.run("ovs-vsctl del-br s2")
        lab.run(f"ovs-vsctl set-controller s1 ptcp:{PORT}:127.0.0.1")
        self._socket = lab.socket(None, socket.AF_INET, socket.SOCK_STREAM)
        wait_for(lambda: not self._socket.connect_ex(("127.0.0.1", PORT)), "the switch to listen")
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(wire.message(wire.HELLO, 0))

    def cpu_seconds(self, flow_mods: bytes, epochs: Sequence[bytes], reply_bytes: float) -> float:
        """Return the median CPU that an epoch's requests take, beyond that of a lone echo."""
        self._round(wire.delete_rules(0, 0) + flow_mods)
        time.sleep(SETTLE_SECONDS)
        self._round(_ECHO)
        rounds = [(self._round(_ECHO), self._round(epochs[n % len(epochs)])) for n in range(ROUNDS)]
        answered = statistics.mean(size for _, (_, size) in rounds)
        if not 0.5 < answered / reply_bytes < 2:
            raise RuntimeError(f"the switch answered {answered:.0f} bytes, not {reply_bytes:.0f}")
        return statistics.median(asked - woken for (woken, _), (asked, _) in rounds)

    def _round(self, messages: bytes) -> tuple[float, int]:
        """Return the CPU seconds that these messages take, and the bytes of the replies."""
        before = cpu_seconds(self._pid)
        self._socket.sendall(messages)
        time.sleep(ROUND_SECONDS)
        # An echo marks the end of the answer.
        end = wire.message(wire.ECHO_REQUEST, 0, _END)
        self._socket.sendall(end)
        answer = b""
        while not answer.endswith(_END):
            answer += self._socket.recv(1 << 20)
        time.sleep(ROUND_SECONDS / 4)
        return cpu_seconds(self._pid) - before, len(answer) - len(end)


@contextlib.contextmanager
def lone_switch() -> Iterator[LoneSwitch]:
    with Lab(graphs.line(2)) as lab:
        yield LoneSwitch(lab)
