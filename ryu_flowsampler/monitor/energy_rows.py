"""The energy model's figures as fields of the snapshots. One that is not known is nan."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ryu_flowsampler.energy import model as energy
from ryu_flowsampler.monitor.monitor import Monitor

Row = dict[str, Any]


def switch_fields(monitor: Monitor) -> dict[int, Row]:
    """Return each switch's fields, by its index."""
    meter, by_index = monitor.energy, monitor.network.by_index
    drain, mains = meter.unmonitored + meter.monitoring, np.isinf(meter.given)
    columns = {
        "milliwatts": drain,
        "monitoring_share": meter.monitoring / np.where(drain > 0, drain, math.nan),
        "days_left": meter.days_left(),
        "battery_joules": np.where(meter.is_given, meter.joules, math.nan),
    }
    lists = {name: np.where(np.isinf(v), math.nan, v).tolist() for name, v in columns.items()}
    lists |= {
        "mains": mains.tolist(),
        "relayed_bytes": meter.relayed_bytes.round().astype(int).tolist(),
    }
    relays = dict(enumerate(map(by_index.get, meter.model.relays.parent.tolist())))
    return {
        index: {
            **{name: values[index] for name, values in lists.items()},
            "relay": relay.label if (relay := relays.get(index)) else None,
        }
        for index in by_index
    }


def summary(monitor: Monitor) -> Row:
    """Return the first battery to go flat, among those that are given, and the control paths."""
    meter = monitor.energy
    days = np.nan_to_num(meter.days_left(), nan=math.inf, posinf=math.inf)
    index = int(days.argmin())
    first = monitor.network.by_index.get(index) if days[index] < math.inf else None
    unmonitored = energy.days(meter.joules, meter.unmonitored)[meter.is_given]
    return {
        "days_left": float(days[index]),
        "first_flat": first and first.label,
        "first_flat_name": first and first.name,
        "days_unmonitored": float(unmonitored.min(initial=math.inf)),
        "radio": monitor.settings.radio,
        "in_band": [each.label for each in meter.paths.entrances],
        "in_band_unknown": list(meter.paths.unknown),
    }
