"""One switch's part of the ledger: every message that it has handled, by purpose."""

from __future__ import annotations

import math

from ryu_flowsampler.openflow.purposes import PURPOSES

SENT, RECEIVED = 0, 1
# A message after this much silence has woken the device. A reply comes sooner on most channels.
WAKE_SECONDS = 0.1
# The columns of `Account.counts`, which has a row for each purpose.
COLUMNS = ("messages_sent", "messages_received", "bytes_sent", "bytes_received", "wake_ups")
MESSAGES, BYTES, WAKE_UPS = 0, 2, 4


class Account:
    """Messages and bytes each way, as the controller sees them, and how often they woke it."""

    __slots__ = (
        "_latest", "_radio_woke_at", "awake_seconds", "counts", "header_bytes", "radio_wake_ups",
        "relay",
    )  # fmt: skip

    def __init__(self) -> None:
        self.counts = [[0] * len(COLUMNS) for _ in PURPOSES]
        # The whole seconds of our clock in which it has handled any message.
        self.awake_seconds = 0
        self._latest = self._radio_woke_at = -math.inf
        # With in-band control: the TCP and IP headers of its connections, the account of the next
        # switch towards the controller, and its wake-ups with those for the switches behind it.
        self.header_bytes = self.radio_wake_ups = 0
        self.relay: Account | None = None

    def add(self, way: int, purpose: int, messages: int, size: int, now: float) -> None:
        row = self.counts[purpose]
        row[MESSAGES + way] += messages
        row[BYTES + way] += size
        if now > self._latest:
            if now - self._latest > WAKE_SECONDS:
                row[WAKE_UPS] += 1
                self._wake_radios(now)
            self.awake_seconds += now // 1 != self._latest // 1
            self._latest = now

    def _wake_radios(self, now: float) -> None:
        account: Account | None = self
        while account is not None and now - account._radio_woke_at > WAKE_SECONDS:
            account.radio_wake_ups += 1
            account._radio_woke_at, account = now, account.relay

    def absorb(self, later: Account) -> None:
        """Take over what a connection handled before it said which switch it was."""
        for row, more in zip(self.counts, later.counts):
            row[:] = map(sum, zip(row, more))
        self.awake_seconds += later.awake_seconds
        self.header_bytes += later.header_bytes
        self.radio_wake_ups += later.radio_wake_ups
        self._latest = max(self._latest, later._latest)


class JoinedReads(bytes):
    """An epoch's requests to one switch, which are too many to count one by one."""

    number: int
