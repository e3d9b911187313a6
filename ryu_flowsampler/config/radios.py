"""What a device pays for its radio: the costs of the energy model, and presets of them."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Costs:
    """The defaults are an example: a 60 mW radio at 250 kbit/s."""

    battery_joules: float = 20_000.0  # at capacity 1
    idle_milliwatts: float = 0.1
    wake_millijoules: float = 0.6  # 10 ms of radio
    request_millijoules: float = 0.17  # 88 bytes: the request, and its reply's header
    entry_millijoules: float = 0.2  # 104 bytes
    byte_microjoules: float = 1.92  # of every other message, and of traffic


MEANINGS = {
    "battery_joules": "the battery of a switch of capacity 1 that the devices file gives none",
    "idle_milliwatts": "what a switch draws when nothing asks it",
    "wake_millijoules": "each time that a control message wakes it",
    "request_millijoules": "each request",
    "entry_millijoules": "each entry that it returns",
    "byte_microjoules": "each other byte that it sends or receives",
}
REQUEST_BYTES, ENTRY_BYTES = 88, 104

# The charges are those of the 6TiSCH simulator (SimEngine/Mote/MoteDefines.py), which credits
# Vilajosana et al., "A Realistic Energy Consumption Model for TSCH Networks", IEEE Sensors, 2014.
_SEND_MICROCOULOMBS, _RECEIVE_MICROCOULOMBS, _LISTEN_MICROCOULOMBS = 54.5, 32.6, 6.4
# These are our assumptions: two AA cells, and one slot of listening in a frame of 101 of 10 ms.
_VOLTS, _MILLIAMP_HOURS, _SLOTFRAME_SECONDS = 3.0, 2200, 1.01
# A frame of 127 bytes carries this many, after a header with long addresses and a checksum.
_FRAME_PAYLOAD = 104
_FRAME_MILLIJOULES = _VOLTS * (_SEND_MICROCOULOMBS + _RECEIVE_MICROCOULOMBS) / 2 / 1000

RADIOS = {
    "example": Costs(),
    "802.15.4": Costs(
        battery_joules=_VOLTS * _MILLIAMP_HOURS * 3.6,
        idle_milliwatts=_VOLTS * _LISTEN_MICROCOULOMBS / _SLOTFRAME_SECONDS / 1000,
        # A message and its answer each leave half of their last frame empty, on average.
        wake_millijoules=_FRAME_MILLIJOULES,
        request_millijoules=_FRAME_MILLIJOULES * REQUEST_BYTES / _FRAME_PAYLOAD,
        entry_millijoules=_FRAME_MILLIJOULES * ENTRY_BYTES / _FRAME_PAYLOAD,
        byte_microjoules=1000 * _FRAME_MILLIJOULES / _FRAME_PAYLOAD,
    ),
}
