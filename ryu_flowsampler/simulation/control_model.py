"""The control messages that a switch handles besides its entries, as the ledger would count them.

The sizes are those of the controller's own messages, for a flow between two IPv4 hosts.
"""

from __future__ import annotations

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.discovery.prober import (
    BACKED_OFF_HOST_ROUNDS,
    HOST_PORT_ROUNDS,
    MOST_ROUNDS,
    ROUND_SECONDS,
    ROUND_TRIP_ROUNDS,
)
from ryu_flowsampler.openflow import cookies, match, packets, probes, wire
from ryu_flowsampler.sources.forward.regrouping import LARGE_TABLE

_PROBE = probes.Signer(b"", None).frame(0, 0, 0, False)
_MATCH = match.encode(
    packets.flow_fields(packets.Packet(bytes(6), bytes(6), packets.IPV4, bytes(4), bytes(4)), False)
)
# A packet-in has 42 bytes before its frame, a flow-removed 48 before its match, and an echo is 16.
PROBE_OUT, PROBE_IN, ECHOES = len(wire.packet_out([1], _PROBE)), 42 + len(_PROBE), 2 * 16
RULE_ADDED, RULE_REMOVED = len(wire.add_rule(0, 0, _MATCH, 1)), 48 + len(_MATCH)


def upkeep(links: Ints, probe_interval: float | None) -> tuple[Floats, float]:
    """Return the bytes a second of switches with so many links and one host, and their rounds.

    This is once the probes have backed off, and leaves out the probes that traffic makes needless.
    """
    rounds = 1 / (probe_interval or MOST_ROUNDS * ROUND_SECONDS)
    # With no probe_interval, the probes that a switch passes up stand in for most echoes.
    echoes = 1 if probe_interval else MOST_ROUNDS / ROUND_TRIP_ROUNDS
    # A host's port gets both kinds of probe.
    for_host = 2 / (HOST_PORT_ROUNDS if probe_interval else BACKED_OFF_HOST_ROUNDS)
    each_round = links * (PROBE_OUT + PROBE_IN) + for_host * PROBE_OUT + echoes * ECHOES
    return rounds * each_round, rounds


def requests(picks: Ints, rules: Ints, keeps_picks: bool) -> Floats:
    """Return the mean requests that it takes to read so many of each switch's rules."""
    banks = np.maximum(np.ceil(rules / cookies.BANK_SLOTS), 1)
    if keeps_picks:
        banks[rules >= LARGE_TABLE] = 1
    return banks * (1 - (1 - 1 / banks) ** picks)
