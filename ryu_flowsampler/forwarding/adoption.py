"""Our rules that an earlier run left on the switches, until they can be joined into flows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ryu_flowsampler.forwarding.rules import FLOW_PRIORITY, GENERATIONS, Route
from ryu_flowsampler.network import packets
from ryu_flowsampler.network.links import Link
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.openflow import match, messages, wire
from ryu_flowsampler.openflow.messages import Rule

# Switches back off for up to 8 s between attempts to connect, and links must be found after that.
PATIENCE_SECONDS = 30.0
RETRY_SECONDS = 0.25
# Orphans looked at in one tick, so that a large network's restart holds up no epoch.
BATCH = 2000


class _Found(NamedTuple):
    rule: Rule
    time: float
    output: int | None


@dataclass
class _Orphan:
    since: float
    key: bytes
    generation: int
    rules: dict[Switch, _Found] = field(default_factory=dict)
    ingress: tuple[Switch, int] | None = None


class Adoption:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._orphans: dict[int, _Orphan] = {}
        self._newest: dict[bytes, _Orphan] = {}
        self._queue: list[int] = []
        self._due = 0.0

    def generation(self, key: bytes) -> int:
        return self._newest[key].generation if key in self._newest else -1

    def broken(self, key: bytes) -> None:
        """Stop waiting for a flow whose packets have reached a switch that has no rule for it."""
        if key in self._newest:
            self._newest[key].since = -math.inf

    def add(self, switch: Switch, rule: Rule, now: float) -> None:
        try:
            fields = match.decode(rule.fields)
            output = messages.sole_output(rule.instructions)
        except wire.Malformed:
            fields, output = {}, None
        orphan = self._orphans.get(rule.cookie)
        if orphan is None:
            packet = packets.from_fields(fields)
            if packet is None or len(self._orphans) >= self._limit:
                switch.send(wire.delete_rules(rule.cookie))
                return
            key = packets.flow_fields(packet, match.IP_PROTO in fields)
            generation = (rule.priority - FLOW_PRIORITY) // 2 % GENERATIONS
            orphan = self._orphans[rule.cookie] = _Orphan(now, key, generation)
            if generation > self.generation(key):
                self._newest[key] = orphan
        orphan.rules[switch] = _Found(rule._replace(fields=b"", instructions=b""), now, output)
        if match.IN_PORT in fields:
            orphan.ingress = switch, int.from_bytes(fields[match.IN_PORT][0], "big")

    def removed(self, switch: Switch, cookie: int) -> None:
        if cookie in self._orphans:
            self._orphans[cookie].rules.pop(switch, None)

    def whole_flows(self, now: float) -> Iterator[tuple[Route, list[tuple[Rule, float]]]]:
        """Yield the flows whose rules now lead from end to end, each with its rules as seen."""
        if not self._queue and now >= self._due:
            self._queue, self._due = list(self._orphans), now + RETRY_SECONDS
        for _ in range(min(BATCH, len(self._queue))):
            cookie = self._queue.pop()
            orphan = self._orphans[cookie]
            route = _follow(orphan)
            if route is None and now - orphan.since < PATIENCE_SECONDS:
                continue
            del self._orphans[cookie]
            if self._newest.get(orphan.key) is orphan:
                del self._newest[orphan.key]
            path = [port.switch for port in route.outputs()] if route else []
            for switch in orphan.rules.keys() - path:
                switch.send(wire.delete_rules(cookie))
            if route is not None:
                seen = [orphan.rules[switch][:2] for switch in path]
                route.cookie, route.generation = cookie, orphan.generation
                yield route, seen


def _follow(orphan: _Orphan) -> Route | None:
    if orphan.ingress is None:
        return None
    switch, number = orphan.ingress
    ingress = switch.ports.get(number)
    links: list[Link] = []
    while ingress and not ingress.link and len(links) < len(orphan.rules):
        found = orphan.rules.get(switch)
        port = switch.ports.get(found.output) if found and found.output is not None else None
        if found is None or port is None:
            break
        if found.rule.priority % 2:
            fields = match.decode(orphan.key)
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
