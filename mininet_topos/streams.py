"""What hosts send: single streams, and seeded mixes that suit a network."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx

from ryu_flowsampler.base.errors import InputError

MAX_RATE = 100_000


@dataclass(eq=False)
class Stream:
    """UDP from the host `src` to the host `dst`. `rate` may be changed while it runs."""

    src: str
    dst: str
    rate: float = 20  # packets a second, on average; 0 pauses it
    size: int = 200  # bytes in each Ethernet frame
    ipv6: bool = False
    burst: int = 1  # packets sent together
    poisson: bool = False  # random gaps, in place of even ones
    count: int | None = None  # it ends after this many packets
    port: int = 0  # the receiver's port, and the sender's; 0 takes free ones
    dst_address: str | None = None  # for an address other than the receiver's usual one
    group: str | None = None  # an IPv4 or IPv6 group, or a broadcast address, that `dst` listens to
    listeners: tuple[str, ...] = ()  # further hosts that listen to the group
    # Each packet's seconds from the start and its size, in order, in place of a rate and a size.
    schedule: Sequence[tuple[float, int]] | None = None

    def __post_init__(self) -> None:
        for name, least, most in (
            ("rate", 0, MAX_RATE),
            ("size", 64, 1514),
            ("burst", 1, 1000),
            ("port", 0, 65535),
        ):
            value = getattr(self, name)
            if not least <= value <= most:
                raise InputError(f"a stream's {name} must be from {least} to {most}, not {value}")


def telemetry(src: str, dst: str, rate: float = 2, ipv6: bool = False) -> Stream:
    """Small, regular reports."""
    return Stream(src, dst, rate, size=110, ipv6=ipv6)


def bursts(src: str, dst: str, rate: float = 5) -> Stream:
    """Silence, and then ten packets at once, as from a device that uploads its log."""
    return Stream(src, dst, rate, size=600, burst=10, poisson=True)


def camera(src: str, dst: str, rate: float = 30) -> Stream:
    """Video frames of three large packets each."""
    return Stream(src, dst, rate, size=1400, burst=3)


def device_to_device(src: str, dst: str, rate: float = 4) -> Stream:
    """Short commands at random times."""
    return Stream(src, dst, rate, size=80, poisson=True)


def iot_mix(graph: nx.Graph, seed: int = 0) -> list[Stream]:
    """Telemetry on each demand, a third of it over IPv6; a camera; bursts; two device pairs.

    Large networks get slower telemetry, and of over 60 demands only the 60 greatest, so that
    Open vSwitch keeps up in user space.
    """
    rng = random.Random(seed)
    demands = _demands(graph, seed)
    pairs = [(f"h{a}", f"h{b}") for a, b in sorted(demands, key=lambda d: -demands[d])[:60]]
    rate = min(5, 60 / len(pairs))
    streams = [
        telemetry(*pair, rate * rng.uniform(0.5, 1.5), ipv6=rank % 3 == 2)
        for rank, pair in enumerate(pairs)
    ]
    streams += [kind(*pair) for kind, pair in zip((camera, bursts), rng.sample(pairs * 2, 2))]
    devices = [n for n in graph if n not in graph.graph.get("gateways", ())]
    if len(devices) > 1:
        for a, b in (rng.sample(devices, 2), rng.sample(devices, 2)):
            streams.append(device_to_device(f"h{a}", f"h{b}"))
    return streams


def sensor_reports(graph: nx.Graph, rate: float = 0.5) -> list[Stream]:
    """Telemetry alone, on each demand, as in a network that is meant to last on batteries."""
    return [telemetry(f"h{a}", f"h{b}", rate) for a, b in _demands(graph, 0)]


def from_demands(graph: nx.Graph, total_rate: float, size: int = 200) -> list[Stream]:
    """A steady stream for each demand, with `total_rate` packets a second shared by weight."""
    demands = _demands(graph, 0)
    scale = total_rate / math.fsum(demands.values())
    return [Stream(f"h{a}", f"h{b}", weight * scale, size) for (a, b), weight in demands.items()]


def _demands(graph: nx.Graph, seed: int) -> dict[tuple[int, int], float]:
    """The graph's own demands, or else one from each switch to another."""
    rng = random.Random(seed)
    return graph.graph.get("demands") or {
        (n, rng.choice([other for other in graph if other != n])): 1.0 for n in graph
    }
