"""Turns a trace into streams between a lab's hosts."""

from __future__ import annotations

from collections import Counter, defaultdict
from pathlib import Path

import networkx as nx
import numpy as np

from mininet_topos.hosts import hosts_of
from mininet_topos.streams import Stream
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.simulation.capture import is_capture, read_capture
from ryu_flowsampler.simulation.trace import Trace, read_trace

SMALLEST, LARGEST = 64, 1514
# Open vSwitch in user space, and the lab's one sending thread, keep up with about this many.
MOST_PACKETS_A_SECOND, MOST_STREAMS = 5000, 2000


def read(path: str | Path) -> Trace:
    return read_capture(path) if is_capture(path) else read_trace(path)


def addresses(trace: Trace) -> list[str]:
    """Return the trace's hosts, those that receive most first."""
    received: Counter[str] = Counter()
    for (src, dst), size in zip(trace.pairs, np.bincount(trace.flow, trace.size).tolist()):
        received.update({src.casefold(): 0, dst.casefold(): size})
    return sorted(received, key=lambda address: (-received[address], address))


def replay(
    trace: Trace, graph: nx.Graph, duration: float, speed: float
) -> tuple[list[Stream], dict[str, str]]:
    """Return the streams, and the lab's host for each address. Gateways are given out first."""
    gateways = graph.graph.get("gateways", ())
    lab_hosts = sorted(hosts_of(graph).values(), key=lambda host: host.switch not in gateways)
    names = [host.name for host in lab_hosts]
    if len(names) < 2:
        raise InputError("a trace needs a network of two hosts or more")
    # Past the lab's hosts, addresses share them, and leave the first to the greatest receiver.
    turn = names[:1] + names[1:] * (2 * len(trace.pairs) // (len(names) - 1) + 1)
    host_of = dict(zip(addresses(trace), turn))

    count = int(np.searchsorted(trace.time / speed, duration))
    schedules = defaultdict(list)
    packets = (trace.time / speed, trace.flow, trace.size)
    for time, flow, size in zip(*(each[:count].tolist() for each in packets)):
        src, dst = (host_of[each.casefold()] for each in trace.pairs[flow])
        # A capture taken before segmenting has packets larger than a link carries.
        whole, rest = divmod(min(round(size), 1 << 16), LARGEST)
        for each in [LARGEST] * whole + [max(rest, SMALLEST)] * bool(rest or not whole):
            schedules[src, dst].append((time, each))
    streams = [Stream(a, b, schedule=some) for (a, b), some in sorted(schedules.items()) if a != b]
    if not streams:
        raise InputError(f"the trace has no packet between two hosts in the first {duration:g} s")
    if len(streams) > MOST_STREAMS:
        raise InputError(f"a replay may have {MOST_STREAMS:,} pairs: use a smaller --topo")
    seconds = [int(time) for stream in streams for time, _ in stream.schedule or ()]
    if (peak := int(np.bincount(seconds).max())) > MOST_PACKETS_A_SECOND:
        raise InputError(
            f"the trace has {peak:,} packets in one second, and the lab takes "
            f"{MOST_PACKETS_A_SECOND:,}: lower --speed"
        )
    return streams, host_of
