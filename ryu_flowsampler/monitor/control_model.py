"""The control messages that a switch handles besides its entries, as the ledger would count them.

The sizes are those of the controller's own messages, for a flow between two IPv4 hosts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.discovery.backoff import HOST_PORT_ROUNDS, ROUND_SECONDS, SPARING, USUAL
from ryu_flowsampler.energy import model as energy
from ryu_flowsampler.energy.relays import Relays
from ryu_flowsampler.openflow import match, packets, probes, wire

_PROBE = probes.Signer(b"", None).frame(0, 0, 0, False)
_MATCH = match.encode(
    packets.flow_fields(packets.Packet(bytes(6), bytes(6), packets.IPV4, bytes(4), bytes(4)), False)
)
# A packet-in has 42 bytes before its frame, a flow-removed 48 before its match, and an echo is 16.
PROBE_OUT, PROBE_IN, ECHOES = len(wire.packet_out([1], _PROBE)), 42 + len(_PROBE), 2 * 16
RULE_ADDED, RULE_REMOVED = len(wire.add_rule(0, 0, _MATCH, 1)), 48 + len(_MATCH)


class Upkeep(NamedTuple):
    """Each switch's probes and echoes, as means a second."""

    bytes: Floats
    packets: Floats
    #: The times that they wake it, for its own or those of a switch behind it.
    wakes: Floats

    def messages(self) -> energy.Messages:
        none = np.zeros(len(self.bytes))
        wire = self.bytes + energy.HEADER_BYTES * self.packets
        return energy.Messages(self.wakes, none, none, self.bytes, wire)


def upkeep(
    links: Ints, rules: np.ndarray, relays: Relays, probe_interval: float | None, sparing: bool
) -> Upkeep:
    """Return the upkeep of switches with so many links and flows' rules, and one host each.

    This is once the probes have backed off, and leaves out the probes that traffic makes needless.
    """
    backoff = SPARING if sparing else USUAL
    rounds = 1 / (probe_interval or backoff.most_rounds * ROUND_SECONDS)
    # With no probe_interval, the probes that a switch passes up stand in for most echoes.
    echoes = np.full(len(links), 1 if probe_interval else backoff.most_rounds / backoff.trip_rounds)
    wakes = np.full(len(links), rounds)
    if sparing and not probe_interval:
        # Each switch has its own time for probes. One that no flow proves alive is sent echoes.
        echoes = np.where(rules > 0, echoes, backoff.most_rounds / backoff.echo_rounds / 2)
        wakes = rounds * echoes
        wakes += relays.behind(wakes)
    # A host's port gets both kinds of probe.
    for_host = 2 / (HOST_PORT_ROUNDS if probe_interval else backoff.host_rounds)
    each_round = links * (PROBE_OUT + PROBE_IN) + for_host * PROBE_OUT + echoes * ECHOES
    # A round's probes go in one segment and come back one by one, and each is acknowledged.
    return Upkeep(rounds * each_round, rounds * (2 + 2 * links + 3 * echoes), wakes)
