"""Frames with no one known destination.

The controller copies them straight to the edge ports. They cross no link, so no loop can carry
them round, and no spanning tree is needed.
"""

from __future__ import annotations

from collections import OrderedDict
from dataclasses import dataclass, field

from ryu_flowsampler.base.faults import FaultCounters
from ryu_flowsampler.estimate.matrix import Matrix
from ryu_flowsampler.model.network import Network
from ryu_flowsampler.model.switches import Port
from ryu_flowsampler.openflow import packets, wire
from ryu_flowsampler.openflow.packets import Packet
from ryu_flowsampler.sources.forward.route import ends_of

ECHO_SECONDS = 1.0
# Hosts repeat an unanswered ARP request or solicitation about once a second.
RETRY_SECONDS = 3.0
ASK_EVERY_SECONDS, ANSWER_SECONDS = 0.05, 2.0
# A flood counts as one more of its port's packet-ins for every so many switches.
SWITCHES_A_PACKET_IN = 20


@dataclass
class _Search:
    """The ARP requests sent to a host that has not spoken, and the traffic flooded after each."""

    asked_at: float
    rounds: list[tuple[bytes, float, list[tuple[Packet, Port, int]]]] = field(default_factory=list)


class Flooding:
    """Delivers broadcasts, and searches for hosts whose place is not known."""

    def __init__(
        self, network: Network, matrix: Matrix, faults: FaultCounters, secret: bytes
    ) -> None:
        self._network, self._matrix, self._faults = network, matrix, faults
        # Our requests come from this MAC. Its last byte tells which one a host has answered.
        self._sender = b"\x02\xf5" + secret[:3]
        self._requests = 0
        self._searches: dict[bytes, _Search] = {}
        self._sent: OrderedDict[int, tuple[float, Port]] = OrderedDict()
        self._directed: OrderedDict[tuple[bytes, bytes], tuple[float, Port]] = OrderedDict()

    def is_echo(self, port: Port, frame: bytes) -> bool:
        """Whether we sent this frame ourselves, and it came back over a link we do not know."""
        sent = self._sent.get(hash(frame))
        return (sent is not None and sent[1] is not port) or frame[6:11] == self._sender

    def broadcast(self, port: Port, packet: Packet, frame: bytes, now: float) -> None:
        # A request for a known address goes to its owner alone. If that brings no answer, the
        # address may have moved, so the sender's next try goes to all.
        owner = self._network.hosts.by_address.get(packet.sought)
        attempt = packet.src_mac, packet.sought
        if owner and owner.port is not port and attempt not in self._directed:
            self._directed[attempt] = now, port
            self._remember(port, frame, now)
            owner.port.switch.send(wire.packet_out((owner.port.number,), frame))
        else:
            self._flood(port, frame, now)

    def seek(self, port: Port, packet: Packet, frame: bytes, now: float) -> None:
        """Flood a frame for an unknown host, and make that host show where it is."""
        if packet.is_traffic:
            search = self._searches.get(packet.dst_mac)
            if search is None or now - search.asked_at >= ASK_EVERY_SECONDS:
                search = self._searches.setdefault(packet.dst_mac, _Search(now))
                self._requests += 1
                sender = self._sender + bytes([self._requests & 0xFF])
                search.asked_at = now
                search.rounds.append((sender, now, []))
                self._flood(port, packets.who_has(packet, sender), now)
            search.rounds[-1][2].append((packet, port, len(frame)))
        self._flood(port, frame, now)

    def take_answer(self, port: Port, packet: Packet, now: float) -> bool:
        """Return whether the packet is for us. If so, count what was flooded to its sender."""
        if packet.dst_mac[:5] != self._sender:
            return False
        search = self._searches.get(packet.src_mac)
        senders = [sender for sender, _, _ in search.rounds] if search else []
        if search and packet.dst_mac in senders:
            # It was there to hear this request, and so to get everything after it.
            heard = senders.index(packet.dst_mac)
            for _, _, flooded in search.rounds[heard:]:
                for each, ingress, size in flooded:
                    self._matrix.add_packet(ends_of(each, ingress, port), size, now)
            del search.rounds[heard:]
            search.asked_at = now - ASK_EVERY_SECONDS
        return True

    def tick(self, now: float) -> None:
        for recent, seconds in ((self._sent, ECHO_SECONDS), (self._directed, RETRY_SECONDS)):
            while recent and now - next(iter(recent.values()))[0] > seconds:
                recent.popitem(last=False)
        for mac, search in list(self._searches.items()):
            while search.rounds and now - search.rounds[0][1] > ANSWER_SECONDS:
                self._faults.add("unlocated_packet", now, count=len(search.rounds.pop(0)[2]))
            if not search.rounds:
                del self._searches[mac]

    def _remember(self, origin: Port, frame: bytes, now: float) -> None:
        self._sent[hash(frame)] = now, origin
        self._sent.move_to_end(hash(frame))

    def _flood(self, origin: Port, frame: bytes, now: float) -> None:
        self._remember(origin, frame, now)
        switches = self._network.switches.values()
        origin.packet_ins += len(switches) // SWITCHES_A_PACKET_IN
        for switch in switches:
            edges = [
                number
                for number, port in switch.ports.items()
                if not (
                    port.link or port is origin or (port.border and port.border == origin.border)
                )
            ]
            if edges and switch.responsive:
                switch.send(wire.packet_out(edges, frame))
