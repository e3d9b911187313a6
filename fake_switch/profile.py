"""The ways in which one kind of switch differs from another."""

from __future__ import annotations

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Profile:
    """How a switch behaves. The defaults are those of Open vSwitch."""

    # It forwards from a cache, and later credits those packets to the rules that match by then.
    credits_late: bool = True
    # Its counters advance only this often, and each step may be shorter by up to this share.
    counter_seconds: float = 0
    unevenness: float = 0
    # Traffic does not hold off a rule's idle timeout.
    ends_busy_rules: bool = False
    # The widths of its counters. One of no bits is reported as all ones.
    packet_bits: int = 64
    byte_bits: int = 64
    # What it takes no notice of in a statistics request.
    ignores_cookies: bool = False
    ignores_matches: bool = False
    # Its messages wait behind each flow-mod.
    installs_per_second: float | None = None
    # It takes no rules in the tables before this one, where its packets start.
    first_table: int = 0
    # The most actions that it takes in a packet-out.
    packet_out_actions: int = 0xFFFF
    # Its local port has this name, and the dpid for its MAC.
    local_port_name: str | None = None
    # It sends no port status when a port goes down.
    hides_port_down: bool = False
    # A rule that a strict delete removes is reported with counts of zero.
    zeroes_strict_deletes: bool = False


OPEN_VSWITCH = Profile()
# Its counters also advance in steps, but each packet is credited to the rule that forwarded it.
EXACT = Profile(credits_late=False)

PROFILES = {
    "open-vswitch": OPEN_VSWITCH,
    "exact": EXACT,
    "counters-5-s": replace(EXACT, counter_seconds=5),
    "counters-20-s": replace(EXACT, counter_seconds=20),
    "counters-uneven": replace(EXACT, counter_seconds=6, unevenness=0.3),
    "ends-busy-rules": replace(EXACT, ends_busy_rules=True),
    "ignores-cookies": replace(EXACT, ignores_cookies=True),
    "ignores-all-filters": replace(EXACT, ignores_cookies=True, ignores_matches=True),
    "slow-installs": replace(EXACT, installs_per_second=100),
    "narrow-bytes": replace(EXACT, byte_bits=24),
    "narrow-packets": replace(EXACT, packet_bits=16),
    "bytes-only": replace(EXACT, packet_bits=0),
    "packets-only": replace(EXACT, byte_bits=0),
    "table-100": replace(EXACT, first_table=100),
    "one-action": replace(EXACT, packet_out_actions=1),
    "bofuss": replace(EXACT, ignores_cookies=True, local_port_name="tap:"),
    "lagopus": replace(
        EXACT, ends_busy_rules=True, hides_port_down=True, zeroes_strict_deletes=True
    ),
}
