"""An OpenFlow 1.3 switch in Python, written from the specification and not from our codec."""

import struct
from dataclasses import dataclass

CONTROLLER = 0xFFFFFFFD
ALL_ONES = 2**64 - 1
IN_PORT = 0


def message(kind, xid, body=b""):
    return struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body


def split(data):
    """Return the whole messages at the start of `data`, and the rest."""
    found, at = [], 0
    while len(data) - at >= 8:
        length = int.from_bytes(data[at + 2 : at + 4], "big")
        if at + length > len(data):
            break
        found.append(bytes(data[at : at + length]))
        at += length
    return found, data[at:]


def is_stats_reply(data):
    return data[1] == 19 and data[8:10] == b"\0\1"


def oxm(fields):
    body = b"".join(struct.pack("!HBB", 0x8000, n << 1, len(v)) + v for n, v in fields.items())
    return struct.pack("!HH", 1, 4 + len(body)) + body + bytes(-(4 + len(body)) % 8)


def read_oxm(data, start):
    length = int.from_bytes(data[start + 2 : start + 4], "big")
    fields, at = {}, start + 4
    while at < start + length:
        fields[data[at + 2] >> 1] = data[at + 4 : at + 4 + data[at + 3]]
        at += 4 + data[at + 3]
    return fields, start + (length + 7) // 8 * 8


def frame_fields(frame):
    fields = {3: frame[:6], 4: frame[6:12], 5: frame[12:14]}
    if frame[12:14] == b"\x08\x00":
        fields |= {10: frame[23:24], 11: frame[26:30], 12: frame[30:34]}
        if frame[23] == 17:
            fields |= {15: frame[34:36], 16: frame[36:38]}
    return fields


@dataclass(eq=False)
class Rule:
    cookie: int
    priority: int
    fields: dict
    output: int
    idle: int = 0
    flags: int = 0
    born: float = 0.0
    used: float = 0.0
    packets: int = 0
    bytes: int = 0
    # What a request sees: like Open vSwitch's, the counters move in steps.
    shown: tuple = (0, 0)

    def timing(self, now):
        seconds, fraction = divmod(now - self.born, 1)
        return int(seconds), int(fraction * 1e9)


class ModelSwitch:
    def __init__(self, dpid, network):
        self.dpid, self.network = dpid, network
        self.ports = {}
        # By the addresses that they match, which is None for all but flows' rules.
        self.rules = {}
        self.by_cookie = {}
        self.capacity = None
        self.counts = True
        # Like Open vSwitch, credit the rest of a burst that missed to the rule that it causes.
        self.caches_misses, self._cached = False, []
        self.outgoing = []
        # Takes each message for the controller, and returns the messages to send in its place.
        self.tamper = None
        self.stalled = False
        self.connected = False
        self.requests = self.flow_mods = 0
        self.unread = b""

    def all_rules(self):
        return [rule for rules in self.by_cookie.values() for rule in rules]

    def flow_rules(self):
        return [rule for rule in self.all_rules() if 11 in rule.fields]

    def send(self, data):
        if self.connected:
            self.outgoing += self.tamper(data) if self.tamper else [data]

    def receive(self, data):
        self.unread += data
        if self.stalled:
            return
        messages, self.unread = split(self.unread)
        for each in messages:
            kind, xid = each[1], int.from_bytes(each[4:8], "big")
            if kind == 2:
                self.send(message(3, xid, each[8:]))
            elif kind == 5:
                self.send(message(6, xid, struct.pack("!QIBB2xII", self.dpid, 0, 1, 0, 1, 0)))
            elif kind == 13:
                end = 24 + int.from_bytes(each[16:18], "big")
                for at in range(24, end, 16):
                    self.network.emit(
                        self, int.from_bytes(each[at + 4 : at + 8], "big"), each[end:]
                    )
            elif kind == 14:
                self._flow_mod(each, xid)
            elif kind == 18 and each[9] == 13:
                self._reply(xid, 13, [self.describe(number) for number in self.ports])
            elif kind == 18 and each[9] == 1:
                self.requests += 1
                rules = self._with_cookie(*struct.unpack_from("!QQ", each, 32))
                self._reply(xid, 1, [self._entry(rule) for rule in rules])

    def describe(self, number):
        down = not self.ports[number].up
        return struct.pack("!I12x16sII24x", number, b"port%d" % number, 0, down)

    def forward(self, number, frame, count):
        """Take `count` copies of a frame in at a port."""
        fields = frame_fields(frame) | {IN_PORT: number.to_bytes(4, "big")}
        near = self.rules.get(_addresses(fields), []) + self.rules.get(None, [])
        fitting = [rule for rule in near if rule.fields.items() <= fields.items()]
        if not fitting:
            return
        rule = max(fitting, key=lambda each: each.priority)
        rule.packets, rule.bytes = rule.packets + count, rule.bytes + count * len(frame)
        rule.used = self.network.now
        if rule.output == CONTROLLER:
            if self.caches_misses and rule.priority == 1:
                self._cached += [(rule, fields, len(frame))] * (count - 1)
            head = struct.pack("!IHBBQ", 2**32 - 1, len(frame), 1, 0, rule.cookie)
            for _ in range(count):
                self.send(message(10, 0, head + oxm({IN_PORT: fields[IN_PORT]}) + b"\0\0" + frame))
        elif rule.output != number:
            self.network.emit(self, rule.output, frame, count)

    def step(self):
        """Show the counters, and expire idle rules."""
        self._cached = []
        for rule in self.all_rules():
            rule.shown = rule.packets, rule.bytes
            if rule.idle and self.network.now - rule.used >= rule.idle:
                self.remove(rule, 0)

    def add(self, rule):
        rule.born = rule.used = self.network.now
        self.rules.setdefault(_addresses(rule.fields), []).append(rule)
        self.by_cookie.setdefault(rule.cookie, []).append(rule)

    def remove(self, rule, reason=None):
        """Take a rule out; without a reason, silently."""
        for index, key in ((self.rules, _addresses(rule.fields)), (self.by_cookie, rule.cookie)):
            index[key].remove(rule)
            if not index[key]:
                del index[key]
        if reason is not None and rule.flags & 1:
            head = (rule.cookie, rule.priority, reason, 0, *rule.timing(self.network.now))
            body = struct.pack("!QHBBIIHHQQ", *head, rule.idle, 0, *self._counters(rule))
            self.send(message(11, 0, body + oxm(rule.fields)))

    def wipe(self):
        self.rules, self.by_cookie = {}, {}

    def _counters(self, rule):
        return rule.shown if self.counts else (ALL_ONES, ALL_ONES)

    def _with_cookie(self, cookie, mask):
        if mask == ALL_ONES:
            return list(self.by_cookie.get(cookie, ()))
        return [rule for rule in self.all_rules() if rule.cookie & mask == cookie & mask]

    def _flow_mod(self, data, xid):
        self.flow_mods += 1
        cookie, mask, _, command, idle, _, priority, flags = struct.unpack_from(
            "!QQBBHHH12xH", data, 8
        )
        fields, end = read_oxm(data, 48)
        if command == 3:
            for rule in self._with_cookie(cookie, mask):
                self.remove(rule, 2)
            return
        assert command == 0
        output = int.from_bytes(data[end + 12 : end + 16], "big")
        rule = Rule(cookie, priority, fields, output, idle, flags)
        for old in self.rules.get(_addresses(fields), []):
            if (old.priority, old.fields) == (priority, fields):
                self.remove(old)
                if not flags & 4:
                    rule.packets, rule.bytes, rule.shown = old.packets, old.bytes, old.shown
                break
        if self.capacity is not None and len(self.all_rules()) >= self.capacity:
            self.send(message(1, xid, struct.pack("!HH", 5, 1) + data[:64]))
            return
        self.add(rule)
        for missed in [each for each in self._cached if fields.items() <= each[1].items()]:
            self._cached.remove(missed)
            for credited, sign in ((missed[0], -1), (rule, 1)):
                credited.packets += sign
                credited.bytes += sign * missed[2]

    def _entry(self, rule):
        tail = oxm(rule.fields) + struct.pack("!HH4xHHIH6x", 4, 24, 0, 16, rule.output, 0)
        timing = rule.timing(self.network.now)
        head = (48 + len(tail), 0, *timing, rule.priority, rule.idle, 0, rule.flags, rule.cookie)
        return struct.pack("!HBxIIHHHH4xQQQ", *head, *self._counters(rule)) + tail

    def _reply(self, xid, kind, entries):
        parts = [entries[at : at + 300] for at in range(0, len(entries), 300)] or [[]]
        for part in parts:
            head = struct.pack("!HH4x", kind, part is not parts[-1])
            self.send(message(19, xid, head + b"".join(part)))


def _addresses(fields):
    return (fields[11], fields[12]) if 11 in fields else None
