"""How rare probes and echoes become while nothing changes. All figures count one clock's rounds."""

from __future__ import annotations

from typing import NamedTuple

ROUND_SECONDS = 2.0
# With a `probe_interval`, a host's port is probed once in so many rounds.
HOST_PORT_ROUNDS = 5


class Backoff(NamedTuple):
    """Each is a power of two or a multiple of `most_rounds`, so a switch wakes once for all."""

    #: The most rounds between a port's probes. A host's port has `host_rounds` times as many.
    most_rounds: int
    host_rounds: int
    #: A switch that has given no sign of life for so many is sent an echo within as many more.
    echo_rounds: int
    #: Between echoes to one that does, which keep its round trip up to date.
    trip_rounds: int


USUAL = Backoff(most_rounds=32, host_rounds=4, echo_rounds=32, trip_rounds=160)
# For batteries. Probes 18 hours apart cost a relay of 100 switches a twentieth of its idle power,
# at the example's costs. So traffic must prove the links in use, and a path checks the others.
SPARING = Backoff(most_rounds=32768, host_rounds=1, echo_rounds=128, trip_rounds=32768)
