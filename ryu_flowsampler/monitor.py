"""The whole controller without its sockets and its clock.

It is given the switches' bytes and the time. What it has to say waits in the channels of `outbox`.
The time must come from a monotonic clock.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping

from ryu_flowsampler.arrays import Ints
from ryu_flowsampler.devices import Device
from ryu_flowsampler.dispatch import Dispatcher
from ryu_flowsampler.forwarding.forwarder import Forwarder
from ryu_flowsampler.network.links import Link
from ryu_flowsampler.network.switches import Channel, Port, Switch
from ryu_flowsampler.parts import Driver, Parts
from ryu_flowsampler.policies.base import Policy
from ryu_flowsampler.sampling.flows import NO_LINK
from ryu_flowsampler.sampling.load import Histogram
from ryu_flowsampler.settings import Settings

# An epoch that begins later than this share of its length is an overrun.
LATE = 0.25
SWEEP_SECONDS = 1.0


class Monitor(Parts):
    def __init__(
        self,
        settings: Settings,
        policy: Policy,
        secret: bytes,
        now: float,
        *,
        driver: Callable[[Parts, bytes], Driver] = Forwarder,
        shared: bool = False,
    ) -> None:
        """`shared` says that other apps in the process want the messages that are not ours."""
        super().__init__(settings, policy, secret)
        # Parts of what the driver gets go on the wire, so it is not the probes' secret itself.
        self.driver = driver(self, hashlib.sha256(b"driver" + secret).digest())
        self.dispatcher = Dispatcher(self, self.driver, shared)
        self.topology.listener = self.reads.troubles = self
        self.outbox: list[Channel] = []
        self.started_at = self.last_epoch_at = self._swept_at = self._expired_at = now
        self.epoch_due = now + settings.epoch
        self.epochs = self.overruns = 0
        self.epoch_duration = Histogram()
        self.devices_ok = True
        self._devices: Mapping[int, Device] = {}

    def open(self, peer: str, now: float) -> Channel:
        return Channel(peer, self.outbox, now)

    def set_devices(self, devices: Mapping[int, Device]) -> None:
        self._devices = devices
        for switch in self.topology.switches.values():
            old, switch.device = switch.device, devices.get(switch.dpid, Device())
            if switch.device != old:
                self.sampler.update_switch(switch)
            if switch.device.accuracy != old.accuracy:
                self.sampler.refresh(self.flows.at_switch(switch))

    def tick(self, now: float) -> bool:
        """Do what is due, and return whether that included an epoch."""
        epoch_begins = now >= self.epoch_due
        self.reads.tick(now)
        self.driver.tick(now)
        if epoch_begins:
            self._run_epoch(now)
        self.topology.tick(now, epoch_begins)
        if now - self._swept_at >= SWEEP_SECONDS:
            self._sweep(now)
        return epoch_begins

    def _run_epoch(self, now: float) -> None:
        # Epochs that were missed are counted and skipped, so that no backlog builds up.
        missed, late = divmod((now - self.epoch_due) / self.settings.epoch, 1)
        self.overruns += int(missed) + (late > LATE)
        self.epoch_due += (missed + 1) * self.settings.epoch
        self.epochs += 1
        self.last_epoch_at = now
        self.reads.digest(now)
        self.loss.update()
        self.load.mark_epoch(now)
        self.reads.layer = self.epochs // self.log_stride % self.log_layers
        self.sampler.run_epoch(now)

    def _sweep(self, now: float) -> None:
        self._swept_at = now
        self.topology.sweep(now)
        if now - self._expired_at >= self.settings.retention / 10:
            self._expired_at, before = now, now - self.settings.retention
            self.matrix.expire(before)
            self.topology.hosts.expire(before, self.driver.busy_macs)

    # What the topology and the reads report, passed on to the parts that it concerns.

    def switch_connected(self, switch: Switch, now: float) -> None:
        switch.device = self._devices.get(switch.dpid, Device())
        self.load.waiting_since[switch.index] = float("inf")
        self.sampler.update_switch(switch)
        self.driver.switch_connected(switch, now)

    def switch_ready(self, switch: Switch, now: float) -> None:
        self.driver.switch_ready(switch, now)

    def switch_disconnected(self, switch: Switch, alive_at: float, now: float) -> None:
        self.reads.digest(now)
        self.sampler.update_switch(switch)
        self.driver.switch_disconnected(switch, alive_at, now)

    def switch_forgotten(self, switch: Switch, now: float) -> None:
        self.driver.switch_forgotten(switch, now)
        self.sampler.scheduler.remove_switch(switch.index)

    def link_found(self, link: Link, now: float) -> None:
        self.driver.link_found(link, now)

    def link_lost(self, link: Link, now: float) -> None:
        self.driver.link_lost(link, now)
        links = self.flows.hops.link
        links[links == link.index] = NO_LINK

    def hosts_left(self, port: Port, mac: bytes | None, now: float) -> None:
        self.driver.hosts_left(port, mac, now)

    def rule_missing(self, hops: Ints, now: float) -> None:
        rows = self.flows.hops.flow[hops]
        for row, position in zip(rows.tolist(), (hops - self.flows.first[rows]).tolist()):
            self.driver.rule_missing(self.flows.objects[row], position, now)

    def shun(self, hops: Ints, epochs: int, now: float) -> None:
        self.sampler.shun(hops, epochs, now)
