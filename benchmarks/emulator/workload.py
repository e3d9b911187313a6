"""The mesh and its flows, as plain arrays."""

from __future__ import annotations

import math
import socket
from dataclasses import dataclass

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.base.errors import InputError

HOSTS_PER_SWITCH = 4
# On a wide grid the ends of a flow are then six links apart on average: seven switches.
NEAREST, FARTHEST = 3, 8


@dataclass(frozen=True)
class Workload:
    """Switches and hosts are numbered from 0. Host h is on switch h // HOSTS_PER_SWITCH."""

    switches: int
    links: list[tuple[int, int]]
    src: Ints
    dst: Ints
    packets_per_second: Floats
    frame_bytes: Ints

    @property
    def hosts(self) -> int:
        return self.switches * HOSTS_PER_SWITCH

    @property
    def flows(self) -> int:
        return len(self.src)

    def pairs(self) -> list[tuple[str, str]]:
        """Return each flow's source and destination addresses."""
        names = [socket.inet_ntoa(host_address(host)) for host in range(self.hosts)]
        return [(names[src], names[dst]) for src, dst in zip(self.src.tolist(), self.dst.tolist())]


def host_address(host: int) -> bytes:
    return b"\x0a" + (host + 1).to_bytes(3, "big")


def mesh(switches: int, flows: int) -> Workload:
    """Lay the switches out in a grid, and draw distinct pairs of hosts to talk across it."""
    width = math.ceil(math.sqrt(switches))
    links = [(s, s + 1) for s in range(switches - 1) if (s + 1) % width]
    links += [(s, s + width) for s in range(switches - width)]

    row, column = np.divmod(np.arange(switches), width)
    apart = abs(row[:, None] - row) + abs(column[:, None] - column)
    first, last = np.nonzero((apart >= NEAREST) & (apart <= FARTHEST))
    possible = len(first) * HOSTS_PER_SWITCH**2
    if flows > possible:
        raise InputError(f"{switches:,} switches have room for at most {possible:,} flows")

    rng = np.random.default_rng(1)
    pair, ends = np.divmod(rng.choice(possible, flows, replace=False), HOSTS_PER_SWITCH**2)
    return Workload(
        switches=switches,
        links=links,
        src=first[pair] * HOSTS_PER_SWITCH + ends // HOSTS_PER_SWITCH,
        dst=last[pair] * HOSTS_PER_SWITCH + ends % HOSTS_PER_SWITCH,
        packets_per_second=rng.lognormal(math.log(20), 1.2, flows).clip(1, 2000),
        frame_bytes=rng.integers(64, 600, flows),
    )
