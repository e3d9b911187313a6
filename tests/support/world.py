"""The monitor joined in memory to a model network, in simulated time."""

import contextlib
from collections import defaultdict, deque

import pytest
from prometheus_client.parser import text_string_to_metric_families

from fake_switch.profile import OPEN_VSWITCH
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.export.metrics import scrape
from ryu_flowsampler.export.query import Query
from ryu_flowsampler.export.views import Views
from ryu_flowsampler.monitor.monitor import Monitor
from ryu_flowsampler.monitor.snapshot import Snapshots
from ryu_flowsampler.policies.registry import make_policy
from tests.support.model_network import Network

TICK = 0.05


class World(Network):
    mode, shared = "forward", False
    # Seconds that a control message takes each way.
    control_delay = 0
    query = Query

    def __init__(
        self,
        edges,
        seed=0,
        step=0.5,
        profile=OPEN_VSWITCH,
        devices=None,
        announce=True,
        switches=(),
        **settings,
    ):
        super().__init__(edges, seed, step, profile=profile, switches=switches)
        self.settings, self.devices = Settings(**{"idle_timeout": 3, **settings}), devices or {}
        self.start_controller()
        self.run(0.5)
        for host in self.hosts.values() if announce else ():
            host.announce()
        self.exchange()

    def start_controller(self):
        """Start a new controller, as after a crash of the old one."""
        policy = make_policy(self.settings.policy)
        self.monitor = Monitor(
            self.settings, policy, self.rng.bytes(32), self.now, self.mode, self.shared
        )
        self.monitor.sampler.set_devices(self.devices)
        self.snapshots = Snapshots(self.monitor, contextlib.nullcontext(), lambda: self.now)
        self.views = Views(self.snapshots)
        self.channels, self._on_the_way = {}, defaultdict(deque)
        for dpid in self.switches:
            self.connect(dpid)

    def kill_controller(self):
        self.monitor = None
        for switch in self.switches.values():
            switch.connected = False

    @contextlib.contextmanager
    def paused_controller(self):
        """Stop the controller for so long that the switches close their connections."""
        monitor = self.monitor
        self.kill_controller()
        yield
        self.monitor = monitor
        for dpid in self.switches:
            self.disconnect(dpid)
        for dpid in self.switches:
            self.connect(dpid)

    def connect(self, dpid, switch=None):
        switch = switch or self.switches[dpid]
        switch.connect()
        self.channels[switch] = self.monitor.ledger.open(f"model-{len(self.channels)}", self.now)
        self.monitor.connections.connect(self.channels[switch], dpid, self.now)

    def disconnect(self, dpid):
        switch = self.switches[dpid]
        switch.connected = False
        self.monitor.connections.disconnect(self.channels.pop(switch), self.now)

    def exchange(self):
        """Pass messages both ways until there are none."""
        busy = self.monitor is not None
        while busy:
            busy = False
            written = defaultdict(bytes)
            for channel, data in self.monitor.ledger.drain(self.now):
                written[channel] += data
            for switch, channel in list(self.channels.items()):
                down = self._after_delay((channel, "down"), written[channel])
                if channel.closed:
                    switch.connected = False
                    del self.channels[switch]
                    continue
                if down or switch.unread:
                    self.tap(switch, down, to_switch=True)
                    switch.receive(down)
                up, switch.outgoing = b"".join(switch.outgoing), []
                if up := self._after_delay((channel, "up"), up):
                    self.tap(switch, up, to_switch=False)
                    self.monitor.dispatcher.receive(channel, up, self.now)
                busy |= bool(down or up)
                # In place of the kernel's count: each write is a segment, and is acknowledged.
                channel.account.header_bytes += 2 * 52 * (bool(down) + bool(up))

    def _after_delay(self, stream, data):
        if not self.control_delay:
            return data
        waiting, arrived = self._on_the_way[stream], b""
        if data:
            waiting.append((self.now + self.control_delay - 1e-3, data))
        while waiting and waiting[0][0] <= self.now:
            arrived += waiting.popleft()[1]
        return arrived

    def tap(self, switch, data, to_switch):
        """Is shown all that crosses a control channel."""

    def run(self, seconds, each_tick=None):
        for _ in range(round(seconds / TICK)):
            self.advance(TICK)
            if self.monitor is not None:
                self.exchange()
                self.now += 1e-6  # Past any rounding that would put a due epoch off by a tick.
                self.monitor.tick(self.now)
                self.exchange()
            if each_tick:
                each_tick()

    def rows(self, name, **query):
        return list(getattr(self.views, name)(Query(**query)).rows)

    def pair(self, src, dst):
        (row,) = self.rows("matrix", src=self.hosts[src].ip, dst=self.hosts[dst].ip)
        return row

    def rate(self, src, dst):
        return self.pair(src, dst)["bytes_per_second"]

    def path(self, src, dst):
        (flow,) = self.rows("flows", src=self.hosts[src].ip, dst=self.hosts[dst].ip)
        return [int(dpid, 16) for dpid in flow["path"]]

    def link_loss(self):
        return {(int(r["src"], 16), int(r["dst"], 16)): r["loss"] for r in self.rows("links")}

    def scrape(self):
        return "".join(scrape(self.snapshots))

    def metric(self, name, /, **labels):
        """Return the values of the matching samples."""
        return [
            sample.value
            for family in text_string_to_metric_families(self.scrape())
            for sample in family.samples
            if sample.name == f"flowsampler_{name}" and labels.items() <= sample.labels.items()
        ]

    def faults(self, kind):
        return self.monitor.faults.counts[kind]

    def assert_final_totals(self, tolerance=0.0):
        """Stop the traffic, let every flow end, and hold the matrix against what hosts received."""
        self.streams.clear()
        self.run(self.settings.idle_timeout + 6)
        assert self.rows("flows") == []
        assert self.packets
        for unit in ("packets", "bytes"):
            found = {
                (r["src"], r["dst"]): r[unit] for r in self.rows("matrix", limit=None) if r[unit]
            }
            truth = dict(getattr(self, unit))
            assert found == pytest.approx(truth, rel=tolerance), f"{found} for {truth}"
