"""Observe mode's run: the app connects to switches whose rules another controller has made."""

from __future__ import annotations

import time
from dataclasses import dataclass

from emulator.control import emulate
from emulator.workload import Workload
from processes import free_port, say
from sampler import run_sampler
from trial import PATIENCE_SECONDS, Errors, Serving, Steady, Trial, caps_for

from ryu_flowsampler.config.settings import Settings


@dataclass(frozen=True)
class Observing:
    # From the first connection until every flow is known, and the late epochs in that time.
    start_seconds: float
    start_overruns: int
    steady: Steady
    serving: Serving
    errors: Errors
    flaps: int
    final_error: float
    unattributed_bytes: int
    peak_megabytes: float
    faults: dict[str, float]


def run_observing(workload: Workload, seconds: int, *, cookies: bool) -> Observing:
    """The steady state includes the dumps, which are spread evenly over `dump_interval`."""
    with emulate(workload) as emulator:
        say("observe: installing the other controller's rules")
        emulator.install_foreign_rules(cookies)
        with run_sampler(free_port(), mode="observe", **caps_for(workload)) as sampler:
            trial = Trial(sampler, emulator, workload, seconds)
            say(f"observe: finding the flows (pid {sampler.program.process.pid})")
            start = time.monotonic()
            emulator.connect(sampler.program.port, range(workload.switches))
            # The emulator is asked too, so that the wait ends if it has stopped.
            sampler.program.wait(
                "every flow",
                lambda: emulator.counts() and sampler.status()["flows"] == workload.flows,
                PATIENCE_SECONDS,
                every=2,
            )
            took, overruns = time.monotonic() - start, sampler.status()["overruns"]
            # Until each table has been dumped again, some rules are read for the first time.
            time.sleep(min(Settings.dump_interval, 2 * seconds))
            say("observe: steady state")
            steady = trial.steady(workload.flows)
            say(f"  {steady.cpu_seconds:.3f} s an epoch, {steady.peak_megabytes:.0f} MB")
            serving, errors = trial.serve()
            flaps = sampler.link_failures()
            say("observe: ending the flows")
            final_error = trial.end()
            unattributed = sampler.status()["unattributed"]["bytes"]
            faults = sampler.faults_and_cap_hits()
            peak = sampler.program.peak_megabytes()
            emulator.disconnect()
    return Observing(
        took,
        overruns,
        steady,
        serving,
        errors,
        flaps,
        final_error,
        unattributed,
        peak,
        faults,
    )
