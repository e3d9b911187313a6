"""Finds other flowsamplers that forward on our switches, and so deliver packets a second time."""

from __future__ import annotations

from ryu_flowsampler.base.faults import LOG
from ryu_flowsampler.model.network import Network, NetworkListener
from ryu_flowsampler.model.switches import Switch
from ryu_flowsampler.openflow import greetings, wire

# A rival is greeted again after this much silence, and forgotten if it does not answer.
ASK_SECONDS, FORGET_SECONDS = 20.0, 30.0
MOST_RIVALS = 8


class Rivals(NetworkListener):
    """Greets once at each switch that connects. With no rival, it sends nothing more."""

    def __init__(self, network: Network, run: bytes, name: str) -> None:
        self._network, self._run, self.name = network, run, name
        # By name: where and when each was last heard, and whether it has been greeted since.
        self._heard: dict[str, tuple[Switch, float, bool]] = {}
        network.subscribe(self)

    @property
    def names(self) -> list[str]:
        return sorted(self._heard)

    def switch_ready(self, switch: Switch, now: float) -> None:
        self._greet(switch, asks=True)

    def hear(self, switch: Switch, frame: bytes, now: float) -> None:
        greeting = greetings.read(frame)
        if greeting.run == self._run:
            return
        if greeting.name not in self._heard:
            if len(self._heard) >= MOST_RIVALS:
                return
            LOG.warning(
                "a second forwarder, %s, also controls switch %s, so packets may be delivered "
                "twice. Stop one, set mode = observe on one, or set peer on both",
                greeting.name, switch.label,
            )  # fmt: skip
        self._heard[greeting.name] = switch, now, False
        if greeting.asks:
            self._greet(switch, asks=False)

    def sweep(self, now: float) -> None:
        for name, (switch, at, asked) in list(self._heard.items()):
            if now - at > FORGET_SECONDS and asked:
                del self._heard[name]
                LOG.info("the second forwarder, %s, has gone", name)
            elif now - at > ASK_SECONDS and not asked:
                self._heard[name] = switch, now - ASK_SECONDS, True
                self._greet(switch, asks=True)

    def _greet(self, switch: Switch, *, asks: bool) -> None:
        frame = greetings.Greeting(self._run, asks, self.name).frame()
        switch.packet_out((wire.PORT_CONTROLLER,), frame)
