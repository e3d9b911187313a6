"""Other apps' flow-mods, port-mods and packet-outs, decoded with their instructions and actions.

Every function raises Malformed and nothing else.
"""

from __future__ import annotations

import struct
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from ryu_flowsampler.openflow import match, nicira, wire
from ryu_flowsampler.openflow.messages import items, unpack
from ryu_flowsampler.openflow.wire import Malformed

_FLOW_MOD = struct.Struct("!8xQQBBHHH4xIIH2x")
_PACKET_OUT = struct.Struct("!12xIH6x")
_PORT_MOD = struct.Struct("!8xI12xII")
_OUTPUT = struct.Struct("!4xIH")
_WORD = struct.Struct("!4xI")
_TABLE = struct.Struct("!4xB")
_METADATA = struct.Struct("!8xQQ")
_GOTO, _WRITE_METADATA, _WRITE, _APPLY, _CLEAR, _METER = range(1, 7)
_PUSH_VLAN, _POP_VLAN, _GROUP, _SET_FIELD = 17, 18, 22, 25
# These actions change a time to live or a queue, which no match can see.
_INVISIBLE = (11, 12, 15, 16, 21, 23, 24)


class ActionKind(IntEnum):
    """What an action does, in the order in which an action set is carried out."""

    POP_VLAN = 0
    PUSH_VLAN = 1
    SET_FIELD = 2
    # Open vSwitch's `ct`, without and with `nat`, and its `resubmit`.
    TRACK = 3
    TRANSLATE = 4
    RESUBMIT = 5
    # Any other action may change a packet or send it on, as MPLS, PBB and vendors' actions do.
    UNKNOWN = 6
    GROUP = 7
    OUTPUT = 8


TRACKING = ActionKind.TRACK, ActionKind.TRANSLATE
VENDORS = (*TRACKING, ActionKind.RESUBMIT, ActionKind.UNKNOWN)


class Action(NamedTuple):
    """One action of a rule or a packet-out."""

    kind: ActionKind
    # The port, the group or the table, and how much of a packet goes to the controller.
    target: int = 0
    length: int = 0
    field: bytes = b""


class Instructions(NamedTuple):
    """A rule's instructions."""

    applied: tuple[Action, ...] = ()
    clears: bool = False
    written: tuple[Action, ...] = ()
    # A value and its mask.
    metadata: tuple[int, int] = (0, 0)
    goto: int | None = None

    def targets(self, *kinds: ActionKind) -> list[int]:
        return [each.target for each in self.applied + self.written if each.kind in kinds]


class FlowMod(NamedTuple):
    """A flow-mod message."""

    cookie: int
    cookie_mask: int
    table: int
    command: int
    idle_timeout: int
    hard_timeout: int
    priority: int
    out_port: int
    out_group: int
    flags: int
    fields: bytes
    instructions: Instructions

    @property
    def ends_counting(self) -> bool:
        """Whether the rules that it affects lose their counts."""
        return self.command >= wire.DELETE or bool(self.flags & wire.RESET_COUNTS)


class PacketOut(NamedTuple):
    """A packet-out message. The frame is empty if the switch holds it in a buffer."""

    in_port: int
    actions: tuple[Action, ...]
    frame: bytes


def flow_mod(data: bytes) -> FlowMod:
    head = unpack(_FLOW_MOD, data)
    fields, end = match.cut(data, _FLOW_MOD.size)
    found = FlowMod._make((*head, fields, parse_instructions(data[end:])))
    if found.command > wire.DELETE_STRICT:
        raise Malformed("a flow-mod has an unknown command")
    return found


def packet_out(data: bytes) -> PacketOut:
    in_port, length = unpack(_PACKET_OUT, data)
    end = _PACKET_OUT.size + length
    if end > len(data):
        raise Malformed("a packet-out's actions run past its end")
    return PacketOut(in_port, _actions(data[_PACKET_OUT.size : end]), data[end:])


def port_mod(data: bytes) -> tuple[int, int, int]:
    """Return the port's number, the blocking bits that are changed, and those of them now set."""
    number, config, mask = unpack(_PORT_MOD, data)
    return number, mask & wire.BLOCKING_CONFIG, config & mask & wire.BLOCKING_CONFIG


# Most rules do one of a few things, and so can share one decoded form.
@lru_cache(maxsize=4096)
def parse_instructions(instructions: bytes) -> Instructions:
    found = Instructions()
    for kind, body in items(instructions):
        if kind == _GOTO:
            found = found._replace(goto=unpack(_TABLE, body)[0])
        elif kind == _WRITE_METADATA:
            value, mask = unpack(_METADATA, body)
            found = found._replace(metadata=(value, mask))
        elif kind == _WRITE:
            found = found._replace(written=_actions(body[8:]))
        elif kind == _APPLY:
            found = found._replace(applied=found.applied + _actions(body[8:]))
        elif kind == _CLEAR:
            found = found._replace(clears=True)
        elif kind != _METER:
            found = found._replace(applied=(Action(ActionKind.UNKNOWN), *found.applied))
    return found


def _actions(data: bytes) -> tuple[Action, ...]:
    return tuple(_action(kind, body) for kind, body in items(data) if kind not in _INVISIBLE)


def _action(kind: int, body: bytes) -> Action:
    if kind == wire.OUTPUT:
        return Action(ActionKind.OUTPUT, *unpack(_OUTPUT, body))
    if body == nicira.AS_TABLE_MISS:
        return Action(ActionKind.OUTPUT, wire.PORT_CONTROLLER, 0xFFFF)
    if tracking := nicira.tracking(body):
        table, translates = tracking
        return Action(ActionKind.TRANSLATE if translates else ActionKind.TRACK, table)
    if (again := nicira.resubmitting(body)) is not None:
        return Action(ActionKind.RESUBMIT, again)
    if kind == _GROUP:
        return Action(ActionKind.GROUP, *unpack(_WORD, body))
    if kind == _SET_FIELD:
        end = 8 + (unpack(_WORD, body)[0] & 0xFF)
        if end > len(body):
            raise Malformed("a field runs past the action that sets it")
        return Action(ActionKind.SET_FIELD, field=body[4:end])
    return Action(
        {_PUSH_VLAN: ActionKind.PUSH_VLAN, _POP_VLAN: ActionKind.POP_VLAN}.get(
            kind, ActionKind.UNKNOWN
        )
    )
