"""What answering costs one Open vSwitch device, with no other bridge in its process.

A lab's switches share a process, which visits every bridge for each 50 messages that one receives.
That charges a busy switch for the size of the network, as no real device would be.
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
from ryu_flowsampler.openflow import match, packets, wire

PORT = 6653
ROUNDS, ROUND_SECONDS, SETTLE_SECONDS = 100, 0.02, 2
# Every rule's destination MAC, by which entries are counted, and the text of an echo.
_MARK, _END = b"\x02flows", b"the end of a round"


class LoneSwitch:
    def __init__(self, lab: Lab, rules: int) -> None:
        self._pid = lab.vswitchd_pid
        lab.run("ovs-vsctl del-br s2")
        lab.run(f"ovs-vsctl set-controller s1 ptcp:{PORT}:127.0.0.1")
        self._socket = lab.socket(None, socket.AF_INET, socket.SOCK_STREAM)
        wait_for(lambda: not self._socket.connect_ex(("127.0.0.1", PORT)), "the switch to listen")
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._socket.sendall(wire.message(wire.HELLO, 0) + b"".join(map(_rule, range(rules))))
        time.sleep(SETTLE_SECONDS)

    def dump(self, entries: int) -> float:
        """Return the CPU seconds that it takes to answer a dump of so many entries."""
        return self._cpu_seconds([wire.flow_stats_query()], entries)

    def read(self, flows: int) -> float:
        """Return the CPU seconds that it takes to answer so many reads by exact cookie."""
        queries = [wire.flow_stats_query(cookie, wire.ALL_ONES) for cookie in range(flows)]
        return self._cpu_seconds(queries, flows)

    def _cpu_seconds(self, queries: Sequence[bytes], entries: int) -> float:
        """Return the median of what a round takes beyond an empty round just before it."""
        return statistics.median(
            -self._round([], 0) + self._round(queries, entries) for _ in range(ROUNDS)
        )

    def _round(self, queries: Sequence[bytes], entries: int) -> float:
        before = cpu_seconds(self._pid)
        self._socket.sendall(b"".join(wire.message(wire.MULTIPART_REQUEST, 0, q) for q in queries))
        time.sleep(ROUND_SECONDS)
        # An echo marks the end of the answer.
        self._socket.sendall(wire.message(wire.ECHO_REQUEST, 0, _END))
        answer = b""
        while not answer.endswith(_END):
            answer += self._socket.recv(1 << 20)
        if answer.count(_MARK) != entries:
            raise RuntimeError(f"the switch returned {answer.count(_MARK)} entries, not {entries}")
        time.sleep(ROUND_SECONDS / 4)
        return cpu_seconds(self._pid) - before


def _rule(number: int) -> bytes:
    address = number.to_bytes(4, "big")
    packet = packets.Packet(b"\x02\x00" + address, _MARK, packets.IPV4, address, bytes(4))
    return wire.add_rule(number, 1, match.encode(packets.flow_fields(packet, True)), 1)


@contextlib.contextmanager
def lone_switch(rules: int) -> Iterator[LoneSwitch]:
    with Lab(graphs.line(2)) as lab:
        yield LoneSwitch(lab, rules)
