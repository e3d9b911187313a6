"""Says when the policy `lifetime` would make the first battery last much longer.

Now and then `lifetime` rehearses the reads that the real policy has just planned. Both plans are
priced by the energy model, each with the probes and echoes that its policy settles down to.
"""

from __future__ import annotations

import math

import numpy as np

from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.base.faults import LOG
from ryu_flowsampler.base.text import printable
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.energy import model as energy
from ryu_flowsampler.monitor import control_model
from ryu_flowsampler.monitor.energy_meter import EnergyMeter
from ryu_flowsampler.policies.base import Policy
from ryu_flowsampler.policies.registry import make_policy
from ryu_flowsampler.schedule.scheduler import Plan, Scheduler

WORTH_SAYING = 2.0
# A trial is judged once every flow has been read so many times, and again after each further read
# until it ends. Taking turns pays off only over many reads.
LEAST_ROUNDS, MOST_ROUNDS = 8, 60
PAUSE_SECONDS = 600.0


class _Trial:
    """What the real policy and `lifetime` have spent on the same reads."""

    def __init__(self, switches: int, now: float) -> None:
        self.lifetime, self.began = make_policy("lifetime"), now
        self.millijoules = np.zeros((2, switches))


class Advice:
    """`text` is None unless the latest trial has shown that `lifetime` is worth a change."""

    def __init__(self, settings: Settings, meter: EnergyMeter, scheduler: Scheduler) -> None:
        self._settings, self._meter, self._scheduler = settings, meter, scheduler
        self.text: str | None = None
        self._trial: _Trial | None = None
        self._paused_until, self._given, self._logged = -math.inf, np.zeros(0, bool), False

    def planned(self, policy: Policy, plan: Plan, now: float) -> None:
        """Take an epoch's plan, even if it has no reads."""
        meter, size = self._meter, self._meter.size
        # A switch has come, or has been given a battery or mains power.
        given = np.append(meter.is_given[:size], np.isinf(meter.given[:size]))
        if not np.array_equal(given, self._given):
            self._given, self._trial, self._paused_until, self.text = given, None, now, None
        if policy.spares_batteries or not meter.is_given.any() or now < self._paused_until:
            return
        if not len(plan.flow):
            return
        if self._trial is None:
            # The first reads are left out, as they are for the time before the trial.
            self._trial = _Trial(size, now)
            return
        trial = self._trial
        rehearsed = self._scheduler.rehearse(trial.lifetime, plan.flow)
        trial.millijoules += (
            self._price(policy, plan.switch),
            self._price(trial.lifetime, rehearsed),
        )
        rounds = (now - trial.began) / self._settings.longest_interval
        if rounds >= LEAST_ROUNDS:
            self._judge(trial.millijoules / (now - trial.began), final=rounds >= MOST_ROUNDS)
        if rounds >= MOST_ROUNDS:
            self._trial, self._paused_until = None, now + PAUSE_SECONDS

    def _price(self, policy: Policy, switch: Ints) -> Floats:
        model, rules = self._meter.model, self._scheduler.rules()
        entries = np.bincount(switch, minlength=len(rules))
        # poll-all asks each switch once, for its whole table.
        rules = np.ones(len(rules)) if policy.reads_every_hop else rules
        return model.spent_on_reads(entries, rules, policy.keeps_picks)

    def _judge(self, reading: Floats, *, final: bool) -> None:
        meter, size, settings = self._meter, self._meter.size, self._settings
        links, rules = np.bincount(meter.paths.ends[1], minlength=size), self._scheduler.rules()
        days = []
        for sparing, milliwatts in zip((False, True), reading):
            upkeep = control_model.upkeep(
                links, rules, meter.model.relays, settings.probe_interval, sparing
            )
            drain = meter.unmonitored[:size] + meter.model.control(upkeep.messages()) + milliwatts
            days.append(float(energy.days(meter.joules[:size], drain).min()))
        ours, lifetime = days
        if 0 < WORTH_SAYING * ours <= lifetime and ours < math.inf:
            self.text = (
                f"by the energy model, the first battery lasts {_days(ours)} under the policy "
                f"{printable(settings.policy)}, and would last {_days(lifetime)} with "
                "policy = lifetime"
            )
            if not self._logged:
                self._logged = True
                LOG.warning("%s", self.text)
        elif final:
            self.text = None


def _days(days: float) -> str:
    if days == math.inf:
        return "for ever"
    return f"{days:,.0f} days" if days >= 10 else f"{days:.2g} days"
