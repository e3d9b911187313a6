"""The monitor's lock as snapshots take it, so that a long one makes no epoch late."""

from __future__ import annotations

import threading
import time
from contextlib import AbstractContextManager
from typing import Any

from ryu_flowsampler.monitor.monitor import LATE, Monitor

# The longest snapshot is forgotten with this half-life, as the network may have shrunk.
HALF_LIFE_SECONDS = 120.0
# Waiting gives a snapshot no more than this share of an epoch, since the epoch's own work comes
# first. Asking for more would make each of a scrape's snapshots wait for an epoch of its own.
MOST_ROOM = 0.75


class ReadersLock:
    """Lets an epoch go first if it is due before the longest recent snapshot would end."""

    def __init__(self, lock: AbstractContextManager[Any], monitor: Monitor) -> None:
        self._lock, self._monitor = lock, monitor
        self.loop_thread: int | None = None
        # The thread that holds the lock and the time, for each of its snapshots within another.
        self._entered: list[tuple[int, float]] = []
        self._longest = self._longest_at = 0.0

    def __enter__(self) -> None:
        epoch, now = self._monitor.settings.epoch, time.monotonic()
        left, allowed = self._monitor.epoch_due - now, LATE / 2 * epoch
        thread = threading.get_ident()
        # An epoch could not go first while this thread holds the lock.
        may_wait = thread != self.loop_thread and all(each != thread for each, _ in self._entered)
        if may_wait and left + allowed < min(self._expected(now), MOST_ROOM * epoch):
            time.sleep(max(left, 0) + 0.005)
        self._lock.__enter__()
        self._entered.append((thread, time.monotonic()))

    def __exit__(self, *error: object) -> None:
        now = time.monotonic()
        if (took := now - self._entered.pop()[1]) > self._expected(now):
            self._longest, self._longest_at = took, now
        self._lock.__exit__(None, None, None)

    def _expected(self, now: float) -> float:
        return float(self._longest * 0.5 ** ((now - self._longest_at) / HALF_LIFE_SECONDS))
