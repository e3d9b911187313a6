"""The rules that forward mode installs.

A flow has one rule on each switch of its path. Only the first matches an input port, so a source
that moves is noticed, while the last rule, whose count is the total, is untouched by a change of
path. A priority says two things that a restarted controller needs: an odd one marks the last rule,
and the rest is the flow's generation, by which a flow that starts again outranks the rules that it
left behind. So a rule's match and priority name its flow, and its cookie is free for reading.
"""

from __future__ import annotations

from collections.abc import Sequence

from ryu_flowsampler.model.flows import NO_LINK, Counts, Ends, Flow
from ryu_flowsampler.model.switches import Link, Port, Switch
from ryu_flowsampler.openflow import match, packets, probes, wire
from ryu_flowsampler.openflow.messages import Entry
from ryu_flowsampler.openflow.packets import Packet

# At priority 0, our table-miss rule would replace another app's.
MISS_PRIORITY = 1
FLOW_PRIORITY, GENERATIONS = 1000, 1000
CONTROL_PRIORITY = 0xFFFE


def _to_controller(priority: int, fields: bytes) -> bytes:
    return wire.add_rule(wire.OUR_COOKIE, priority, fields, wire.PORT_CONTROLLER)


def _discovery_match(kind: int) -> bytes:
    return match.encode(
        match.field(match.ETH_TYPE, packets.IPV6.to_bytes(2, "big"))
        + match.field(match.IP_PROTO, bytes([packets.ICMPV6]))
        + match.field(match.ICMPV6_TYPE, bytes([kind]))
    )


# Neighbour discovery is kept out of flows' rules, so that the matrix treats it as it does ARP.
STANDING_RULES = (
    wire.add_rule(
        wire.MISS_COOKIE,
        MISS_PRIORITY,
        wire.EMPTY_MATCH,
        wire.PORT_CONTROLLER,
        0,
        wire.RESET_COUNTS,
    )
    + _to_controller(CONTROL_PRIORITY, probes.MATCH)
    + _to_controller(CONTROL_PRIORITY, _discovery_match(packets.SOLICITATION))
    + _to_controller(CONTROL_PRIORITY, _discovery_match(packets.ADVERTISEMENT))
)


def ends_of(packet: Packet, ingress: Port, egress: Port) -> Ends:
    src, dst = packets.address_text(packet.src), packets.address_text(packet.dst)
    return Ends(src, dst, ingress.edge, egress.edge)


def identify(entry: Entry) -> tuple[bytes, int]:
    """Return the key and the generation of the flow that one of our rules belongs to."""
    return match.without_in_port(entry.fields), (entry.priority - FLOW_PRIORITY) // 2 % GENERATIONS


def is_flow_rule(entry: Entry) -> bool:
    return entry.cookie & wire.FLOW_COOKIE_MASK == wire.FLOW_COOKIE


def rule_match(key: bytes, in_port: int | None) -> bytes:
    first = b"" if in_port is None else match.field(match.IN_PORT, in_port.to_bytes(4, "big"))
    return match.encode(first + key)


class Route(Flow):
    """A flow that we forward."""

    __slots__ = (
        "changed_at", "egress", "frozen", "generation", "ingress", "installed_at", "key", "links",
    )  # fmt: skip

    def __init__(
        self, packet: Packet, five_tuple: bool, ingress: Port, egress: Port, links: Sequence[Link]
    ) -> None:
        transport: tuple[int, int | None, int | None] | None = None
        if five_tuple and packet.protocol in match.PORT_FIELDS:
            transport = (packet.protocol, *divmod(int.from_bytes(packet.ports, "big"), 1 << 16))
        elif five_tuple:
            transport = packet.protocol, None, None
        super().__init__(ends_of(packet, ingress, egress), transport)
        self.key = packets.flow_fields(packet, five_tuple)
        self.ingress, self.egress, self.links = ingress, egress, tuple(links)
        self.generation = 0
        # When rules were last added for a path, and when for any reason.
        self.installed_at = self.changed_at = 0.0
        # While its last switch is disconnected, this is what it had delivered until then.
        self.frozen: Counts | None = None

    @property
    def macs(self) -> tuple[bytes, bytes]:
        """Its destination's and its source's, which are the key's first two fields."""
        return self.key[4:10], self.key[14:20]

    def outputs(self) -> list[Port]:
        return [*(link.src for link in self.links), self.egress]

    def link_rows(self) -> list[int]:
        return [*(link.index for link in self.links), NO_LINK]

    def rule(self, switch: Switch) -> tuple[int, bytes]:
        """Return the priority and the match of its rule on a switch."""
        priority = FLOW_PRIORITY + 2 * self.generation + (switch is self.egress.switch)
        in_port = self.ingress.number if switch is self.ingress.switch else None
        return priority, rule_match(self.key, in_port)
