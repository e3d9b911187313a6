"""The forwarding half of the switch: it takes frames through the tables, and counts them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

from fake_switch import actions, fields, wire
from fake_switch.actions import Action
from fake_switch.profile import Profile
from fake_switch.tables import Rule, Tables

# Open vSwitch keeps a cached decision for this long after its last packet.
CACHE_SECONDS = 10.0

# Called for each output, with the action, the frame as it then is, and the rule if there is one.
Output = Callable[[Action, bytes, "Rule | None"], None]


class Network(Protocol):
    """What a switch is plugged into."""

    now: float

    def emit(self, switch: Any, number: int, frame: bytes, count: int) -> None:
        """Carry so many copies of a frame away from a port."""

    def rule_changed(self, switch: Any, rule: Rule) -> None:
        """Take note that a rule was added, changed or removed."""


class Datapath:
    """A switch's ports and tables. Its counters advance when `revalidate` is called.

    Open vSwitch counts only the first packet of a kind at once. It forwards the rest from a cache,
    and later credits them to the rules that match by then, which may be other rules.
    """

    def __init__(
        self, network: Network, profile: Profile, to_controller: Callable[[bytes], None]
    ) -> None:
        self._network, self.profile, self._to_controller = network, profile, to_controller
        self.tables = Tables()
        self.groups: dict[int, Sequence[Action]] = {}
        # Whether each port is up.
        self.ports: dict[int, bool] = {}
        # By input port and header: when a packet was last seen.
        self._cache: dict[tuple[int, int], float] = {}
        # Packets that the counters do not show yet: by port and frame, or else by rule.
        self._uncounted: dict[tuple[int, bytes], int] = {}
        self._unshown: dict[Rule, tuple[int, int]] = {}

    def forward(self, in_port: int, frame: bytes, count: int = 1) -> None:
        """Take so many copies of a frame in at a port."""
        if not self.profile.credits_late:
            for rule in self._traverse(in_port, frame, self._sender(in_port, count)):
                packets, size = self._unshown.get(rule, (0, 0))
                self._unshown[rule] = packets + count, size + count * len(frame)
                rule.used = self._network.now
            return
        key = in_port, fields.of_frame(frame)
        cached = count if key in self._cache else count - 1
        self._cache[key] = self._network.now
        if cached:
            self._uncounted[in_port, frame] = self._uncounted.get((in_port, frame), 0) + cached
        self._credit(in_port, frame, count - cached, self._sender(in_port, count))

    def packet_out(self, in_port: int, steps: Sequence[Action], frame: bytes) -> None:
        self._act(steps, frame, None, self._sender(in_port, 1))

    def revalidate(self) -> None:
        """Add the cache's packets to the rules' counters."""
        for (in_port, frame), count in self._uncounted.items():
            self._credit(in_port, frame, count, _discard)
        self._uncounted.clear()
        for rule in list(self._unshown) if self._unshown else ():
            self.settle(rule)

    def settle(self, rule: Rule) -> None:
        """Bring a rule's counters up to date, on a switch that credits each packet exactly."""
        packets, size = self._unshown.pop(rule, (0, 0))
        rule.packets, rule.bytes = rule.packets + packets, rule.bytes + size

    def age_cache(self) -> None:
        oldest = self._network.now - CACHE_SECONDS
        self._cache = {key: used for key, used in self._cache.items() if used > oldest}

    def wipe(self) -> None:
        """Lose every rule without a word, as in a reboot."""
        self.tables, self._cache, self._uncounted = Tables(), {}, {}

    def _credit(self, in_port: int, frame: bytes, count: int, output: Output) -> None:
        for rule in self._traverse(in_port, frame, output):
            if count:
                rule.packets += count
                rule.bytes += count * len(frame)
                rule.used = self._network.now

    def _traverse(self, in_port: int, frame: bytes, output: Output) -> Iterator[Rule]:
        table: int | None = self.profile.first_table
        metadata, rule = 0, None
        action_set: Sequence[Action] = ()
        while table is not None:
            header = fields.of_frame(frame) | in_port | metadata << fields.SHIFT[fields.METADATA]
            if (rule := self.tables.look_up(table, header)) is None:
                return
            yield rule
            _, applied, written, new_metadata, table = rule.instructions
            frame = self._act(applied, frame, rule, output)
            action_set = written or action_set
            metadata = metadata if new_metadata is None else new_metadata
        self._act(action_set, frame, rule, output)

    def _act(
        self, steps: Sequence[Action], frame: bytes, rule: Rule | None, output: Output
    ) -> bytes:
        for action in steps:
            if action.kind == actions.OUTPUT:
                output(action, frame, rule)
            elif action.kind == actions.GROUP:
                self._act(self.groups[action.target], frame, rule, output)
            elif action.kind == actions.PUSH_VLAN:
                frame = frame[:12] + action.value + b"\0\0" + frame[12:]
            elif action.kind == actions.POP_VLAN:
                frame = frame[:12] + frame[16:]
            elif action.kind == actions.SET_FIELD:
                frame = fields.set_field(frame, action.target, action.value)
        return frame

    def _sender(self, in_port: int, count: int) -> Output:
        def send(action: Action, frame: bytes, rule: Rule | None) -> None:
            port = action.target
            if port == wire.CONTROLLER:
                missed = rule is not None and not (rule.priority or rule.match.mask)
                origin = (rule.table, rule.cookie) if rule else (0, wire.ALL_ONES)
                length = int.from_bytes(action.value, "big")
                message = wire.packet_in(in_port, missed, *origin, frame, length)
                for _ in range(count):
                    self._to_controller(message)
            elif port == wire.TO_TABLE:
                self._credit(in_port, frame, count, send)
            elif port == wire.IN_PORT:
                self._network.emit(self, in_port, frame, count)
            else:
                for number in list(self.ports) if port in (wire.FLOOD, wire.ALL) else (port,):
                    if number != in_port:
                        self._network.emit(self, number, frame, count)

        return send


def _discard(action: Action, frame: bytes, rule: Rule | None) -> None:
    """Send nothing, because these packets have been forwarded already."""
