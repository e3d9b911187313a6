"""The one rule that observe mode may add: it brings our probes back, where no other rule does."""

from __future__ import annotations

import math
from collections.abc import Mapping

from ryu_flowsampler.network import probes
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.observing import headers
from ryu_flowsampler.observing.asking import Asker
from ryu_flowsampler.observing.learning import Learner
from ryu_flowsampler.observing.names import Names
from ryu_flowsampler.observing.rules import Entry, Rules
from ryu_flowsampler.observing.walking import Fate, Walk
from ryu_flowsampler.openflow import match, orders, wire
from ryu_flowsampler.parts import Parts
from ryu_flowsampler.tally import LOG

# No rule of forward mode has this cookie, so deleting by it is safe beside that too.
COOKIE = wire.OUR_COOKIE | 0xB5
# The match has our own source address, so it is nobody else's, and adding it replaces nothing.
_ADD = wire.add_rule(COOKIE, 0xFFFF, probes.MATCH, wire.PORT_CONTROLLER)
_PROBE = (
    headers.parse(match.cut(probes.MATCH, 0)[0])
    .setting(match.ETH_DST, int.from_bytes(probes.HEAD[:6], "big"))
    .setting(headers.VLAN_VID, 0)
    .setting(headers.METADATA, 0)
)
_LONGEST_PROBE = 128
# An app that is filling a table gets this long to finish.
WAIT_SECONDS = 0.4
REFUSED_SECONDS = 300.0


class ProbeRule:
    def __init__(
        self, parts: Parts, rules: Mapping[Switch, Rules], asker: Asker, learner: Learner
    ) -> None:
        self._rules, self._asker, self._learner = rules, asker, learner
        self._discovery, self._names = parts.topology.discovery, Names(parts.topology.hosts)
        self._due: dict[Switch, float] = {}
        self._refused_at: dict[Switch, float] = {}
        # When each switch was first known to return probes.
        self.working_since: dict[Switch, float] = {}

    def connected(self, switch: Switch, now: float) -> None:
        self.forget(switch)
        self.check(switch, now)

    def forget(self, switch: Switch) -> None:
        for each in (self._due, self._refused_at, self.working_since):
            each.pop(switch, None)

    def check(self, switch: Switch, now: float) -> None:
        self._due.setdefault(switch, now + WAIT_SECONDS)

    def rule_changed(self, entry: Entry, now: float) -> None:
        if not (entry.header.value ^ _PROBE.value) & entry.header.mask & _PROBE.mask:
            self.check(entry.switch, now)

    def refused(self, switch: Switch, now: float) -> None:
        self._refused_at[switch] = now
        for entry in list(self._rules[switch].by_cookie.get(COOKIE, ())):
            self._learner.remove(entry, now)

    def tick(self, now: float) -> None:
        for switch in [each for each, due in self._due.items() if due <= now and each.ready]:
            if now - self._refused_at.get(switch, -math.inf) > REFUSED_SECONDS:
                del self._due[switch]
                self._put_right(switch, now)

    def _put_right(self, switch: Switch, now: float) -> None:
        rules = self._rules[switch]
        ours = list(rules.by_cookie.get(COOKIE, ()))
        for entry in ours:
            rules.remove(entry)
        needed = not self._probes_return(switch)
        for entry in ours:
            rules.add(entry)
        if needed != bool(ours):
            message = _ADD if needed else wire.delete_rules(COOKIE)
            self._learner.flow_mod(switch, orders.flow_mod(message), now)
            switch.send(message)
            LOG.info(
                "switch %s: %s a rule for probes", switch.label, "added" if needed else "removed"
            )
        if needed and not ours:
            # Another controller may have filled the table since it was dumped.
            self._asker.hurry(switch)
        if switch not in self.working_since or (needed and not ours):
            self.working_since[switch] = now
            for port in switch.ports.values():
                if port.link is None:
                    self._discovery.watch(port, now)

    def _probes_return(self, switch: Switch) -> bool:
        """Whether a probe from any port reaches the controller whole, and goes nowhere else."""
        walk = Walk(self._rules, self._names)
        walk.from_table(switch, _PROBE)
        return all(
            branch.fate is Fate.CONTROLLER
            and all(
                action.length >= _LONGEST_PROBE and action.verb is orders.Verb.OUTPUT
                for _, _, entry in branch.steps
                if entry is not None
                for action in entry.program.applied + entry.program.written
            )
            for branch in walk.branches
        )
