"""A tap on the control channels, which takes the bytes apart with none of the product's code."""

import struct
from collections import Counter, defaultdict

from tests.support.world import World

LLDP = bytes.fromhex("0180c200000e")


def purpose(message):
    kind = message[1]
    if kind == 1:
        return purpose(message[12:])
    if kind in (10, 13):
        return "discovery" if LLDP in message else "packets"
    if kind in (18, 19):
        return "discovery" if message[9] in (0, 13) else "reads"
    if kind in (2, 3):
        return "keep-alive"
    return "rules" if kind in (11, 14, 20, 21) else "discovery"


class Tap:
    """Every message, as (time, dpid, way, purpose, bytes)."""

    def __init__(self):
        self.log, self._partial = [], defaultdict(bytes)

    def feed(self, time, dpid, way, data):
        data = self._partial[dpid, way] + data
        while len(data) >= 8 and len(data) >= (size := struct.unpack_from("!H", data, 2)[0]):
            self.log.append((time, dpid, way, purpose(data[:size]), size))
            data = data[size:]
        self._partial[dpid, way] = data

    def ledger(self):
        """The counts by (dpid, purpose, field of the API's ledger)."""
        counts = Counter()
        for _, dpid, way, why, size in self.log:
            counts[dpid, why, f"messages_{way}"] += 1
            counts[dpid, why, f"bytes_{way}"] += size
        return counts

    def sizes(self, since=0, *purposes):
        """The size of each message from a time on, of these purposes or of all."""
        return [
            size
            for time, _, _, why, size in self.log
            if time >= since and (why in purposes or not purposes)
        ]

    def times(self, dpid, since=0):
        return [time for time, at, *_ in self.log if at == dpid and time >= since]


def from_api(rows):
    """The API's ledger, in the form of `Tap.ledger`."""
    fields = [f"{unit}_{way}" for unit in ("messages", "bytes") for way in ("sent", "received")]
    return +Counter(
        {(int(row["dpid"], 16), row["purpose"], name): row[name] for row in rows for name in fields}
    )


class TappedWorld(World):
    def __init__(self, *arguments, **options):
        self.wire = Tap()
        super().__init__(*arguments, **options)

    def tap(self, switch, data, to_switch):
        self.wire.feed(self.now, switch.dpid, "sent" if to_switch else "received", data)
