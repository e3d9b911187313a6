"""Each flow's rate, from its log of recent readings."""

from __future__ import annotations

import numpy as np

from ryu_flowsampler.base.arrays import Flags, Floats, Ints, layers_at
from ryu_flowsampler.estimate.last_step import LONGEST_STEP
from ryu_flowsampler.estimate.loss import LinkLoss
from ryu_flowsampler.model.flows import BYTES, FlowTable

MAX_LAYERS = 24
WINDOW_READS = 4
# Two hops' paces that differ by more than this share do not do so by chance.
UNEXPLAINED = 0.15
# A step can put a window's rate off by the first share. It is moved by at most the second.
STEP_SHARE, LEAN = 0.12, 0.04
# The weight of an interval that counts only when there is no better one.
LEAST_WORTH = 1e-6


def log_shape(window: float, epoch: float) -> tuple[int, int]:
    """Return the layers that a log needs to cover the window, and the epochs that share each."""
    epochs = max(1, round(window / epoch))
    stride = -(-epochs // (MAX_LAYERS - 1))
    return -(-epochs // stride) + 1, stride


def window_for(window: float, epoch: float, interval: Floats | float) -> Floats:
    """Return the window of flows that are read at these intervals. It must hold a few readings."""
    return np.where(interval > 1.001 * epoch, np.maximum(window, WINDOW_READS * interval), window)


def byte_rates(
    flows: FlowTable, loss: LinkLoss, rows: Ints, least_window: float, epoch: float
) -> Floats:
    """Return bytes a second over the window that ends with each flow's latest reading."""
    newest, window = flows.time[rows], window_for(least_window, epoch, flows.interval[rows])
    age = (newest - layers_at(flows.log_time, rows)).astype(np.float32)
    span, gain = layers_at(flows.log_span, rows), layers_at(flows.log_bytes, rows)
    reach = window + epoch / 10
    recent = age <= reach

    # Two readings of one rule give a rate whatever the other switches have counted or lost. Take
    # every such interval that lies inside the window, or else the latest.
    inside = age + span <= reach
    latest = (age == age.min(axis=0)) & np.isfinite(age)
    used = inside | (latest & ~inside.any(axis=0))
    drifts = flows.drifts_until[rows] >= newest
    if drifts.any():
        # Only the last hop is sure to show what arrives, so its latest interval always counts.
        at_end = layers_at(flows.log_position, rows) == flows.length[rows] - 1
        end_age = np.where(at_end & drifts & recent, age, np.inf)
        used |= (end_age == end_age.min(axis=0)) & np.isfinite(end_age)
    weight = used.astype(np.float32)
    if (loss.any_loss and len(rows)) or drifts.any():
        layer, at = np.nonzero(used)
        last = flows.last_hop(rows[at])
        hop = np.minimum(flows.first[rows[at]] + flows.log_position[layer, rows[at]], last)
        survival = loss.survival(hop, last)
        gain[layer, at] *= survival
        worth = _worth(flows, loss, hop, last, survival, newest.max() - window.max())
        worth[_off_by_a_step(at, hop == last, gain[layer, at], span[layer, at])] = LEAST_WORTH
        weight[layer, at] = worth
    covered = (span * used).sum(axis=0, dtype=float)
    # A first reading just after the start would otherwise make a spike of one packet.
    rates = (gain * weight).sum(axis=0, dtype=float) / np.maximum(
        (span * weight).sum(axis=0), 1e-12
    )
    rates *= np.minimum(covered / (0.9 * max(epoch, 0.5)), 1)

    # Where each switch is read too rarely for that, but they agree, fit a line through them all.
    sparse = (latest & ~inside).any(axis=0) | ((covered < window / 2) & (age > reach).any(axis=0))
    fit = np.flatnonzero(sparse & ~drifts & (recent.sum(axis=0, dtype=np.int8) > 1))
    if len(fit):
        points = recent.take(fit, axis=1)
        time = np.where(points, -age.take(fit, axis=1), 0).astype(float)
        time -= time.sum(axis=0) / points.sum(axis=0, dtype=np.int8)
        time *= points
        spread = (time * time).sum(axis=0)
        slope = (time * layers_at(flows.log_total, rows[fit])).sum(axis=0)
        wide = spread > (window[fit] / 4) ** 2
        rates[fit[wide]] = np.maximum(slope[wide] / spread[wide], 0)
    return _steadied(flows, rows, rates, window, drifts)


def _steadied(flows: FlowTable, rows: Ints, rates: Floats, window: Floats, drifts: Flags) -> Floats:
    """Lean towards the mean over a longer time, where a step of the counters explains the gap."""
    times = layers_at(flows.past_time, rows)
    then, total = times[0], flows.past_total[0].take(rows)
    for time, totals in zip(times[1:], flows.past_total[1:]):
        older = np.isfinite(time)
        then, total = np.where(older, time, then), np.where(older, totals.take(rows), total)
    seconds = flows.time.take(rows) - then
    longer = (flows.total[BYTES].take(rows) - total) / np.maximum(seconds, 1e-9)
    steady = (seconds > 0.7 * window) & (abs(longer - rates) < STEP_SHARE * rates)
    most = LEAN * rates
    if len(at := np.flatnonzero(drifts)):
        # The longer mean may be from before the loss changed, so it may only undo as much as the
        # flow's own readings have been seen to stray.
        size, packets = flows.total[:, rows[at]]
        strays = _usual_surprise(flows, rows[at]) * size / np.maximum(packets, 1)
        most[at] = np.minimum(most[at], strays / window[at])
    return np.where(steady, np.clip(longer, rates - most, rates + most), rates)


def _worth(
    flows: FlowTable, loss: LinkLoss, hop: Ints, last: Ints, survival: Floats, since: float
) -> Floats:
    """Return the weight of each hop's intervals. What was measured before `since` is old."""
    # A hop before a lossy link tells what should have arrived, not what did. So the greater the
    # loss after it, and the less sure, the less its intervals count.
    trust = np.where(loss.sampled_at > since, loss.trust, loss.trust / 10)
    worth = loss.along(trust, hop, last) * survival**2
    # One that is far above the last hop, while either is steady, lies before a loss not yet
    # measured.
    hops = flows.hops
    steady = ~(hops.surprise[hop] > UNEXPLAINED / 2 * hops.pace[hop] * hops.span[hop])
    steady |= hops.surprise[last] <= UNEXPLAINED * hops.pace[last] * hops.span[last]
    # A step of the counters can hide much of a short interval, as the flow's usual surprise shows.
    hidden = _usual_surprise(flows, hops.flow[hop]) / np.maximum(hops.span[last], 1e-3)
    above = hops.pace[hop] * survival > (1 + UNEXPLAINED) * (hops.pace[last] + hidden)
    worth[steady & above & (hops.time[last] > since)] = 0
    return np.maximum(worth, LEAST_WORTH)


def _off_by_a_step(flow: Ints, at_end: Flags, gain: Floats, span: Floats) -> Flags:
    """Return the last hops' intervals that are too short to tell a step from a change of loss."""
    group, size = 2 * flow + at_end, 2 * flow.max(initial=0) + 2
    gains, spans = (np.bincount(group, each, size).reshape(-1, 2).T for each in (gain, span))
    before, arrived = gains / np.maximum(spans, 1e-9)
    gap = abs(before - arrived)
    # Chance in the loss itself adds a little to a step.
    explained = gap * spans[1] < 1.5 * LONGEST_STEP * before
    return at_end & (explained & (gap > 2 * LEAN * before) & (spans[0] > 2 * spans[1]))[flow]


def _usual_surprise(flows: FlowTable, rows: Ints) -> Floats:
    """Return the packets by which the flows' readings usually stray, or 0 until that is known."""
    return np.nan_to_num(flows.usual_surprise[rows])
