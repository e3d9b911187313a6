"""The parts that every mode shares, and what a mode must do with them."""

from __future__ import annotations

from typing import Any

from ryu_flowsampler.matrix.loss import LinkLoss
from ryu_flowsampler.matrix.matrix import Matrix
from ryu_flowsampler.matrix.rates import log_shape
from ryu_flowsampler.matrix.totals import Totals
from ryu_flowsampler.network.links import Link
from ryu_flowsampler.network.packets import Packet
from ryu_flowsampler.network.switches import Port, Switch
from ryu_flowsampler.network.topology import Topology
from ryu_flowsampler.openflow.messages import Refusal, Rule
from ryu_flowsampler.policies.base import Policy
from ryu_flowsampler.sampling.flows import Flow, FlowTable
from ryu_flowsampler.sampling.load import Load
from ryu_flowsampler.sampling.reads import Reads
from ryu_flowsampler.sampling.sampler import Sampler
from ryu_flowsampler.sampling.tracker import Tracker
from ryu_flowsampler.settings import Settings
from ryu_flowsampler.tally import Tally


class Parts:
    def __init__(self, settings: Settings, policy: Policy, secret: bytes) -> None:
        self.settings, self.policy = settings, policy
        self.tally = Tally()
        self.log_layers, self.log_stride = log_shape(settings.window, settings.epoch)
        self.flows = FlowTable(self.log_layers)
        self.loss = LinkLoss(self.flows.hops)
        self.load = Load(settings.window)
        self.topology = Topology(settings, secret, self.tally, self.load, self.loss)
        self.totals = Totals(self.flows, self.loss, self.tally, settings.epoch)
        self.matrix = Matrix(self.flows, settings, self.tally)
        self.reads = Reads(
            self.topology, self.flows.hops, self.load, self.totals, self.tally, settings.epoch
        )
        self.sampler = Sampler(
            settings, policy, self.topology, self.flows, self.loss, self.load, self.reads
        )
        self.tracker = Tracker(self.flows, self.totals, self.matrix, self.sampler)


class Driver:
    """A mode: it knows the flows' rules, and tells the tracker. It may ignore any event."""

    mode: str

    def packet(self, port: Port, packet: Packet, frame: bytes, now: float) -> None:
        """A host's frame has reached the controller."""

    def table_missed(self, switch: Switch, size: int, now: float) -> None:
        """A table-miss rule has sent the controller a frame of this size, of any kind."""

    def flow_mod(self, switch: Switch, message: bytes, now: float) -> None:
        """Another app in this process is about to send a flow-mod."""

    def packet_out(self, switch: Switch, message: bytes, now: float) -> None:
        """Another app in this process is about to send a packet-out."""

    def flow_removed(self, switch: Switch, rule: Rule, reason: int, now: float) -> None:
        """A switch has removed a rule, of ours or not."""

    def rule_missing(self, flow: Flow, position: int, now: float) -> None:
        """A read has found no rule."""

    def rule_refused(self, switch: Switch, refusal: Refusal, now: float) -> None:
        """A switch has refused a flow-mod of ours."""

    def switch_connected(self, switch: Switch, now: float) -> None:
        """What is sent here reaches the switch before any probe does."""

    def switch_ready(self, switch: Switch, now: float) -> None:
        """Its ports are known."""

    def switch_disconnected(self, switch: Switch, alive_at: float, now: float) -> None:
        """`alive_at` is the latest time at which it is known to have been working."""

    def switch_forgotten(self, switch: Switch, now: float) -> None:
        """Every flow that crosses it must be settled on return: its row will be reused."""

    def link_found(self, link: Link, now: float) -> None:
        """Called for one direction, when both have been added."""

    def link_lost(self, link: Link, now: float) -> None:
        """Called for each direction, when both have been removed."""

    def hosts_left(self, port: Port, mac: bytes | None, now: float) -> None:
        """The host with this MAC, or with None every host, is no longer at the port."""

    def busy_macs(self) -> set[bytes]:
        """Return the hosts that have flows, and so must not be forgotten."""
        return set()

    def unattributed(self) -> list[dict[str, Any]]:
        """Return the rules whose traffic belongs to no one pair, as the API lists them."""
        return []

    def unattributed_bytes(self) -> dict[str, float]:
        """Return all that such rules have ever counted, by reason."""
        return {}

    def tick(self, now: float) -> None:
        """Called about twenty times a second."""
