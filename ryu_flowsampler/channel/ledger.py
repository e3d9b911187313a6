"""The ledger of control messages: counts what is written to switches, and gives recent rates.

The dispatcher counts what is read from them, because it has already cut that into messages.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from ryu_flowsampler.base.arrays import Floats
from ryu_flowsampler.model.account import COLUMNS, SENT, Account, JoinedReads
from ryu_flowsampler.model.network import Network
from ryu_flowsampler.model.switches import Channel, Switch
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.openflow.purposes import PURPOSES, READS, RULES, purpose_of

# Rates are means over about this long, which holds two rounds of the rarest probes.
WINDOW_SECONDS, MARK_SECONDS = 128.0, 8.0


class Ledger:
    """Stands between the channels and their sockets, so that nothing is sent uncounted."""

    def __init__(self, network: Network, now: float) -> None:
        self._network = network
        self._outbox: list[Channel] = []
        # Times, each with every switch's counts and seconds awake until then.
        self._marks: deque[tuple[float, dict[Switch, tuple[Floats, int]]]] = deque([(now, {})])

    def open(self, peer: str, now: float) -> Channel:
        return Channel(peer, self._outbox, now)

    def drain(self, now: float) -> Iterator[tuple[Channel, bytes]]:
        """Yield each channel that has something to write, with all of it."""
        while self._outbox:
            channels = self._outbox[:]
            self._outbox.clear()
            for channel in channels:
                output, channel.output = channel.output, []
                _count(channel.account, output, now)
                yield channel, b"".join(output)

    def mark(self, now: float) -> None:
        if now - self._marks[-1][0] >= MARK_SECONDS:
            switches = self._network.switches.values()
            self._marks.append((now, {each: _figures(each) for each in switches}))
            while now - self._marks[1][0] >= WINDOW_SECONDS - MARK_SECONDS:
                self._marks.popleft()

    def rates(self, switch: Switch, now: float) -> tuple[Floats, float]:
        """Return a switch's counts a second, and the share of seconds in which it was awake."""
        since, then = self._marks[0]
        before, awake_before = then.get(switch, (np.zeros((len(PURPOSES), len(COLUMNS))), 0))
        (after, awake), seconds = _figures(switch), max(now - since, 1)
        return (after - before) / seconds, min((awake - awake_before) / seconds, 1)


def _figures(switch: Switch) -> tuple[Floats, int]:
    return np.array(switch.account.counts), switch.account.awake_seconds


def _count(account: Account, output: list[bytes], now: float) -> None:
    for data in output:
        size = len(data)
        if isinstance(data, JoinedReads):
            account.add(SENT, READS, data.number, size, now)
        elif size > 4 and data[1] == wire.FLOW_MOD and data[2] << 8 | data[3] == size:
            account.add(SENT, RULES, 1, size, now)
        else:
            for message in wire.split(data):
                account.add(SENT, purpose_of(message), 1, len(message), now)
