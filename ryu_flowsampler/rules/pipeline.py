"""The pipeline trace, which follows a set of packets through the tables and over the links.

Where a rule takes only some of the packets, or sends copies, the trace branches. It stops where
the rules do not say what happens next.

No rule says which state or addresses connection tracking gives a packet, but the next counting
rule that the packet meets does. So the trace hands such packets over to that rule's own trace.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import NamedTuple

from ryu_flowsampler.model.switches import Link, Port, Switch
from ryu_flowsampler.openflow import headers, match, nicira, wire
from ryu_flowsampler.openflow.flow_mods import TRACKING, VENDORS, Action, ActionKind
from ryu_flowsampler.openflow.headers import LOCAL, VLAN, VLAN_PRESENT, VLAN_VID, Header
from ryu_flowsampler.rules.names import Names
from ryu_flowsampler.rules.tables import Rule, Tables

MAX_LOOKUPS, MAX_DEPTH = 4000, 128
_FOREIGN, _CT_STATE = headers.bits(headers.FOREIGN), headers.bits(nicira.CT_STATE)


class Fate(Enum):
    """What becomes of the packets at the end of a branch."""

    # They leave by a port that is no known link.
    EXIT = "exit"
    # No rule delivers them.
    DROPPED = "dropped"
    CONTROLLER = "controller"
    # A counting rule beyond connection tracking has them.
    HANDED_OVER = "handed over"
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
        return self.fate not in (Fate.DROPPED, Fate.CONTROLLER, Fate.HANDED_OVER)


class _At(NamedTuple):
    """Some packets, somewhere in a switch."""

    switch: Switch
    header: Header
    link: Link | None = None
    steps: tuple[Step, ...] = ()
    action_set: tuple[Action, ...] = ()
    # The further conditions of earlier rules that took some of the packets away.
    excluded: frozenset[Header] = frozenset()
    # Connection tracking may have changed their addresses.
    translated: bool = False


class PipelineTrace:
    """One pipeline trace. Call a `from_` method, and then read `branches` and `looked_at`."""

    def __init__(self, tables: Mapping[Switch, Tables], names: Names) -> None:
        self._mirror, self._names = tables, names
        self.branches: list[Branch] = []
        # The trace holds for as long as no rule changes that overlaps one of these.
        self.looked_at: dict[tuple[Switch, Header], None] = {}
        self._lookups, self._hands_over = 0, True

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
            start = _At(switch, header, excluded=_lasting(excluded))
            self._run(start, rule)
            # One counter cannot be split. If it must count some of its packets, it counts them all.
            fates = {each.fate for each in self.branches}
            if Fate.HANDED_OVER in fates and any(each.goes_on for each in self.branches):
                self.branches, self._hands_over = [], False
                self._run(start, rule)

    def from_table(self, switch: Switch, header: Header) -> None:
        self._arrive(_At(switch, header))

    def from_actions(self, switch: Switch, header: Header, actions: Sequence[Action]) -> None:
        self._act(_At(switch, header), actions)

    def _arrive(self, at: _At) -> None:
        """Packets meet the counting rules first, if the switch has them."""
        table = self._mirror[at.switch].counting_table
        if table is None:
            self._look_up(at, 0)
        elif at.translated and self._hands_over:
            self._hand_over(at)
        else:
            self._look_up(at._replace(header=at.header.setting(nicira.CT_STATE, 0)), table, True)

    def _hand_over(self, at: _At) -> None:
        self.looked_at[at.switch, at.header] = None
        self._end(at, Fate.HANDED_OVER)

    def _track(self, at: _At, action: Action) -> _At:
        """Follow the packets that `ct` returns to a table, and return those that carry on."""
        if action.kind is ActionKind.TRANSLATE:
            at = at._replace(header=at.header.without(headers.TRANSLATED), translated=True)
        tables, tracked = self._mirror[at.switch], nicira.TRACKED
        header = at.header.without(_CT_STATE).setting(nicira.CT_STATE, tracked, tracked)
        back = at._replace(header=header)
        if tables.counts_returns(action.target):
            if self._hands_over:
                self._hand_over(back)
            else:
                back = back._replace(header=header.setting(headers.RETURNED_TO, action.target))
                self._look_up(back, tables.counting_table or 0, True)
        elif action.target != nicira.NO_TABLE:
            self._look_up(back, action.target)
        return at._replace(header=at.header.setting(nicira.CT_STATE, 0))

    def _look_up(self, at: _At, table: int, counting: bool = False) -> None:
        self._lookups += 1
        if self._lookups > MAX_LOOKUPS or len(at.steps) > MAX_DEPTH:
            self._end(at, Fate.UNTRACED)
            return
        tables, header = self._mirror[at.switch], at.header
        taken: set[Header] = set()
        self.looked_at[at.switch, header] = None
        for rule in sorted(tables.overlapping(header, table), key=lambda each: -each.priority):
            if rule.only_counts != counting or rule.cookie == nicira.MARK_COOKIE:
                continue
            if rule.cookie == nicira.PAIR_COOKIE and _returned_to(rule) != _returned_to(at):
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
            back = _returned_to(at)
            header = at.header.setting(nicira.CT_STATE, 0) if back is None else at.header
            self._look_up(at._replace(header=header), back or 0)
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
            elif action.kind in TRACKING and self._mirror[at.switch].counting_table is not None:
                at = self._track(at, action)
            elif action.kind in VENDORS:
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
            self._arrive(
                _At(far.switch, header, port.link, at.steps, (), at.excluded, at.translated)
            )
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


def _returned_to(packets: Rule | _At) -> int | None:
    return packets.header.exact(headers.RETURNED_TO)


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
