"""Measures ryu_poll_all.py on the emulator's tables."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path

from emulator.control import Emulator
from processes import RYU_MANAGER, free_port, launch

APP = Path(__file__).with_name("ryu_poll_all.py")


@dataclass(frozen=True)
class PollAll:
    """Figures for one complete poll, however long it takes."""

    cpu_seconds: float
    entries: int
    control_bytes: int
    peak_megabytes: float


def measure_poll_all(emulator: Emulator, switches: int) -> PollAll:
    environment = {"POLL_ALL_SWITCHES": str(switches)}
    with launch(RYU_MANAGER, [str(APP)], environment, free_port()) as program:
        emulator.connect(program.port, range(switches))
        program.wait("a complete poll", lambda: program.output().endswith("}\n"), 900)
        figures = json.loads(program.output().splitlines()[-1])
        poll = PollAll(**figures, peak_megabytes=program.peak_megabytes())
        emulator.disconnect()
    rules = emulator.rules(range(switches))
    if poll.entries != rules:
        raise RuntimeError(f"the tables hold {rules} rules, but ryu-poll-all saw {poll.entries}")
    return poll
