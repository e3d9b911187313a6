"""Multipart requests that are sent one at a time, and the joining of their replies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

from ryu_flowsampler.model.switches import Switch
from ryu_flowsampler.openflow import messages, wire

TIMEOUT_SECONDS = 10.0
MAX_REPLY_BYTES = 128 << 20

# Called once, with the reply's joined body or with None if there will be none, and the time.
OnReply = Callable[["bytes | None", float], None]


@dataclass
class _Pending:
    """A request, and the parts of its reply that have come."""

    switch: Switch
    kind: int
    on_reply: OnReply
    deadline: float
    body: bytearray = field(default_factory=bytearray)


class Requests:
    """Sends multipart requests, and calls back with each whole reply."""

    def __init__(self) -> None:
        self._pending: dict[int, _Pending] = {}
        self._serial = 0

    @property
    def pending(self) -> int:
        return len(self._pending)

    def send(self, switch: Switch, query: bytes, on_reply: OnReply, now: float) -> None:
        self._serial = (self._serial + 1) & wire.SERIAL_MASK
        xid = wire.TAG_REQUEST << 24 | self._serial
        kind = int.from_bytes(query[:2], "big")
        self._pending[xid] = _Pending(switch, kind, on_reply, now + TIMEOUT_SECONDS)
        switch.send(wire.message(wire.MULTIPART_REQUEST, xid, query))

    def receive(self, switch: Switch, xid: int, reply: bytes | None, now: float) -> bool:
        """Take one part of a reply, or None for an error. Return whether it was awaited."""
        request = self._pending.get(xid)
        if request is None or request.switch is not switch:
            return False
        if reply is not None:
            kind, more, body = messages.multipart(reply)
            if kind != request.kind:
                raise wire.Malformed("a request was answered with other statistics")
            request.body += body
            request.deadline = now + TIMEOUT_SECONDS
            if len(request.body) <= MAX_REPLY_BYTES:
                if not more:
                    self._pending.pop(xid).on_reply(bytes(request.body), now)
                return True
        self._pending.pop(xid).on_reply(None, now)
        return True

    def drop(self, switch: Switch) -> None:
        """Forget the requests on a connection that has closed, without calling back."""
        self._pending = {
            xid: each for xid, each in self._pending.items() if each.switch is not switch
        }

    def expire(self, now: float) -> None:
        for xid in [xid for xid, request in self._pending.items() if request.deadline < now]:
            self._pending.pop(xid).on_reply(None, now)
