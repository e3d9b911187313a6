"""The tap, on TCP segments as a loopback delivers them."""

import random
import struct
import time

import pytest

from mininet_topos.tap import GAP_SECONDS, SegmentTap

PORT = 6653
ECHOES = [struct.pack("!BBHI", 4, 2, 8 + n, n) + bytes(n) for n in range(40)]
STREAM = b"".join(ECHOES)


def segment(sequence, data=b"", flags=0x10):
    return struct.pack("!HHI4xBB6x", PORT, 40000, sequence % 2**32, 5 << 4, flags) + data


def tap_on(pieces, now, first=1000):
    tap = SegmentTap(PORT)
    tap.take(now, segment(first - 1, flags=0x12), 40)
    for start, end in pieces:
        tap.take(now, segment(first + start, STREAM[start:end]), 40 + end - start)
    return tap


@pytest.mark.parametrize("first", [1000, 2**32 - 100], ids=["plain", "wrapping"])
def test_segments_that_overtake_repeat_or_overlap_give_each_message_once(first):
    rng = random.Random(1)
    for _ in range(50):
        cuts = [0, *sorted(rng.sample(range(1, len(STREAM)), 12)), len(STREAM)]
        pieces = [*zip(cuts, cuts[1:]), *rng.sample(list(zip(cuts, cuts[2:])), 3)]
        rng.shuffle(pieces)
        tap = tap_on(pieces, time.monotonic() - 2 * GAP_SECONDS, first)
        assert [each.data for each in tap.messages(float("-inf"))] == ECHOES


def test_a_segment_that_never_comes_is_an_error_and_not_a_lower_count():
    pieces = [(0, 8), (17, 27)]
    assert tap_on(pieces, time.monotonic()).sizes() == [8]
    with pytest.raises(RuntimeError, match="missed a packet"):
        tap_on(pieces, time.monotonic() - 2 * GAP_SECONDS).ledger()


def test_switches_that_call_from_one_port_number_are_kept_apart():
    tap, now = SegmentTap(PORT), time.monotonic()
    for start, end in ((0, 12), (12, len(STREAM))):
        for switch in (1, 2):
            addresses = bytes([172, 17, 0, 1, 172, 16, 0, switch])
            tap.take(now, segment(1000 * switch + start, STREAM[start:end]), 0, addresses)
    assert sorted(each.data for each in tap.messages()) == sorted(2 * ECHOES)
