"""Multipart requests that are asked one at a time, and the joining of their replies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.openflow import messages, wire

PATIENCE_SECONDS = 10.0
MAX_REPLY_BYTES = 128 << 20

# Called once, with the reply's joined body or with None if there will be none, and the time.
Answer = Callable[["bytes | None", float], None]


@dataclass
class _Open:
    switch: Switch
    kind: int
    answer: Answer
    deadline: float
    body: bytearray = field(default_factory=bytearray)


class Questions:
    def __init__(self) -> None:
        self._open: dict[int, _Open] = {}
        self._serial = 0

    def ask(self, switch: Switch, query: bytes, answer: Answer, now: float) -> None:
        self._serial = (self._serial + 1) & wire.SERIAL_MASK
        xid = wire.TAG_QUESTION << 24 | self._serial
        kind = int.from_bytes(query[:2], "big")
        self._open[xid] = _Open(switch, kind, answer, now + PATIENCE_SECONDS)
        switch.send(wire.message(wire.MULTIPART_REQUEST, xid, query))

    def hear(self, switch: Switch, xid: int, reply: bytes | None, now: float) -> bool:
        """Take one part of a reply, or None for an error. Return whether it was awaited."""
        question = self._open.get(xid)
        if question is None or question.switch is not switch:
            return False
        if reply is not None:
            kind, more, body = messages.multipart(reply)
            if kind != question.kind:
                raise wire.Malformed("a request was answered with other statistics")
            question.body += body
            question.deadline = now + PATIENCE_SECONDS
            if len(question.body) <= MAX_REPLY_BYTES:
                if not more:
                    self._open.pop(xid).answer(bytes(question.body), now)
                return True
        self._open.pop(xid).answer(None, now)
        return True

    def drop(self, switch: Switch) -> None:
        """Forget what was asked over a connection that has closed, without calling back."""
        self._open = {xid: each for xid, each in self._open.items() if each.switch is not switch}

    def expire(self, now: float) -> None:
        for xid in [xid for xid, question in self._open.items() if question.deadline < now]:
            self._open.pop(xid).answer(None, now)
