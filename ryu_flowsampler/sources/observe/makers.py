"""Tells whether a switch is Open vSwitch, whose extensions observe mode can use."""

from __future__ import annotations

from ryu_flowsampler.channel.requests import Requests
from ryu_flowsampler.model.switches import Switch
from ryu_flowsampler.openflow import nicira


class Makers:
    """Asks a switch for its description once a connection, and only if the answer is needed."""

    def __init__(self, requests: Requests) -> None:
        self._requests = requests
        self._answers: dict[Switch, bool | None] = {}

    def forget(self, switch: Switch) -> None:
        self._answers.pop(switch, None)

    def is_open_vswitch(self, switch: Switch, now: float) -> bool | None:
        """Return None until the switch has answered."""

        def on_reply(body: bytes | None, then: float) -> None:
            self._answers[switch] = body is not None and body.startswith(nicira.MAKER)

        if switch not in self._answers:
            self._answers[switch] = None
            self._requests.send(switch, nicira.DESCRIPTION_QUERY, on_reply, now)
        return self._answers[switch]
