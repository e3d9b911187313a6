"""Keeps the monitor up to date with the devices file, the hosts file and the wall clock."""

from __future__ import annotations

import time

from ryu_flowsampler.base.faults import LOG
from ryu_flowsampler.config.devices import DeviceFile
from ryu_flowsampler.config.hosts import HostFile
from ryu_flowsampler.monitor.control_paths import UNMATCHED_SECONDS
from ryu_flowsampler.monitor.monitor import Monitor


class Watching:
    """A file that is bad at the start raises InputError."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor, chosen = monitor, monitor.settings
        self._devices = DeviceFile(chosen.devices) if chosen.devices else None
        self._hosts = HostFile(chosen.hosts) if chosen.hosts else None
        self._check_rows_at: float | None = monitor.started_at + UNMATCHED_SECONDS
        if self._devices is not None:
            monitor.sampler.set_devices(self._devices.devices)
        if self._hosts is not None:
            monitor.network.hosts.naming.set_rows(self._hosts.entries)
        self._set_clock()

    def each_second(self, now: float) -> None:
        self._set_clock()
        if self._devices is not None:
            self._watch_devices(self._devices, now)
        if self._hosts is not None:
            if self._hosts.refresh():
                self._monitor.network.hosts.naming.set_rows(self._hosts.entries)
            self._monitor.hosts_ok = self._hosts.ok

    def _set_clock(self) -> None:
        self._monitor.events.clock_offset = time.time() - time.monotonic()

    def _watch_devices(self, devices: DeviceFile, now: float) -> None:
        monitor = self._monitor
        if devices.refresh():
            monitor.sampler.set_devices(devices.devices)
            self._check_rows_at = max(now, monitor.started_at + UNMATCHED_SECONDS)
        monitor.devices_ok = devices.ok
        switches = monitor.network.switches
        if switches and self._check_rows_at is not None and now >= self._check_rows_at:
            self._check_rows_at = None
            if rows := devices.unmatched(switches):
                more = f" and {len(rows) - 10} more" if len(rows) > 10 else ""
                LOG.warning(
                    "in the devices file, no switch matches %s%s", ", ".join(rows[:10]), more
                )
