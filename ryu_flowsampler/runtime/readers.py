"""The monitor's lock as snapshots take it, so that a long one makes no epoch late."""

from __future__ import annotations

import threading
import time
from contextlib import AbstractContextManager
from typing import Any

from ryu_flowsampler.monitor.monitor import LATE, Monitor

# The longest snapshot is forgotten with this half-life, as the network may have shrunk.
HALF_LIFE_SECONDS = 120.0


class ReadersLock:
    """Lets an epoch go first if it is due before the longest recent snapshot would end."""

    def __init__(self, lock: AbstractContextManager[Any], monitor: Monitor) -> None:
        self._lock, self._monitor = lock, monitor
        self.loop_thread: int | None = None
        self._entered_at: list[float] = []
        self._longest = self._longest_at = 0.0

    def __enter__(self) -> None:
        monitor, now = self._monitor, time.monotonic()
        left, allowed = monitor.epoch_due - now, LATE / 2 * monitor.settings.epoch
        if self._expected(now) > left + allowed and threading.get_ident() != self.loop_thread:
            time.sleep(max(left, 0) + 0.005)
        self._lock.__enter__()
        self._entered_at.append(time.monotonic())

    def __exit__(self, *error: object) -> None:
        now = time.monotonic()
        if (took := now - self._entered_at.pop()) > self._expected(now):
            self._longest, self._longest_at = took, now
        self._lock.__exit__(None, None, None)

    def _expected(self, now: float) -> float:
        return float(self._longest * 0.5 ** ((now - self._longest_at) / HALF_LIFE_SECONDS))
