"""Removes our rules at a stop, and finds out from each switch whether they are gone."""

from __future__ import annotations

import math
from functools import partial

from ryu_flowsampler.model.switches import Switch
from ryu_flowsampler.monitor.monitor import Monitor
from ryu_flowsampler.openflow import messages, nicira, wire

# A switch drops what it has yet to read when the connection closes, so a busy one is waited for.
CLEAN_SECONDS = 20.0
AGAIN_SECONDS = 0.5
# Open vSwitch learns a counting rule again when it credits packets to a flow in its cache, even
# after the rule that learns has gone. So its table must be seen to stay clear for this long.
SETTLE_SECONDS = 2.0
MOST_NAMED = 10


class Cleaning:
    """Deletes and looks, again and again, until no switch lists a rule that is to go."""

    def __init__(self, monitor: Monitor, now: float) -> None:
        self._monitor, self.deadline = monitor, now + CLEAN_SECONDS
        settings, roles = monitor.settings, monitor.roles
        self._what, self._deletion, self._kept = "", b"", "the switches keep their rules"
        if roles and (not roles.active or roles.in_doubt(now) or roles.has_standby(now)):
            self._kept += ", for the peer"
        elif settings.on_stop == "clean":
            everything = wire.delete_rules(wire.OUR_COOKIE, wire.OUR_COOKIE_MASK)
            self._what, self._deletion = "our rules", wire.in_table(everything, wire.ALL_TABLES)
            if settings.counting_rules == "on":
                self._deletion += nicira.DELETE_GROUP
        elif settings.counting_rules == "on":
            self._what, self._deletion = "the counting rules", nicira.DELETE_ALL
        # The switches that may still have the rules, and when each is next to be asked.
        self._due = dict.fromkeys(monitor.network.switches.values() if self._what else (), now)
        self._known = len(self._due)
        self._settle = SETTLE_SECONDS * (settings.counting_rules == "on")
        self._clear_since: dict[Switch, float] = {}
        monitor.sources.clear()
        for switch in self._due:
            switch.installs.reset()

    def tick(self, now: float) -> bool:
        """Do what is due, and return whether there is anything to wait for."""
        for switch, due in self._due.items():
            if due <= now and switch.channel is not None:
                self._due[switch] = math.inf
                self._look(switch, now)
        return now < self.deadline and any(each.channel is not None for each in self._due)

    @property
    def is_complete(self) -> bool:
        return not self._due

    @property
    def outcome(self) -> str:
        if not self._what:
            return self._kept
        if not self._due:
            return f"{self._what} are removed" if self._known else "no switch had connected"
        labels = sorted(each.label for each in self._due)
        more = f" and {len(labels) - MOST_NAMED:,} more" if len(labels) > MOST_NAMED else ""
        return (
            f"{self._what} may remain on {len(labels):,} of {self._known:,} switches, which did "
            f"not confirm that they are gone: {', '.join(labels[:MOST_NAMED])}{more}"
        )

    def _look(self, switch: Switch, now: float) -> None:
        cookie, mask = (int.from_bytes(self._deletion[at : at + 8], "big") for at in (8, 16))
        # A switch that may not be read is asked for its ports, which it answers after the barrier.
        readable = self._monitor.sampler.may_read(switch)
        query = wire.flow_stats_query(cookie, mask) if readable else wire.PORTS_QUERY
        if not (readable and switch in self._clear_since):
            switch.send(self._deletion + wire.BARRIER)
        answered = partial(self._answered, switch, (cookie, mask) if readable else None)
        self._monitor.requests.send(switch, query, answered, now)

    def _answered(
        self, switch: Switch, wanted: tuple[int, int] | None, body: bytes | None, now: float
    ) -> None:
        self._due[switch] = now + AGAIN_SECONDS
        if body is None or (
            wanted and any(not (e.cookie ^ wanted[0]) & wanted[1] for e in messages.entries(body))
        ):
            self._clear_since.pop(switch, None)
        elif now - self._clear_since.setdefault(switch, now) >= self._settle:
            del self._due[switch]
