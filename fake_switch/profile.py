"""The ways in which one kind of switch differs from another."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Profile:
    """How a switch behaves. The defaults are those of Open vSwitch."""

    # It forwards from a cache, and later credits those packets to the rules that match by then.
    credits_late: bool = True


OPEN_VSWITCH = Profile()
# Its counters also advance in steps, but each packet is credited to the rule that forwarded it.
EXACT = Profile(credits_late=False)
