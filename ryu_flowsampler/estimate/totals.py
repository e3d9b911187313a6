"""From readings at any hop to an estimate of what each flow has delivered.

Each hop keeps an estimate of its own: its previous figure, plus what it has counted since, less the
loss between it and the destination. A reading at the last hop confirms what was delivered, and the
other hops' estimates are corrected to agree with it. Without loss every hop's estimate is exact.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ryu_flowsampler.base.arrays import Flags, Floats, Ints
from ryu_flowsampler.base.faults import FaultCounters
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.estimate.last_step import LONGEST_STEP
from ryu_flowsampler.estimate.loss import Interval, LinkLoss
from ryu_flowsampler.estimate.rates import log_shape
from ryu_flowsampler.model.flows import BYTES, PACKETS, UNITS, Counts, Flow, FlowTable

# A flow's hops are expected to disagree for so many of its reads after a sign of loss.
DRIFT_READS = 30
# A steady pace is assumed for the time of at most this many reads that have not come.
GUESS_READS = 2


class Readings(NamedTuple):
    """Readings that were asked for at one time: at most one a hop, in the order of the hops."""

    hop: Ints
    counts: tuple[Floats, Floats]
    duration: Floats
    received: Floats
    asked: float


class Ending(NamedTuple):
    """A flow that has ended, and the final counts of its rules by position on its path."""

    flow: Flow
    finals: Mapping[int, Counts]
    # It had been idle, so its final counts are complete and can be compared.
    quiet: bool


class Totals:
    """Keeps each flow's total, and the log of readings from which its rate is worked out."""

    def __init__(
        self,
        settings: Settings,
        flows: FlowTable,
        loss: LinkLoss,
        faults: FaultCounters,
        now: float,
    ) -> None:
        self._flows, self._hops, self._loss, self._faults = flows, flows.hops, loss, faults
        self._epoch, self._began = settings.epoch, now
        self._layers, self._stride = log_shape(settings.window, settings.epoch)
        # This goes up with every change, so that what is derived from the estimates can be cached.
        self.version = 0

    def apply(self, readings: Readings) -> None:
        flows, hops = self._flows, self._hops
        hop, counts, duration, received, asked = readings
        newer = hops.asked[hop] < asked
        if not newer.all():
            hop, duration, received = hop[newer], duration[newer], received[newer]
            counts = counts[BYTES][newer], counts[PACKETS][newer]
        if not len(hop):
            return
        self.version += 1
        flow = hops.flow[hop].astype(np.int64)
        first, last = flows.first[flow], flows.last_hop(flow)

        # The counters may have been read at any time since the request. The duration says when.
        start, by_duration = hops.time[hop], hops.born[hop] + duration
        time = np.maximum(np.clip(by_duration, asked, received), start + 1e-4)
        span = time - start
        before = [hops.count[unit][hop] for unit in UNITS]
        reset = (counts[BYTES] < before[BYTES]) | (counts[PACKETS] < before[PACKETS])
        hops.broken[hop[reset | (by_duration < start - 1)]] = True
        gains = [counts[unit] - before[unit] * ~reset for unit in UNITS]
        hops.asked[hop], hops.time[hop], hops.born[hop] = asked, time, time - duration
        hops.reads[hop] += 1

        survival = self._loss.survival(hop, last)
        self._drift(flow[survival < 1], asked)
        drifts = flows.drifts_until[flow] > asked
        at_end = hop == last
        confirming = np.flatnonzero(at_end & (drifts | ~hops.broken[hop]))
        flows.confirmed_at[flow[confirming]] = time[confirming]
        since = (flows.confirmed_at[flow] - start) / span
        checked = np.flatnonzero(~at_end & (since > 0) & (since <= 1))
        # Of a flow's readings in one epoch, the one nearest the destination stands.
        position, latest = hop - first, flows.asked[flow]
        best = np.flatnonzero(
            np.append(flow[1:] != flow[:-1], True)
            & ((asked > latest) | ((asked == latest) & (position > flows.read_at[flow])))
        )
        rows, resets = flow[best], np.flatnonzero(reset)

        for unit in UNITS:
            gain = gains[unit] * survival
            old = hops.delivered[unit][hop]
            new = old + gain
            if len(resets):
                new[resets] = np.maximum(new[resets], self.guess(unit, flow[resets], time[resets]))
            flows.confirmed[unit][flow[confirming]] = np.maximum(new[confirming], 0)
            confirmed = flows.confirmed[unit][flow]
            new[checked] += _correction(
                confirmed[checked], old[checked], new[checked], since[checked], drifts[checked]
            )
            hops.count[unit][hop], hops.delivered[unit][hop] = counts[unit], new
            total = np.maximum(new[best], confirmed[best])
            grew = total > flows.total[unit][rows]
            flows.pace[unit][rows] = grew * gain[best] / np.maximum(span[best], self._epoch / 2)
            if unit == PACKETS:
                # A later reading that shows less is a sign of loss, before any link shows it.
                fell = (total < flows.total[unit][rows] - 2) & (asked > latest[best])
                self._drift(rows[fell], asked)
            flows.total[unit][rows] = total
        flows.time[rows], flows.asked[rows], flows.read_at[rows] = time[best], asked, position[best]
        flows.unweighed[rows] = True

        best = best[~reset[best]]
        rows, run = flow[best], int((asked - self._began) / self._epoch + 1e-6) // self._stride
        same_run = flows.log_run[rows] == run
        layer = (flows.log_layer[rows] + ~same_run) % self._layers
        # A hop's second reading in one run of epochs lengthens the interval of its first.
        goes_on = same_run & (flows.log_position[layer, rows] == position[best])
        flows.log_layer[rows], flows.log_run[rows] = layer, run
        flows.log_time[layer, rows] = time[best]
        flows.log_total[layer, rows] = flows.total[BYTES][rows]
        flows.log_position[layer, rows] = position[best]
        flows.log_bytes[layer, rows] = gains[BYTES][best] + goes_on * flows.log_bytes[layer, rows]
        flows.log_span[layer, rows] = span[best] + goes_on * flows.log_span[layer, rows]

        if len(resets):
            self._note_resets(hop[resets], position[resets], asked)
        self._note_growth(hop, gains[PACKETS], start, time)
        surprises = self._track_surprises(hop, flow, gains[PACKETS], span, reset)
        interval = Interval(hop, start, time, before[PACKETS], counts[PACKETS], *surprises)
        self._loss.compare(interval, (position > 0) & ~reset, ~at_end & ~reset, asked)

    def guess(self, unit: int, rows: Ints | int, time: Floats | float) -> Floats:
        """Return what the flows had delivered at a time near their latest readings."""
        flows = self._flows
        ahead = np.minimum(time - flows.time[rows], GUESS_READS * flows.interval[rows])
        moved = flows.total[unit][rows] + flows.pace[unit][rows] * ahead
        return np.maximum(moved, flows.confirmed[unit][rows])

    def expect_drift(self, flow: Flow, now: float) -> None:
        self._drift(flow.row, now)

    def _drift(self, rows: Ints | int, now: float) -> None:
        self._flows.drifts_until[rows] = now + DRIFT_READS * self._flows.interval[rows].astype(
            float
        )

    def settle(self, endings: Sequence[Ending], now: float) -> None:
        """Put the flows' final totals in place, and learn from their final counts about loss."""
        flows, hops = self._flows, self._hops
        self.version += 1
        listed = [
            (flow.row, position, quiet, *final)
            for flow, finals, quiet in endings
            for position, final in finals.items()
        ]
        table = np.array(listed, float).reshape(-1, 5)
        flow = table[:, 0].astype(np.int64)
        hop = flows.first[flow] + table[:, 1].astype(np.int64)
        # A final count below the latest reading has been reset since, and says nothing.
        order = np.argsort(hop)
        order = order[(table[:, 3 + PACKETS] >= hops.count[PACKETS][hop])[order]]
        if not len(order):
            return
        flow, hop, quiet, final = flow[order], hop[order], table[order, 2] > 0, table[order, 3:].T
        last = flows.last_hop(flow)

        # The last hop's count is taken, unless it was reset and another hop's is as good.
        truth = (hop == last) & (~quiet | (flows.drifts_until[flow] > now))
        ranked = np.lexsort((hop, ~hops.broken[hop], truth, flow))
        best = ranked[np.append(flow[ranked][1:] != flow[ranked][:-1], True)]
        survival = self._loss.survival(hop[best], last[best])
        total = hops.delivered[:, hop[best]] + survival * (
            final[:, best] - hops.count[:, hop[best]]
        )
        flows.total[:, flow[best]] = np.maximum(total, flows.confirmed[:, flow[best]])

        at = np.flatnonzero((quiet & (hop < last))[:-1] & (np.diff(hop) == 1))
        exact, packets = np.zeros(len(at)), final[PACKETS]
        self._loss.sample(hop[at], packets[at], packets[at + 1], exact + now, exact, exact == 0)

    def _note_resets(self, hop: Ints, position: Ints, now: float) -> None:
        self._faults.add("counter_reset", now, "a rule's counter was reset", len(hop))
        sides = np.concatenate([hop, hop[position > 0] - 1])
        self._hops.gap_error[sides], self._hops.gap_here[sides] = math.inf, 0
        self._hops.gap_time[sides] = now

    def _note_growth(self, hop: Ints, gain: Floats, start: Floats, end: Floats) -> None:
        hops, grew = self._hops, gain > 0
        hop, gain, start, end = hop[grew], gain[grew], start[grew], end[grew]
        # At the pace that it had before, the flow took this long to send what it has gained.
        taken = np.nan_to_num(gain / np.where(hops.pace[hop] > 0, hops.pace[hop], np.inf))
        hops.grew_at[hop] = end
        hops.passed_at[hop] = np.minimum(start + taken, end) - LONGEST_STEP

    def _track_surprises(
        self, hop: Ints, flow: Ints, gain: Floats, span: Floats, reset: Flags
    ) -> tuple[Floats, Floats, Floats]:
        """Return each reading's surprise, and its flow's usual and peak ones."""
        flows, hops = self._flows, self._hops
        earlier = hops.span[hop]
        # A pace from a short interval magnifies that interval's noise over a long one.
        surprise = np.abs(gain - hops.pace[hop] * span) * np.minimum(
            1, 2 * earlier / (earlier + span)
        )
        on_off = (gain == 0) | (hops.pace[hop] == 0)
        # An extra reading, soon after another, says too little of the pace to stand alone.
        kept = np.where(span < 0.8 * self._epoch, earlier, 0) * np.isfinite(hops.pace[hop])
        gain, span = gain + kept * np.nan_to_num(hops.pace[hop]), span + kept
        hops.pace[hop], hops.span[hop] = np.where(reset, np.nan, gain / span), span
        hops.surprise[hop] = surprise
        # The usual surprise moves by limited steps, so that one change of rate is soon forgotten. A
        # flow that falls silent between packets will do so again.
        usual = flows.usual_surprise[flow]
        most = np.where(on_off, np.inf, 1.3 * usual + 1)
        usual = flows.usual_surprise[flow] = np.fmin(np.fmax(surprise, 0.8 * usual), most)
        peak = flows.peak_surprise[flow] = np.fmax(surprise, 0.9 * flows.peak_surprise[flow])
        return np.where(np.isnan(surprise), peak, surprise), usual, peak


def _correction(
    confirmed: Floats, old: Floats, new: Floats, since: Floats, drifts: Flags
) -> Floats:
    """Return the error of estimates that went from `old` to `new` across a last hop's reading."""
    # Interpolation is wrong by part of a burst, so a flow that should not drift is only held to
    # what is certain: the confirmed figure lies between the two.
    return confirmed - np.where(drifts, old + since * (new - old), np.clip(confirmed, old, new))
