"""Flows that send so rarely that rules for them would only expire unused.

Such a packet comes to the controller in any case. Sending it on costs one message, and setting up
its path costs two for each switch, with reads besides.
"""

from __future__ import annotations

from collections import OrderedDict

# A flow is taken to sleep if its rules saw no more packets than this. It gets rules again when it
# sends more than this with no idle timeout between them.
FEW_PACKETS = 3


class Sleepers:
    """The latest `limit` such flows by key, each with its latest packet's time and run."""

    def __init__(self, idle_timeout: float, limit: int) -> None:
        self._idle_timeout, self._limit = idle_timeout, limit
        self._runs: OrderedDict[bytes, tuple[float, int]] = OrderedDict()

    def expired(self, key: bytes, packets: int, now: float) -> None:
        """Take note that the first of a flow's rules has timed out, with this count."""
        if packets <= FEW_PACKETS:
            self._runs[key] = now, 0
            if len(self._runs) > self._limit:
                self._runs.popitem(last=False)

    def still_sleeps(self, key: bytes, now: float) -> bool:
        """Count a packet of a flow that has no rules, and return whether it needs none."""
        if key not in self._runs:
            return False
        latest, run = self._runs.pop(key)
        run = run + 1 if now - latest < self._idle_timeout else 1
        if run <= FEW_PACKETS:
            self._runs[key] = now, run
        return run <= FEW_PACKETS
