"""Finds links by probing ports, and notices when they die.

A link exists once each end has heard a fresh, signed probe from the other. It dies when a port
goes down, or when so many probes in a row are lost that no working link would do that.

Probes back off as in Trickle (RFC 6206): a port's interval doubles while nothing changes. Every
interval is a power of two of one clock's rounds, so a switch's probes come together and it wakes
once.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ryu_flowsampler.base.faults import FaultCounters
from ryu_flowsampler.channel.connections import Connections
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.discovery.evidence import Evidence
from ryu_flowsampler.model.network import Network, NetworkListener
from ryu_flowsampler.model.switches import Link, Port, Switch
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.openflow.probes import Probe, Signer

ROUND_SECONDS, MOST_ROUNDS = 2.0, 32
# A switch that talks anyway is sent an echo this rarely, to keep its round trip up to date.
ROUND_TRIP_ROUNDS, NEAREST_ROUNDS = 160, 4
RETRY_SECONDS = 0.25
# The probes of each retry. A link that loses half its packets loses them all once in 2^40 tries.
RETRY_BURSTS = (1, 1, 2, 4, 8, 8, 8, 8)
# A probe that would make a new link must arrive within this many seconds.
FRESH_SECONDS = 1.0
# Both directions must be heard this close together.
PAIRING_SECONDS = 10.0
# Frames can leak over a link in the moment before it is found, and must not mark it as a host's.
SETTLE_SECONDS = 0.25
HOST_PORT_SECONDS = 60.0
HOST_PORT_ROUNDS = 5


@dataclass
class _State:
    """What probing knows about one port."""

    # Its latest probe that was heard, where and when.
    heard_stamp: float = -math.inf
    heard_by: Port | None = None
    heard_at: float = -math.inf
    sent_at: float = -math.inf
    retries: int = 0
    # The rounds between its probes.
    interval: int = 1
    former_peer: Port | None = None


class Discovery(NetworkListener):
    """Sends probes and echoes, and adds and removes the network's links by what comes back."""

    def __init__(
        self,
        settings: Settings,
        secret: bytes,
        network: Network,
        connections: Connections,
        evidence: Evidence,
        faults: FaultCounters,
    ) -> None:
        key = settings.domain_key
        self._signer = Signer(key.encode() if key else secret, settings.domain)
        self._settings, self._network, self._faults = settings, network, faults
        self._echo, self._evidence = connections.echo, evidence
        self._backs_off = settings.probe_interval is None
        self._round_seconds = settings.probe_interval or ROUND_SECONDS
        self._states: dict[Port, _State] = {}
        self._urgent: dict[Port, _State] = {}
        # Links' ports that have been probed, and not yet heard at the far end.
        self._awaited: dict[Port, _State] = {}
        self._rounds = 0
        self._round_due = self._retry_due = -math.inf
        network.subscribe(self)

    def port_changed(self, port: Port, up: bool, now: float) -> None:
        if up:
            self.watch(port, now)
        else:
            self._states.pop(port, None)
            self._urgent.pop(port, None)
            self._awaited.pop(port, None)

    def switch_ready(self, switch: Switch, now: float) -> None:
        for port in switch.ports.values():
            # Its links may have died while it was away.
            if port.up_since < now:
                self.watch(port, now)

    def link_found(self, link: Link, now: float) -> None:
        assert link.dst.link is not None
        for each in (link, link.dst.link):
            self._evidence.link_found(each.index, now)

    def link_lost(self, link: Link, now: float) -> None:
        if state := self._states.get(link.src):
            state.interval = 1

    def watch(self, port: Port, now: float) -> None:
        """Start probing a port, eagerly at first."""
        if port.number <= wire.PORT_MAX:
            state = self._urgent[port] = self._states.setdefault(port, _State())
            state.retries, state.interval = 0, 1
            self._send(port, state, now)

    def tick(self, now: float, epoch_begins: bool) -> None:
        # A round shares the write of an epoch's reads if one is near, so a switch wakes once.
        slack = min(self._settings.epoch, self._round_seconds) / 2
        if now >= self._round_due + (-slack if epoch_begins else slack):
            self._round_due = now + self._round_seconds
            self._round(now)
        if now >= self._retry_due:
            self._retry_due = now + RETRY_SECONDS
            self._check_awaited(now)
            self._retry(now)
            if self._backs_off:
                self._probe_doubted(now)

    def hear(self, port: Port, frame: bytes, now: float) -> None:
        probe = self._signer.read(frame)
        ours = self._settings.domain or ""
        if probe is None or port not in self._states:
            accepted = False
        elif probe.domain == ours:
            accepted = probe.signed and self._hear_own(port, probe, now)
        else:
            accepted = bool(ours and probe.domain) and self._hear_foreign(port, probe, now)
        if not accepted:
            message = f"refused a probe at {port}: it is forged, replayed or another controller's"
            self._faults.add("refused_probe", now, message)

    def _hear_own(self, port: Port, probe: Probe, now: float) -> bool:
        switch = self._network.switches.get(probe.dpid)
        source = switch.ports.get(probe.port) if switch else None
        if source is None or source not in self._states:
            return True  # It went down while the probe was on its way.
        state = self._states[source]
        if source.link is not None and source.link.dst is port:
            state.heard_at, state.retries = now, 0
            self._evidence.proved_at[source.link.index] = now
            if self._urgent:
                self._urgent.pop(source, None)
            return True
        if source is port or source.link or port.link or probe.sent < state.heard_stamp:
            return False
        # Where another app floods LLDP, a probe reaches several ports, its neighbour first.
        repeated = probe.sent == state.heard_stamp and state.heard_by not in (None, port)
        if repeated or now - probe.sent > FRESH_SECONDS:
            return False
        if state.former_peer is not port and (
            _has_hosts(port, source, now) or _has_hosts(source, port, now)
        ):
            return False
        state.heard_stamp, state.heard_by, state.heard_at = probe.sent, port, now
        back = self._states[port]
        if back.heard_by is source and now - back.heard_at < PAIRING_SECONDS:
            for end, each, peer in ((source, state, port), (port, back, source)):
                each.former_peer, each.retries, each.heard_at = peer, 0, now
                self._urgent.pop(end, None)
            self._network.add_link(source, port, now)
        elif back.sent_at < now:
            self.watch(port, now)
        return True

    def _hear_foreign(self, port: Port, probe: Probe, now: float) -> bool:
        if port.link or (self._settings.domain_key and not probe.signed):
            return False
        if port.border != probe.domain:
            if not probe.signed and _has_hosts(port, port, now):
                return False
            self._network.set_border(port, probe.domain, now)
        if probe.seeking:
            self._send(port, self._states[port], now)
        return True

    def _round(self, now: float) -> None:
        self._rounds += 1
        for switch in self._network.switches.values():
            if self._needs_echo(switch, now):
                self._echo(switch, now)
        for port, state in self._states.items():
            unclaimed = port.host_heard_at < port.up_since
            may_be_link = port.link or port.border or state.former_peer or unclaimed
            if self._rounds % (state.interval * (1 if may_be_link else HOST_PORT_ROUNDS)):
                continue
            if self._backs_off:
                recently = now - state.interval * ROUND_SECONDS / 2
                state.interval = min(2 * state.interval, MOST_ROUNDS)
                if port.link and self._evidence.proved_at[port.link.index] > recently:
                    continue
            if port.switch.responsive and port not in self._urgent:
                self._send(port, state, now)

    def _needs_echo(self, switch: Switch, now: float) -> bool:
        if switch.channel is None or not self._backs_off:
            return switch.channel is not None
        if self._settings.preference == "nearest" and switch.device.budget != 0:
            return self._rounds % NEAREST_ROUNDS == 0
        # Any message is proof of life, and a switch with links passes their probes up to us.
        silent = now - switch.channel.heard_at > 1.1 * MOST_ROUNDS * ROUND_SECONDS
        return self._rounds % (MOST_ROUNDS if silent else ROUND_TRIP_ROUNDS) == 0

    def _probe_doubted(self, now: float) -> None:
        for index in self._evidence.update(now).tolist():
            if link := self._network.links.get(index):
                port = link.src
                if port not in self._urgent and port not in self._awaited:
                    self._send(port, self._states[port], now)

    def _check_awaited(self, now: float) -> None:
        for port, state in list(self._awaited.items()):
            if port.link is None or state.heard_at >= state.sent_at:
                del self._awaited[port]
            elif now - state.sent_at >= 1.5 * RETRY_SECONDS:
                self._urgent[port] = self._awaited.pop(port)

    def _retry(self, now: float) -> None:
        probed: set[Switch] = set()
        for port, state in list(self._urgent.items()):
            if port not in self._urgent:
                continue
            ends = (port.switch, port.link.dst.switch) if port.link else (port.switch,)
            # Silence counts against a link only while both its switches keep up with us. One lost
            # probe is common, so the first retry goes without asking them.
            if state.retries and any(switch.echoed_at < state.sent_at for switch in ends):
                probed.update(each for each in ends if each.echo_sent_at < state.sent_at)
            elif state.retries < len(RETRY_BURSTS):
                for _ in range(RETRY_BURSTS[state.retries] if port.link or state.heard_by else 1):
                    self._send(port, state, now)
                state.retries += 1
                probed.update(ends if state.retries > 1 else ())
            else:
                self._give_up(port, now)
        for switch in probed:
            self._echo(switch, now)

    def _give_up(self, port: Port, now: float) -> None:
        for end in (port, port.link.dst) if port.link else (port,):
            self._urgent.pop(end, None)
            self._states[end].retries = 0
            if port.link:
                self._states[end].heard_by = None
        if port.link:
            self._network.remove_link(port.link, now)

    def _send(self, port: Port, state: _State, now: float) -> None:
        state.sent_at = now
        if port.link:
            self._awaited[port] = state
        seeking = not (port.link or port.border)
        frame = self._signer.frame(port.switch.dpid, port.number, now, seeking)
        port.switch.send(wire.packet_out((port.number,), frame))


def _has_hosts(port: Port, other: Port, now: float) -> bool:
    """Whether a host has spoken at `port` although `other` was there to be found."""
    settled = max(port.up_since, other.up_since) + SETTLE_SECONDS
    return port.host_heard_at > max(settled, now - HOST_PORT_SECONDS)
