"""The pipeline trace, which follows a set of packets through the tables and over the links.

Where a rule takes only some of the packets, or sends copies, the trace branches. It stops where
the rules do not say what happens next.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import NamedTuple

from ryu_flowsampler.model.switches import Link, Port, Switch
from ryu_flowsampler.openflow import headers, match, nicira, wire
from ryu_flowsampler.openflow.flow_mods import Action, ActionKind
from ryu_flowsampler.openflow.headers import LOCAL, VLAN, VLAN_PRESENT, VLAN_VID, Header
from ryu_flowsampler.rules.names import Names
from ryu_flowsampler.rules.tables import Rule, Tables

MAX_LOOKUPS, MAX_DEPTH = 4000, 128
_FOREIGN = headers.bits(headers.FOREIGN)


class Fate(Enum):
    """What becomes of the packets at the end of a branch."""

    # They leave by a port that is no known link.
    EXIT = "exit"
    # No rule delivers them.
    DROPPED = "dropped"
    CONTROLLER = "controller"
    # They go on in a way that cannot be followed. These are also the reasons that the API gives.
    GROUP = "group"
    FLOOD = "flood"
    REWRITE = "rewrite"
    UNTRACED = "untraced"


class Step(NamedTuple):
    """A switch, the link by which it was reached, and the rule that was met there, if any."""

    switch: Switch
    link: Link | None
    rule: Rule | None


class Branch(NamedTuple):
    """One way that some of the packets take, from the start to their fate."""

    steps: tuple[Step, ...]
    fate: Fate
    header: Header
    port: Port | None = None

    @property
    def goes_on(self) -> bool:
        return self.fate not in (Fate.DROPPED, Fate.CONTROLLER)


class _At(NamedTuple):
    """Some packets, somewhere in a switch."""

    switch: Switch
    header: Header
    link: Link | None = None
    steps: tuple[Step, ...] = ()
    action_set: tuple[Action, ...] = ()
    # The further conditions of earlier rules that took some of the packets away.
    excluded: frozenset[Header] = frozenset()


class PipelineTrace:
    """One pipeline trace. Call a `from_` method, and then read `branches` and `looked_at`."""

    def __init__(self, tables: Mapping[Switch, Tables], names: Names) -> None:
        self._mirror, self._names = tables, names
        self.branches: list[Branch] = []
        # The trace holds for as long as no rule changes that overlaps one of these.
        self.looked_at: dict[tuple[Switch, Header], None] = {}
        self._lookups = 0

    def from_rule(self, rule: Rule, header: Header) -> None:
        """Follow the packets that a rule takes."""
        switch, excluded = rule.switch, set()
        self.looked_at[switch, header] = None
        for other in self._mirror[switch].overlapping(header, rule.table):
            if other.priority > rule.priority and other.only_counts == rule.only_counts:
                if other.header.covers(header):
                    return
                excluded.add(other.header.without(header.mask))
        in_port = header.exact(match.IN_PORT)
        if in_port is None or in_port > wire.PORT_MAX or in_port in switch.ports:
            self._run(_At(switch, header, excluded=_lasting(excluded)), rule)

    def from_table(self, switch: Switch, header: Header) -> None:
        self._arrive(_At(switch, header))

    def from_actions(self, switch: Switch, header: Header, actions: Sequence[Action]) -> None:
        self._act(_At(switch, header), actions)

    def _arrive(self, at: _At) -> None:
        """Packets meet the counting rules first, if the switch has them."""
        table = self._mirror[at.switch].counting_table
        self._look_up(at, table or 0, table is not None)

    def _look_up(self, at: _At, table: int, counting: bool = False) -> None:
        self._lookups += 1
        if self._lookups > MAX_LOOKUPS or len(at.steps) > MAX_DEPTH:
            self._end(at, Fate.UNTRACED)
            return
        tables, header = self._mirror[at.switch], at.header
        taken: set[Header] = set()
        self.looked_at[at.switch, header] = None
        for rule in sorted(tables.overlapping(header, table), key=lambda each: -each.priority):
            if rule.only_counts != counting:
                continue
            further = rule.header.without(header.mask)
            if not further.mask:
                self._run(at._replace(excluded=at.excluded | _lasting(taken)), rule)
                return
            if further not in at.excluded and not self._names.contradict(header, rule.header):
                taken.add(further)
                self._run(at._replace(header=header.updated(further)), rule)
        missed = at._replace(steps=(*at.steps, Step(at.switch, at.link, None)))
        self._end(missed, Fate.DROPPED if tables.complete else Fate.UNTRACED)

    def _run(self, at: _At, rule: Rule) -> None:
        if any(step.rule is rule for step in at.steps):
            self._end(at, Fate.DROPPED)  # They go round in a circle.
            return
        instructions = rule.instructions
        at = at._replace(
            header=at.header.without(_FOREIGN),
            steps=(*at.steps, Step(at.switch, at.link, rule)),
            action_set=(() if instructions.clears else at.action_set) + instructions.written,
        )
        if rule.cookie in (nicira.PAIR_COOKIE, nicira.MISS_COOKIE):
            self._look_up(at, 0)
            return
        ended = len(self.branches)
        after = self._act(at, instructions.applied)
        if after is None:
            return
        if instructions.goto is not None and instructions.goto > rule.table:
            header = after.header.setting(headers.METADATA, *instructions.metadata)
            self._look_up(after._replace(header=header), instructions.goto)
            return
        if after.action_set:
            self._act(after, _in_order(after.action_set))
        if len(self.branches) == ended:
            self._end(after, Fate.DROPPED)

    def _act(self, at: _At, actions: Sequence[Action]) -> _At | None:
        """Return the packets as the actions leave them, or None if that cannot be told."""
        for action in actions:
            if action.kind is ActionKind.OUTPUT:
                self._output(at, action.target)
            elif action.kind is ActionKind.GROUP:
                self._end(at, Fate.GROUP)
            elif action.kind is ActionKind.UNKNOWN:
                self._end(at, Fate.REWRITE)
                return None
            else:
                at = at._replace(header=_rewritten(at.header, action))
        return at

    def _output(self, at: _At, number: int) -> None:
        in_port = at.header.exact(match.IN_PORT)
        if number == wire.PORT_IN and in_port is not None:
            number = in_port
        elif number == in_port:
            self._end(at, Fate.DROPPED)
            return
        port = at.switch.ports.get(number)
        if port is not None and port.link is not None:
            far = port.link.dst
            header = at.header.without(LOCAL).setting(match.IN_PORT, far.number)
            header = header.setting(headers.METADATA, 0)
            self._arrive(_At(far.switch, header, port.link, at.steps, (), at.excluded))
        elif port is not None:
            self.branches.append(Branch(at.steps, Fate.EXIT, at.header, port))
        elif number == wire.PORT_CONTROLLER:
            self._end(at, Fate.CONTROLLER)
        elif number == wire.PORT_TABLE and not at.steps:
            self._arrive(at)
        elif number <= wire.PORT_MAX or number == wire.PORT_LOCAL:
            self._end(at, Fate.DROPPED)
        else:
            self._end(at, Fate.UNTRACED if number == wire.PORT_IN else Fate.FLOOD)

    def _end(self, at: _At, fate: Fate) -> None:
        self.branches.append(Branch(at.steps, fate, at.header))


def _lasting(conditions: set[Header]) -> frozenset[Header]:
    """Keep the conditions that mean the same at the next switch."""
    return frozenset(each for each in conditions if not each.mask & LOCAL)


def _in_order(action_set: Sequence[Action]) -> list[Action]:
    """A set holds the latest action of each kind, and a group in it overrides an output."""
    latest = {(action.kind, action.field[:3]): action for action in action_set}
    if (ActionKind.GROUP, b"") in latest:
        latest.pop((ActionKind.OUTPUT, b""), None)
    return sorted(latest.values())


def _rewritten(header: Header, action: Action) -> Header:
    if action.kind is ActionKind.POP_VLAN:
        return header.without(VLAN).setting(VLAN_VID, 0)
    if action.kind is ActionKind.PUSH_VLAN:
        return header.setting(VLAN_VID, VLAN_PRESENT, VLAN_PRESENT)
    field = headers.parse(action.field).without(_FOREIGN)
    if field.exact(VLAN_VID) is not None:
        field = field.setting(VLAN_VID, VLAN_PRESENT, VLAN_PRESENT)
    return header.updated(field)
