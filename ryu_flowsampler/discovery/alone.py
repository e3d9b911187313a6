"""Takes the probes and echoes that are to be timed out of their round, and sends one at a time."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable

from ryu_flowsampler.model.switches import Port, Switch

# With more than this many waiting, a message goes in its round too, so that no check is held up.
MOST_PUT_OFF = 20


class Alone:
    """The ports and switches that are waiting for a tick of their own."""

    def __init__(
        self, probe: Callable[[Port, float], bool], echo: Callable[[Switch, float], None]
    ) -> None:
        self._probe, self._echo = probe, echo
        self._waiting: OrderedDict[Port | Switch, None] = OrderedDict()

    def takes_probe(self, port: Port) -> bool:
        """Return whether the port's probe of this round will go by itself."""
        return any(link.probe_times.wanted for link in port.links.values()) and self._take(port)

    def takes_echo(self, switch: Switch, due: bool) -> bool:
        times = switch.echo_times
        if times.wanted and (due or times.tries) and switch.channel:
            return any(port.links for port in switch.ports.values()) and self._take(switch)
        return False

    def _take(self, subject: Port | Switch) -> bool:
        self._waiting[subject] = None
        return len(self._waiting) <= MOST_PUT_OFF

    def tick(self, now: float) -> None:
        subject = self._waiting.popitem(last=False)[0] if self._waiting else None
        if isinstance(subject, Switch):
            subject.echo_times.sent_alone(now)
            self._echo(subject, now)
        elif subject is not None and self._probe(subject, now):
            for link in subject.links.values():
                link.probe_times.sent_alone(now)
