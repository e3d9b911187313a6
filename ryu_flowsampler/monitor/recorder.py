"""Gathers what the history keeps of each step, and hands it on to be written."""

from __future__ import annotations

import math
from collections.abc import Callable

from ryu_flowsampler.base.arrays import FLOWS_A_PIECE
from ryu_flowsampler.base.names import Names
from ryu_flowsampler.estimate.arrivals import Arrivals
from ryu_flowsampler.history.step import STEP, LinkState, Step, SwitchEnergy, SwitchLoad, Traffic
from ryu_flowsampler.model.account import BYTES, RECEIVED, SENT
from ryu_flowsampler.model.switches import Switch
from ryu_flowsampler.monitor import energy_rows
from ryu_flowsampler.monitor.monitor import Monitor
from ryu_flowsampler.monitor.snapshot import Row, Snapshots

# A link that traffic keeps proving is not probed. Its old delay is not stored as if it were new.
DELAY_SECONDS = 130.0


class Recorder:
    """Steps end at whole multiples of STEP in Unix time."""

    def __init__(
        self, monitor: Monitor, snapshots: Snapshots, put: Callable[[Step], None], now: float
    ) -> None:
        self._monitor, self._snapshots, self._put = monitor, snapshots, put
        self._arrivals = Arrivals(monitor.matrix, monitor.flows, now)
        self._loads: dict[Switch, tuple[int, int, int]] = {}
        self._relayed: dict[Switch, int] = {}
        self._events = self._version = self._names_version = 0
        self._noted_at = self._ticked_at = now
        self._begin(now)
        monitor.after_tick.append(self._tick)

    def _begin(self, now: float) -> None:
        offset = self._monitor.events.clock_offset
        self._time = math.floor((now + offset + 1e-3) / STEP) * STEP
        self._began_at, self._due = now, self._time + STEP - offset
        # The part of this step that was spent as a standby, which measures nothing.
        self._stood_by = 0.0

    def _tick(self, now: float) -> None:
        monitor = self._monitor
        if monitor.roles and not monitor.roles.active:
            self._stood_by += now - max(self._ticked_at, self._began_at)
        self._ticked_at = now
        changed = monitor.estimator.version != self._version
        # In a large network this takes long enough to make an epoch late, so the epoch goes first.
        large = monitor.flows.size > FLOWS_A_PIECE
        if large and monitor.epoch_due - now < min(monitor.settings.epoch, 1) / 2:
            return
        if now >= self._due:
            self.end_step(now)
        elif changed and now - self._noted_at >= max(min(monitor.settings.epoch, 1) / 2, 0.25):
            self._noted_at, self._version = now, monitor.estimator.version
            self._arrivals.note()

    def end_step(self, now: float) -> None:
        """Hand on the step so far. A stop calls this before the step is over."""
        time, began_at, stood_by = self._time, self._began_at, self._stood_by
        self._begin(now)
        traffic = {
            level: Traffic(keys, amounts, earlier, began_at - since)
            for level, (keys, amounts, earlier, since) in self._arrivals.take(now).items()
        }
        events = self._monitor.events
        new, self._events = events.count - self._events, events.count
        links = [_link_state(each) for each in self._snapshots.links(with_traffic=True)]
        fresh = list(events.latest)[-new:] if new else []
        measured = min(max(now - began_at - stood_by, 0), STEP)
        if stood_by and measured < 1e-3 and not (fresh or any(e.keys for e in traffic.values())):
            return
        loads, energy = self._switch_loads(), self._switch_energy()
        self._put(Step(time, measured, traffic, loads, links, fresh, self._names(), energy))

    def _switch_energy(self) -> list[SwitchEnergy]:
        """A network with no battery and no relay would only fill its history with these."""
        monitor, before, self._relayed, rows = self._monitor, self._relayed, {}, []
        if monitor.energy.is_given.any() or monitor.settings.in_band:
            for index, fields in energy_rows.switch_fields(monitor).items():
                switch = monitor.network.by_index[index]
                relayed = self._relayed[switch] = fields["relayed_bytes"]
                figures = fields["milliwatts"], fields["monitoring_share"], fields["days_left"]
                rows.append(SwitchEnergy(switch.label, *figures, relayed - before.get(switch, 0)))
        return rows

    def _switch_loads(self) -> list[SwitchLoad]:
        load, before, self._loads, rows = self._monitor.load, self._loads, {}, []
        for switch in self._monitor.network.switches.values():
            size = sum(row[BYTES + SENT] + row[BYTES + RECEIVED] for row in switch.account.counts)
            counts = int(load.requests[switch.index]), int(load.entries[switch.index]), size
            self._loads[switch] = counts
            gains = (new - old for new, old in zip(counts, before.get(switch, (0, 0, 0))))
            rows.append(SwitchLoad(switch.label, switch.name, *gains))
        return rows

    def _names(self) -> Names | None:
        naming = self._monitor.network.hosts.naming
        if naming.version == self._names_version:
            return None
        self._names_version, live, names = naming.version, naming.names, Names()
        names.rows, names.dhcp = live.rows, live.dhcp.copy()
        named = {*live.rows, *live.dhcp}
        names.macs = {key: mac for key, mac in live.macs.items() if mac in named} if named else {}
        return names


def _link_state(link: Row) -> LinkState:
    delay = link["delay_seconds"] if link["delay_age_seconds"] < DELAY_SECONDS else math.nan
    ends = link["src"], link["src_port"], link["dst"], link["dst_port"]
    return LinkState(
        ends, link["speed_bits_per_second"], link["loss"], delay, link["bytes_per_second"]
    )
