"""What each switch spends. Arrays are by switch, and energy is in millijoules.

1. A switch draws its idle power all the time.
2. It pays for each byte that it sends or receives on a link to another switch: the hosts' traffic,
   and with in-band control the control connections, with their TCP and IP headers.
3. A link that loses a share of its frames carries each control byte 1 / (1 - share) times, and both
   its ends pay for every try.
4. It pays for each wake-up, and wakes when it or a switch behind it handles a control message.
5. It pays for each request and entry of its own, and for each byte of its other messages.

Everything is linear, so the same functions serve for amounts and for rates.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ryu_flowsampler.base.arrays import Floats
from ryu_flowsampler.config.radios import ENTRY_BYTES, REQUEST_BYTES, Costs
from ryu_flowsampler.energy.relays import Relays
from ryu_flowsampler.openflow.cookies import BANK_SLOTS, LARGE_TABLE

DAY = 86_400
# IPv4 and TCP with timestamps, and what a full segment carries.
HEADER_BYTES, SEGMENT_BYTES = 52, 1448
# A full segment has its own headers, and shares an acknowledgement with one other.
_HEADERS_A_BYTE = 1.5 * HEADER_BYTES / SEGMENT_BYTES
#: The IP bytes of a read. Asking at all takes one segment and, at the end, one acknowledgement.
#: Each request is answered in a segment of its own.
ASK_ON_WIRE = 2 * HEADER_BYTES
REQUEST_ON_WIRE = REQUEST_BYTES * (1 + _HEADERS_A_BYTE) + HEADER_BYTES
ENTRY_ON_WIRE = ENTRY_BYTES * (1 + _HEADERS_A_BYTE)
# IEEE 802.15.4 gives a frame up after seven retries at most.
MOST_TRIES = 8


class Messages(NamedTuple):
    """Each switch's own control messages. Only `wakes` includes what it does for others."""

    wakes: Floats
    requests: Floats
    entries: Floats
    other_bytes: Floats  # OpenFlow bytes of all that is not a read
    wire_bytes: Floats  # IP bytes of its whole connection, both ways


@dataclass(frozen=True)
class Model:
    """The costs, and the way that control messages take."""

    costs: Costs
    relays: Relays
    #: The mean times that a frame is sent over the link to each switch's parent.
    tries: Floats

    def unmonitored(self, traffic: Floats) -> Floats:
        """Return milliwatts, given the bytes a second of traffic that each sends and receives."""
        return self.costs.idle_milliwatts + self.costs.byte_microjoules / 1000 * traffic

    def control(self, messages: Messages) -> Floats:
        costs, relays = self.costs, self.relays
        own = (
            costs.wake_millijoules * messages.wakes
            + costs.byte_microjoules / 1000 * messages.other_bytes
            + costs.request_millijoules * messages.requests
            + costs.entry_millijoules * messages.entries
        )
        if not relays.is_relayed.any():
            return own
        uplink = self.tries * (messages.wire_bytes * relays.is_relayed + self.relayed(messages))
        # The switch has paid once for its own messages, above.
        paid = REQUEST_BYTES * messages.requests + ENTRY_BYTES * messages.entries
        paid = (paid + messages.other_bytes) * relays.is_relayed
        carried = np.maximum(uplink - paid, 0) + relays.at_parents(uplink)
        return own + costs.byte_microjoules / 1000 * carried

    def relayed(self, messages: Messages) -> Floats:
        """Return the IP bytes of other switches that each one carries, each byte counted once."""
        return self.relays.behind(messages.wire_bytes)

    def reads(self, entries: np.ndarray, requests: Floats) -> Messages:
        """Return the messages of one epoch's reads."""
        asked = entries > 0
        awake = asked | (self.relays.behind(asked) > 0)
        wire = ASK_ON_WIRE * asked + REQUEST_ON_WIRE * requests + ENTRY_ON_WIRE * entries
        return Messages(awake.astype(float), requests, entries, np.zeros(len(wire)), wire)

    def spent_on_reads(self, entries: np.ndarray, rules: np.ndarray, keeps_picks: bool) -> Floats:
        """Return the millijoules of one epoch that reads so many of each switch's rules."""
        return self.control(self.reads(entries, requests(entries, rules, keeps_picks)))

    def read_prices(self, price: Floats, requests: Floats) -> tuple[Floats, Floats]:
        """Return the price of asking each switch so many requests, and of each entry there.

        `price` is that of a millijoule at each switch. Relays' bytes are included, and no wake-up.
        """
        costs, relays, byte = self.costs, self.relays, self.costs.byte_microjoules / 1000
        link = self.tries * (price + np.where(relays.is_relayed, price[relays.parent], 0))
        wire, paid = byte * relays.is_relayed * [relays.along(link), price]
        request = costs.request_millijoules * price + REQUEST_ON_WIRE * wire - REQUEST_BYTES * paid
        entry = costs.entry_millijoules * price + ENTRY_ON_WIRE * wire - ENTRY_BYTES * paid
        return ASK_ON_WIRE * wire + requests * request, entry


class Batteries(NamedTuple):
    """What a policy needs to know in order to spare them."""

    model: Model
    joules: Floats  # what is left; infinity on mains
    milliwatts: Floats  # the drain of all but reads
    epoch_seconds: float


def out_of_band(costs: Costs, switches: int) -> Model:
    return Model(costs, Relays(switches), np.ones(switches))


def tries(loss: Floats) -> Floats:
    return 1 / np.maximum(1 - loss, 1 / MOST_TRIES)


def days(joules: Floats, milliwatts: Floats) -> Floats:
    """Return how long each battery lasts: 0 if it is flat, and infinity if nothing drains it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(joules == 0, 0, joules / (milliwatts / 1000) / DAY)


def requests(picks: np.ndarray, rules: np.ndarray, keeps_picks: bool) -> Floats:
    """Return the mean requests that it takes to read so many of each switch's rules."""
    banks = np.maximum(np.ceil(rules / BANK_SLOTS), 1)
    if keeps_picks:
        banks[rules >= LARGE_TABLE] = 1
    return banks * (1 - (1 - 1 / banks) ** picks)
