"""Learns hosts' names, and whose each address is, from packets that reach the controller anyway."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import islice
from typing import Any

from ryu_flowsampler.base.names import HostRow, Names
from ryu_flowsampler.openflow import dhcp
from ryu_flowsampler.openflow.packets import Packet, address_text

# A packet with one of these times to live has crossed no router, so its MAC is its sender's own.
_UNROUTED = frozenset((64, 128, 255))
ADDRESSES_A_HOST = 4


class Naming:
    """Keeps `names` up to date, and within bounds. Forwarding does not depend on it."""

    def __init__(self, max_hosts: int) -> None:
        self.names, self._max_hosts = Names(), max_hosts
        # This goes up when a name may have changed.
        self.version = 0

    def set_rows(self, rows: Mapping[str, HostRow]) -> None:
        self.names.set_rows(rows)
        self.version += 1

    def hear(self, packet: Packet, frame: bytes) -> None:
        if packet.ttl in _UNROUTED and any(packet.src):
            self.bind(packet.src, packet.vlan, packet.src_mac)
        if packet.ports == dhcp.CLIENT_TO_SERVER and (name := dhcp.host_name(packet, frame)):
            self.version += _put(
                self.names.dhcp, address_text(packet.src_mac), name, self._max_hosts
            )

    def bind(self, address: bytes, vlan: int | None, mac: bytes) -> None:
        key, most = (address_text(address), vlan or 0), ADDRESSES_A_HOST * self._max_hosts
        if self.names.macs.get(key) != (text := address_text(mac)):
            self.version += _put(self.names.macs, key, text, most)

    def recall(self, earlier: Names) -> None:
        """Take what an earlier run had learned. A lease may not be renewed for days."""
        self.names.dhcp = earlier.dhcp | self.names.dhcp
        self.names.macs = earlier.macs | self.names.macs
        self.version += 1


def _put(table: dict[Any, str], key: object, value: str, most: int) -> bool:
    """Make an entry the newest, and return whether it has changed. The oldest give way."""
    changed = table.pop(key, None) != value
    table[key] = value
    if len(table) > most:
        for oldest in list(islice(table, len(table) - most + most // 10)):
            del table[oldest]
    return changed
