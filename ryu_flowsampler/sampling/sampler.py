"""Runs an epoch: tells the scheduler what may be read, and sends the reads that it plans."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from ryu_flowsampler.arrays import Ints
from ryu_flowsampler.matrix.loss import LinkLoss
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.network.topology import Topology
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.policies.accuracy import path_accuracy
from ryu_flowsampler.policies.base import Policy
from ryu_flowsampler.policies.independent import LastHop, PollAll
from ryu_flowsampler.sampling.audits import Audits
from ryu_flowsampler.sampling.flows import Flow, FlowTable
from ryu_flowsampler.sampling.load import Load
from ryu_flowsampler.sampling.reads import Reads
from ryu_flowsampler.sampling.scheduler import Plan, Scheduler
from ryu_flowsampler.settings import Settings
from ryu_flowsampler.tally import LOG

# Flows whose measured accuracies are brought up to date in an epoch.
REFRESH_FLOWS = 1000
# It fits no rule, so it costs a switch nothing but shows whether it answers.
_KNOCK = wire.flow_stats_query(wire.FLOW_COOKIE, wire.ALL_ONES)


@lru_cache(maxsize=1024)
def _shared(accuracy: tuple[float, ...]) -> tuple[float, ...]:
    """Return one tuple for all the flows that have equal accuracies."""
    return accuracy


class Sampler:
    def __init__(
        self,
        settings: Settings,
        policy: Policy,
        topology: Topology,
        flows: FlowTable,
        loss: LinkLoss,
        load: Load,
        reads: Reads,
    ) -> None:
        self._settings, self._topology, self._flows = settings, topology, flows
        self._loss, self._load, self._reads = loss, load, reads
        self.scheduler = Scheduler(policy, slot=settings.slot)
        self.polls_all = isinstance(policy, PollAll)
        # The baselines stay as plain as the monitors that they stand for.
        baseline = self.polls_all or isinstance(policy, LastHop)
        self._audits = None if baseline else Audits(flows, loss, settings.epoch)
        # Sends the reads of the policy's hops and of the extra ones.
        self.ask: Callable[[Ints, Ints, float], None] = self._ask
        self.plan: Plan | None = None
        self._patience = 0.9 * min(max(settings.epoch, 1), 5)
        self._knocked_at: dict[Switch, float] = {}
        # For each flow's row, the switches at which it is not to be read, and until when.
        self._shunned: dict[int, dict[Switch, float]] = {}
        self._refreshed = 0

    def update_switch(self, switch: Switch) -> None:
        """Take note of a switch's connection and device."""
        budget = None if self.polls_all else switch.device.budget
        self.scheduler.set_switch(
            switch.index,
            capacity=switch.device.capacity,
            budget=None if budget is None else budget * self._settings.epoch,
            readable=switch.channel is not None and switch.responsive,
        )

    def may_read(self, switch: Switch) -> bool:
        return self.polls_all or switch.device.budget != 0

    def track(self, flow: Flow) -> None:
        """Have a flow read from now on, or take note that its path or accuracies have changed."""
        flow.accuracy = self._accuracy(flow)
        shunned = self._shunned.get(flow.row)
        readable = [switch not in shunned for switch in flow.path] if shunned else None
        path = [switch.index for switch in flow.path]
        self.scheduler.set_flow(flow.row, path, flow.accuracy, readable)

    def untrack(self, flow: Flow) -> None:
        self._shunned.pop(flow.row, None)
        self.scheduler.remove_flow(flow.row)

    def refresh(self, flows: Iterable[Flow]) -> None:
        for flow in flows:
            if self._flows.active[flow.row] and self._accuracy(flow) != flow.accuracy:
                self.track(flow)

    def shun(self, hops: Ints, epochs: int, now: float) -> None:
        """Read these hops' flows elsewhere for a while."""
        table = self._flows.hops
        for row, index in zip(table.flow[hops].tolist(), table.switch[hops].tolist()):
            if self._flows.active[row]:
                until = now + epochs * self._settings.epoch
                self._shunned.setdefault(row, {})[self._topology.by_index[index]] = until
                self.track(self._flows.objects[row])

    def run_epoch(self, now: float) -> None:
        self._check_switches(now)
        self._pardon(now)
        if self._settings.preference in ("loss", "nearest"):
            rows = np.roll(self._flows.active_rows(), -self._refreshed)[:REFRESH_FLOWS]
            self._refreshed += len(rows)
            self.refresh(self._flows.objects[row] for row in rows.tolist())
        self.plan = self.scheduler.plan()
        hop = self._flows.first[self.plan.flow] + self.plan.position
        extra = hop[:0]
        if self._audits is not None:
            extra = self._audits.choose(hop, self._load.size, self._may_audit, now)
        self.ask(hop, extra, now)

    def _ask(self, hop: Ints, extra: Ints, now: float) -> None:
        if self.polls_all:
            self._reads.ask_tables(hop, now)
        else:
            self._reads.ask(hop, extra, now)

    def _accuracy(self, flow: Flow) -> tuple[float, ...]:
        settings, path = self._settings, flow.path
        trips = survival = given = None
        if settings.preference == "nearest":
            trips = [switch.round_trip for switch in path]
        elif settings.preference == "loss":
            links = self._flows.hops.link[self._flows.hop_rows(flow)]
            survival = np.cumprod(1 - self._loss.loss[links[::-1]])[::-1].tolist()
        if any(switch.device.accuracy is not None for switch in path):
            given = [math.nan if s.device.accuracy is None else s.device.accuracy for s in path]
        phi = path_accuracy(
            settings.preference,
            settings.sigma,
            len(path),
            round_trips=trips,
            survival=survival,
            given=given,
        )
        # Measurements waver, and every change makes work for the scheduler.
        return _shared(tuple([round(each, 2) for each in phi] if trips or survival else phi))

    def _may_audit(self, hop: int) -> bool:
        table = self._flows.hops
        switch = self._topology.by_index[int(table.switch[hop])]
        if not (switch.ready and switch.responsive):
            return False
        shunned = switch in self._shunned.get(int(table.flow[hop]), ())
        return not shunned and self.scheduler.afford(switch.index, 1)

    def _check_switches(self, now: float) -> None:
        """Stop reading switches that do not answer, and knock until they do."""
        late = np.flatnonzero(self._load.waiting_since < now - self._patience).tolist()
        silent = {
            switch for switch in map(self._topology.by_index.__getitem__, late) if switch.channel
        }
        for switch in self._knocked_at.keys() - silent:
            del self._knocked_at[switch]
            if switch.channel is not None:
                LOG.info("switch %s answers again", switch.label)
                switch.responsive = True
                self.update_switch(switch)
        for switch in silent:
            if switch.responsive:
                LOG.warning("switch %s does not answer: reading its flows elsewhere", switch.label)
                switch.responsive = False
                self.update_switch(switch)
            if now - self._knocked_at.get(switch, -math.inf) > 2 * self._patience:
                self._knocked_at[switch] = now
                self._reads.query(switch, _KNOCK, lambda rules, time: None, now, extra=True)

    def _pardon(self, now: float) -> None:
        for row, shunned in list(self._shunned.items()):
            if min(shunned.values()) <= now:
                self._shunned[row] = {each: until for each, until in shunned.items() if until > now}
                if not self._shunned[row]:
                    del self._shunned[row]
                self.track(self._flows.objects[row])
