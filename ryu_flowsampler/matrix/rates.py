"""Each flow's rate, from its log of recent readings. Worked out only when somebody asks."""

from __future__ import annotations

import numpy as np

from ryu_flowsampler.arrays import Floats, Ints
from ryu_flowsampler.matrix.loss import LinkLoss
from ryu_flowsampler.sampling.flows import FlowTable

MAX_LAYERS = 24


def log_shape(window: float, epoch: float) -> tuple[int, int]:
    """Return the layers that a log needs to cover the window, and the epochs that share each."""
    epochs = max(1, round(window / epoch))
    stride = -(-epochs // (MAX_LAYERS - 1))
    return -(-epochs // stride) + 1, stride


def byte_rates(flows: FlowTable, loss: LinkLoss, rows: Ints, window: float, epoch: float) -> Floats:
    """Return bytes a second over the window that ends with each flow's latest reading."""
    newest = flows.time[rows]
    age = (newest - flows.log_time.take(rows, axis=1)).astype(np.float32)
    span, gain = flows.log_span.take(rows, axis=1), flows.log_bytes.take(rows, axis=1)
    reach = window + epoch / 10

    # Two readings of one rule give a rate whatever the other switches have counted or lost. Take
    # every such interval that lies inside the window, or else the latest.
    inside = age + span <= reach
    latest = (age == age.min(axis=0)) & np.isfinite(age)
    used = inside | (latest & ~inside.any(axis=0))
    weight = used.astype(np.float32)
    if loss.any_loss and len(rows):
        layer, at = np.nonzero(used)
        last = flows.last_hop(rows[at])
        hop = np.minimum(flows.first[rows[at]] + flows.log_position[layer, rows[at]], last)
        survival = loss.survival(hop, last)
        gain[layer, at] *= survival
        # A hop before a lossy link tells what should have arrived, not what did. So the greater
        # the loss after it, and the less sure, the less its intervals count.
        trust = np.where(loss.sampled_at > newest.max() - window, loss.trust, loss.trust / 10)
        weight[layer, at] = np.maximum(loss.along(trust, hop, last) * survival**2, 1e-6)
    covered = (span * used).sum(axis=0, dtype=float)
    # A first reading just after the start would otherwise make a spike of one packet.
    rates = (gain * weight).sum(axis=0, dtype=float) / np.maximum(
        (span * weight).sum(axis=0), 1e-12
    )
    rates *= np.minimum(covered / (0.9 * max(epoch, 0.5)), 1)

    # Where each switch is read too rarely for that, but they agree, fit a line through them all.
    recent = age <= reach
    sparse = (latest & ~inside).any(axis=0) | ((covered < window / 2) & (age > reach).any(axis=0))
    fit = np.flatnonzero(sparse & (flows.drifts_until[rows] < newest) & (recent.sum(axis=0) > 1))
    if len(fit):
        points = recent[:, fit]
        time = np.where(points, -age[:, fit].astype(float), 0)
        time = (time - time.sum(axis=0) / points.sum(axis=0)) * points
        spread = (time * time).sum(axis=0)
        slope = (time * flows.log_total.take(rows[fit], axis=1)).sum(axis=0)
        wide = spread > (window / 4) ** 2
        rates[fit[wide]] = np.maximum(slope[wide] / spread[wide], 0)
    return rates
