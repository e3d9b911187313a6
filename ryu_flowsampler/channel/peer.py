"""What the two controllers of a pair tell each other, over HTTP."""

from __future__ import annotations

import json
from typing import NamedTuple

from ryu_flowsampler.base.faults import LOG

POLL_SECONDS = 0.5
# A report that is older than this says nothing about the peer.
FRESH_SECONDS = 3.0


class Report(NamedTuple):
    """A controller's account of itself, which is the answer of /api/v1/peer."""

    # This tells one run of a controller from any other.
    run: str
    # It is None if that controller has no peer.
    role: str | None
    # The switches that an active controller is sure to reach, or that are connected to a standby.
    switches: int
    # The newest generation that it knows of, in hexadecimal.
    generation: str | None = None
    # For how long a standby has had no sign of an active controller.
    silent_seconds: float = 0.0


def parse_report(body: bytes) -> Report:
    """Raise ValueError if this is no report."""
    try:
        given = json.loads(body)
        report = Report._make(given[name] for name in Report._fields)
        if (
            isinstance(report.run, str)
            and report.role in ("active", "standby", None)
            and type(report.switches) is int
            and report.switches >= 0
            and 0 <= report.silent_seconds < 1e9
            and (report.generation is None or 0 <= int(report.generation, 16) < 2**64)
        ):
            return report
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise ValueError("its answer is not a flowsampler's")


class Peer:
    """The other controller, as its latest report shows it."""

    def __init__(self, address: tuple[str, int], now: float) -> None:
        host, port = address
        self.address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        self._report: Report | None = None
        self._heard_at, self._why = now, "it does not answer"
        self._started_at, self._logged = now, False

    def heard(self, report: Report, asked_at: float) -> None:
        self._report, self._heard_at, self._why = report, asked_at, "it does not answer"

    def failed(self, why: str) -> None:
        self._report, self._why = None, why

    def report(self, now: float) -> Report | None:
        return self._report if now - self._heard_at <= FRESH_SECONDS else None

    def problem(self, own_switches: int, now: float) -> str | None:
        """Say what is wrong with the pair. `own_switches` are those that the peer must reach."""
        report = self.report(now)
        if report is None:
            return self._why
        if report.role is None:
            return "it has no peer set"
        if report.switches < own_switches:
            return f"it is connected to only {report.switches:,} of {own_switches:,} switches"
        return None

    def log_change(self, problem: str | None, now: float) -> None:
        if bool(problem) != self._logged and now - self._started_at > FRESH_SECONDS:
            self._logged = bool(problem)
            if problem:
                LOG.warning("the peer %s is not ready: %s", self.address, problem)
            else:
                LOG.info("the peer %s is ready", self.address)
