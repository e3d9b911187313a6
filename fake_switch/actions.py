"""A rule's instructions and actions, parsed."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

OUTPUT, PUSH_VLAN, POP_VLAN, GROUP, SET_FIELD = 0, 17, 18, 22, 25
_GOTO, _WRITE_METADATA, _WRITE, _APPLY = 1, 2, 3, 4


class Action(NamedTuple):
    kind: int
    # The port, the group or the field.
    target: int
    # The field's value, the tag's type, or how much of a frame goes to the controller.
    value: bytes


class Instructions(NamedTuple):
    written_back: bytes
    applied: tuple[Action, ...] = ()
    written: tuple[Action, ...] = ()
    metadata: int | None = None
    goto: int | None = None

    def outputs(self) -> list[int]:
        return [each.target for each in self.applied + self.written if each.kind == OUTPUT]


@lru_cache(maxsize=4096)
def parse_instructions(data: bytes) -> Instructions:
    found = Instructions(data)
    for kind, body in _items(data):
        if kind == _GOTO:
            found = found._replace(goto=body[4])
        elif kind == _WRITE_METADATA:
            found = found._replace(metadata=int.from_bytes(body[8:16], "big"))
        elif kind == _WRITE:
            found = found._replace(written=parse_actions(body[8:]))
        elif kind == _APPLY:
            found = found._replace(applied=parse_actions(body[8:]))
        else:
            raise NotImplementedError(f"an instruction of type {kind}")
    return found


@lru_cache(maxsize=4096)
def parse_actions(data: bytes) -> tuple[Action, ...]:
    return tuple(_action(kind, body) for kind, body in _items(data))


def _action(kind: int, body: bytes) -> Action:
    if kind == SET_FIELD:
        return Action(kind, body[6] >> 1, body[8 : 8 + body[7]])
    if kind == PUSH_VLAN:
        return Action(kind, 0, body[4:6])
    return Action(kind, int.from_bytes(body[4:8], "big"), body[8:10])


def _items(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        kind, length = struct.unpack_from("!HH", data, at)
        yield kind, data[at : at + length]
        at += length
