"""A capture on the links of an in-band lab. It shares no code with the controller.

Each frame is taken where it arrives. So one that a link loses is not counted beyond that link, and
one that TCP sends again is counted again.
"""

from __future__ import annotations

import selectors
import socket
import struct
import threading
import time
from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

from mininet_topos.buffers import dropped_frames, force_receive_buffer

# Stands for the controller's machine, at the far end of the gateway's cable.
CONTROLLER = 0
ALL_TYPES = socket.htons(3)
_IPV4 = b"\x08\x00"


class Frame(NamedTuple):
    """A frame that has come from the switch `src` to the switch `dst`."""

    time: float
    src: int
    dst: int
    data: bytes
    # The switch whose control connection it belongs to, if it belongs to one.
    owner: int | None


class LinkCapture:
    """Made by `InBandLab.capture`. Times are those of `time.monotonic`."""

    def __init__(
        self,
        sockets: Mapping[int, socket.socket],
        neighbours: Mapping[str, int],
        addresses: Mapping[int, str],
        ports: Collection[int],
    ) -> None:
        """Take a packet socket on each switch, and the neighbour at each interface to record."""
        self._sockets, self._neighbours, self._ports = sockets, neighbours, ports
        self._owners = {socket.inet_aton(address): each for each, address in addresses.items()}
        self._log: list[Frame] = []
        self._dropped, self._open = 0, True
        self._selector = selectors.DefaultSelector()
        for switch, capture in sockets.items():
            force_receive_buffer(capture, 32 << 20)
            self._selector.register(capture, selectors.EVENT_READ, switch)
        self._thread = threading.Thread(target=self._capture, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._open = False
        self._thread.join()
        self._selector.close()
        for capture in self._sockets.values():
            capture.close()

    def frames(self, since: float = 0) -> list[Frame]:
        """Return every frame from a time on."""
        self._dropped += sum(map(dropped_frames, self._sockets.values())) if self._open else 0
        if self._dropped:
            raise RuntimeError("the capture has missed a frame, so its counts would be too low")
        return [each for each in self._log[:] if each.time >= since]

    def relayed_bytes(self, since: float = 0) -> Counter[int]:
        """Return for each switch the IP bytes that it was handed of others' control connections."""
        relayed: Counter[int] = Counter()
        for frame in self.frames(since):
            if frame.owner not in (None, frame.dst):
                relayed[frame.dst] += int.from_bytes(frame.data[16:18], "big")
        return relayed

    def control_path(self, switch: int, since: float = 0) -> list[int]:
        """Return the way of the latest segment from `switch` that has reached the gateway."""
        frames = [each for each in self.frames(since) if each.owner == switch]
        gateway = next((each.dst for each in frames if each.src == CONTROLLER), None)
        arrived = [each for each in frames if each.dst == gateway and each.src != CONTROLLER]
        if not arrived:
            return [switch] if switch == gateway else []
        # A flooded segment may come to a switch again, at a blocked port. The first time counts.
        came_from = {e.dst: e.src for e in reversed(frames) if e.data == arrived[-1].data}
        path = [arrived[-1].dst]
        while path[0] != switch and path[0] in came_from:
            path.insert(0, came_from.pop(path[0]))
        return path

    def _capture(self) -> None:
        while self._open:
            for key, _ in self._selector.select(0.1):
                data, (interface, _, way, *_) = self._sockets[key.data].recvfrom(1 << 16)
                if way != socket.PACKET_OUTGOING and interface in self._neighbours:
                    ends = self._neighbours[interface], key.data
                    self._log.append(Frame(time.monotonic(), *ends, data, self._owner(data)))

    def _owner(self, frame: bytes) -> int | None:
        if frame[12:14] != _IPV4 or len(frame) < 54 or frame[23] != socket.IPPROTO_TCP:
            return None
        source, target = struct.unpack_from("!HH", frame, 14 + (frame[14] & 15) * 4)
        if target in self._ports:
            return self._owners.get(frame[26:30])
        return self._owners.get(frame[30:34]) if source in self._ports else None
