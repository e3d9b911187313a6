"""Turns a rule's raw counters into counts that only grow.

A counter may be narrower than 64 bits and wrap, or be missing, which it shows by all ones. Bytes
and packets are handled each alone, since a switch may count them differently.
"""

from __future__ import annotations

import math

import numpy as np

from ryu_flowsampler.base.arrays import Flags, Floats, Ints
from ryu_flowsampler.model.flows import PACKETS, UNITS, FlowTable
from ryu_flowsampler.openflow import wire

MISSING = float(wire.ALL_ONES)
_NAMES = ("byte", "packet")
_WIDTHS = 2.0 ** np.array([16, 20, 24, 28, 32, 36, 40, 48])
_SMALLEST_FRAME, _LARGEST_FRAME = 14, 65535


class RawCounts:
    """Keeps what each hop's counters have lost by wrapping. `found` lists what it has learnt."""

    def __init__(self, flows: FlowTable) -> None:
        self._flows, self._hops = flows, flows.hops
        # Each a switch's index, the name of a quirk and its description.
        self.found: set[tuple[int, str, str]] = set()
        # By switch and unit: the count at which its counters have been seen to wrap.
        self._widths: dict[tuple[int, int], float] = {}

    def whole(self, hop: Ints, raw: Floats, before: Floats, restarted: Flags) -> Floats:
        """Return whole counts, by unit and hop. One that has still fallen has been reset."""
        hops = self._hops
        counts = raw + hops.wrapped[:, hop] if self._widths else raw
        odd = (raw == MISSING) | (counts < before)
        if self._widths:
            # Such a counter can wrap and pass its old value between two readings.
            odd |= np.isin(hops.switch[hop], [switch for switch, _ in self._widths])
        for at in np.flatnonzero(odd[0] | odd[1]).tolist():
            if not hasattr(hops, "wrapped"):
                hops.add_column("wrapped", 0.0, float, depth=2)
            counts = counts.copy() if counts is raw else counts
            self._mend(int(hop[at]), raw[:, at], counts[:, at], bool(restarted[at]))
        return counts

    def _mend(self, hop: int, raw: Floats, counts: Floats, restarted: bool) -> None:
        hops = self._hops
        before, size, switch = hops.count[:, hop], self._packet_size(hop), int(hops.switch[hop])
        missing = raw == MISSING
        fallen = (counts < before) & ~missing
        for unit in UNITS:
            other, narrow = 1 - unit, (switch, unit) in self._widths
            # Two counters that fall together have been reset, unless they are known to wrap.
            if restarted or missing[unit] or not (narrow or (fallen[unit] and not fallen[other])):
                continue
            if missing[other] or (fallen[other] and (switch, other) in self._widths):
                expected = np.nan_to_num(hops.pace[hop] * hops.span[hop]) * (size, 1)[unit]
            else:
                expected = (counts - before)[other] * (size, 1 / size)[unit]
            if expected >= 0:
                self._unwrap(hop, unit, raw[unit], counts, expected)
        if (counts < before)[~missing].any():
            counts[:], hops.wrapped[:, hop], before = raw, 0, np.zeros(2)
        for unit in UNITS:
            if missing[unit]:
                gain = (counts - before)[1 - unit] * (size, 1 / size)[unit]
                counts[unit], hops.broken[hop] = before[unit] + gain, True
                about = f"has no {_NAMES[unit]} counter, so that is worked out from the other"
                self.found.add((switch, f"no_{_NAMES[unit]}_counter", about))

    def _unwrap(self, hop: int, unit: int, raw: float, counts: Floats, expected: float) -> None:
        """Add the width that best explains a fall, if any gives about the expected gain."""
        hops = self._hops
        before, switch = hops.count[unit, hop], int(hops.switch[hop])
        gain, highest = counts[unit] - before, max(before - hops.wrapped[unit, hop], raw)
        width = self._widths.get((switch, unit), 0)
        if width <= highest:
            possible = _WIDTHS[highest < _WIDTHS]
            if gain >= 0 or not len(possible):
                self._widths.pop((switch, unit), None)
                return
            width = possible[abs(gain + possible - expected).argmin()]
        # Sizes vary, so the other counter gives only a rough figure. In doubt, take fewer turns.
        turns = max(math.floor((expected - gain) / width + 0.3), int(gain < 0))
        if turns and gain + turns * width <= 4 * expected + (_LARGEST_FRAME, 1)[unit]:
            hops.wrapped[unit, hop] += turns * width
            counts[unit] += turns * width
            self._widths[switch, unit] = width
            about = f"has a {_NAMES[unit]} counter of {np.log2(width):.0f} bits, which wraps"
            self.found.add((switch, f"narrow_{_NAMES[unit]}_counter", about))

    def _packet_size(self, hop: int) -> float:
        """Return the flow's mean, from the hop of its path that has counted most and is whole."""
        flows, hops = self._flows, self._hops
        flow = flows.objects[int(hops.flow[hop])]
        rows = flows.hop_rows(flow)
        counts = hops.count[:, rows] * ~hops.broken[rows]
        size, packets = counts[:, counts[PACKETS].argmax()]
        known = packets and size >= _SMALLEST_FRAME * packets
        return float(size / packets) if known else flow.first_size
