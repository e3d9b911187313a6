"""Our rules that an earlier run left on the switches, until they can be joined into flows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ryu_flowsampler.model.switches import Link, Switch
from ryu_flowsampler.openflow import match, messages, packets, wire
from ryu_flowsampler.openflow.messages import Entry
from ryu_flowsampler.sources.forward.route import FLOW_PRIORITY, GENERATIONS, Route

# Switches back off for up to 8 s between attempts to connect, and links must be found after that.
TIMEOUT_SECONDS = 30.0
RETRY_SECONDS = 0.25
# At most so many are looked at in one tick, so that a large network's restart holds up no epoch.
BATCH = 2000


class _Found(NamedTuple):
    """A rule that was found on a switch, when, and its output port."""

    entry: Entry
    time: float
    output: int | None


@dataclass
class _Leftover:
    """The rules of one flow that have been found so far."""

    since: float
    key: bytes
    generation: int
    rules: dict[Switch, _Found] = field(default_factory=dict)
    ingress: tuple[Switch, int] | None = None


class Adoption:
    """Joins leftover rules into flows, and deletes those that lead nowhere."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._leftovers: dict[int, _Leftover] = {}
        self._newest: dict[bytes, _Leftover] = {}
        self._queue: list[int] = []
        self._due = 0.0

    def generation(self, key: bytes) -> int:
        return self._newest[key].generation if key in self._newest else -1

    def broken(self, key: bytes) -> None:
        """Stop waiting for a flow whose packets have reached a switch that has no rule for it."""
        if key in self._newest:
            self._newest[key].since = -math.inf

    def add(self, switch: Switch, entry: Entry, now: float) -> None:
        try:
            fields = match.decode(entry.fields)
            output = messages.sole_output(entry.instructions)
        except wire.Malformed:
            fields, output = {}, None
        leftover = self._leftovers.get(entry.cookie)
        if leftover is None:
            packet = packets.from_fields(fields)
            if packet is None or len(self._leftovers) >= self._limit:
                switch.send(wire.delete_rules(entry.cookie))
                return
            key = packets.flow_fields(packet, match.IP_PROTO in fields)
            generation = (entry.priority - FLOW_PRIORITY) // 2 % GENERATIONS
            leftover = self._leftovers[entry.cookie] = _Leftover(now, key, generation)
            if generation > self.generation(key):
                self._newest[key] = leftover
        leftover.rules[switch] = _Found(entry._replace(fields=b"", instructions=b""), now, output)
        if match.IN_PORT in fields:
            leftover.ingress = switch, int.from_bytes(fields[match.IN_PORT][0], "big")

    def removed(self, switch: Switch, cookie: int) -> None:
        if cookie in self._leftovers:
            self._leftovers[cookie].rules.pop(switch, None)

    def whole_flows(self, now: float) -> Iterator[tuple[Route, list[tuple[Entry, float]]]]:
        """Yield the flows whose rules now lead from end to end, each with its rules as seen."""
        if not self._queue and now >= self._due:
            self._queue, self._due = list(self._leftovers), now + RETRY_SECONDS
        for _ in range(min(BATCH, len(self._queue))):
            cookie = self._queue.pop()
            leftover = self._leftovers[cookie]
            route = _follow(leftover)
            if route is None and now - leftover.since < TIMEOUT_SECONDS:
                continue
            del self._leftovers[cookie]
            if self._newest.get(leftover.key) is leftover:
                del self._newest[leftover.key]
            path = [port.switch for port in route.outputs()] if route else []
            for switch in leftover.rules.keys() - path:
                switch.send(wire.delete_rules(cookie))
            if route is not None:
                seen = [leftover.rules[switch][:2] for switch in path]
                route.cookie, route.generation = cookie, leftover.generation
                yield route, seen


def _follow(leftover: _Leftover) -> Route | None:
    if leftover.ingress is None:
        return None
    switch, number = leftover.ingress
    ingress = switch.ports.get(number)
    links: list[Link] = []
    while ingress and not ingress.link and len(links) < len(leftover.rules):
        found = leftover.rules.get(switch)
        port = switch.ports.get(found.output) if found and found.output is not None else None
        if found is None or port is None:
            break
        if found.entry.priority % 2:
            fields = match.decode(leftover.key)
            packet = packets.from_fields(fields)
            assert packet is not None, "the key was made from a packet"
            return (
                None if port.link else Route(packet, match.IP_PROTO in fields, ingress, port, links)
            )
        if port.link is None:
            break
        links.append(port.link)
        switch = port.link.dst.switch
    return None
