"""Asks whether a host is behind a port, by an ARP probe or a neighbour solicitation."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable

from ryu_flowsampler.model.switches import Port
from ryu_flowsampler.openflow import packets
from ryu_flowsampler.openflow.packets import Packet

# An answer is still taken after this long, besides the control channel's round trips.
LATE_SECONDS = 2.0


class Asking:
    """Each question comes from a MAC of its own, so an answer shows which one reached the host."""

    def __init__(self, secret: bytes) -> None:
        self._prefix, self._serial = b"\x02\xf6" + secret[3:5], 0
        self._open: OrderedDict[bytes, tuple[float, bytes, Callable[[float], None]]] = OrderedDict()

    def ask(
        self,
        port: Port,
        station: bytes,
        addresses: Iterable[bytes],
        then: Callable[[float], None],
        now: float,
        *,
        to_all: bool = False,
    ) -> None:
        """Call back if the station answers. `to_all` reaches it wherever a bridge thinks it is."""
        self._serial = (self._serial + 1) % 0x10000
        sender, tags = self._prefix + self._serial.to_bytes(2, "big"), packets.tag_of(station)
        self._open.pop(sender, None)
        self._open[sender] = now + LATE_SECONDS + 2 * port.switch.delay, station, then
        for address in addresses:
            kind = packets.IPV4 if len(address) == 4 else packets.IPV6
            everybody = packets.resolution_group(address)
            asked = Packet(
                sender, everybody if to_all else station[:6], kind, dst=address, tags=tags
            )
            port.switch.packet_out((port.number,), packets.who_has(asked, sender))

    def take(self, packet: Packet, now: float) -> bool:
        """Return whether a frame is an answer for us, or one of our questions come back."""
        if packet.dst_mac.startswith(self._prefix):
            question = self._open.get(packet.dst_mac)
            if question is not None and question[1] == packet.source:
                del self._open[packet.dst_mac]
                question[2](now)
            return True
        return packet.src_mac.startswith(self._prefix)

    def tick(self, now: float) -> None:
        while self._open and next(iter(self._open.values()))[0] < now:
            self._open.popitem(last=False)
