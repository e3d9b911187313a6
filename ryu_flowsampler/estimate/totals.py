"""From readings at any hop to an estimate of what each flow has delivered.

Each hop keeps an estimate of its own: its previous figure, plus what it has counted since, less the
loss between it and the destination. A reading at the last hop confirms what was delivered, and the
other hops' estimates are corrected to agree with it. Without loss every hop's estimate is exact.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ryu_flowsampler.base.arrays import Flags, Floats, Ints, layers_at
from ryu_flowsampler.base.faults import FaultCounters
from ryu_flowsampler.config.settings import Settings
from ryu_flowsampler.estimate.last_step import LONGEST_STEP
from ryu_flowsampler.estimate.loss import Interval, LinkLoss
from ryu_flowsampler.estimate.rates import log_shape, window_for
from ryu_flowsampler.estimate.raw_counts import RawCounts
from ryu_flowsampler.model.flows import BYTES, PACKETS, UNITS, Flow, FlowTable
from ryu_flowsampler.model.steps import Steps

# A flow's hops are expected to disagree for so many of its reads after a sign of loss.
DRIFT_READS = 30
# A steady pace is assumed for the time of at most this many reads that have not come.
GUESS_READS = 2
# So many packets at once, after a reading with none, may be a step of slow counters.
JUMP_PACKETS = 5
# It takes so many readings to show how steady a flow is.
FIRST_SURPRISES = 8
# A flow's estimate is kept this often, in windows, so the oldest is 1.5 to 2.25 windows old.
PAST_WINDOWS = 0.75


class Readings(NamedTuple):
    """Readings that were asked for at one time: at most one a hop, in the order of the hops."""

    hop: Ints
    # By unit and hop, as the switches gave them.
    counts: Floats
    duration: Floats
    received: Floats
    asked: float


class Ending(NamedTuple):
    """A flow that has ended."""

    flow: Flow
    # The final bytes and packets of each of its hops in turn, or nan where they are not known.
    finals: array[float] | None
    # It had been idle, so its final counts are complete and can be compared.
    quiet: bool


def no_finals(hops: int) -> array[float]:
    return array("d", (math.nan, math.nan)) * hops


class Totals:
    """Keeps each flow's total, and the log of readings from which its rate is worked out."""

    def __init__(
        self,
        settings: Settings,
        flows: FlowTable,
        loss: LinkLoss,
        steps: Steps,
        faults: FaultCounters,
        now: float,
    ) -> None:
        self._flows, self._hops, self._loss, self._faults = flows, flows.hops, loss, faults
        self._epoch, self._window, self._began = settings.epoch, settings.window, now
        self._steps, self.raw = steps, RawCounts(flows)
        self._layers, self._stride = log_shape(settings.window, settings.epoch)
        # This goes up with every change, so that what is derived from the estimates can be cached.
        self.version = 0

    def apply(self, readings: Readings) -> None:
        # This runs over every flow in every epoch. So it uses `take`, which is twice as fast as
        # an index, and skips whatever no reading calls for.
        flows, hops, steps = self._flows, self._hops, self._steps
        hop, counts, duration, received, asked = readings
        start, switch = hops.time.take(hop), hops.switch.take(hop)
        reads = hops.reads.take(hop)
        # The counters may have been read at any time since the request. The duration says when.
        by_duration = hops.born.take(hop) + duration
        read_at = time = np.minimum(np.maximum(by_duration, asked), received)
        newer = hops.asked.take(hop) < asked
        if steps.any_slow:
            time, step = steps.counted_at(switch, read_at), steps.seconds[switch]
            even = np.isfinite(steps.phase[switch])
            first_step = (reads == 0) & even & (time > start)
            newer &= (step == 0) | first_step | (time > start + np.where(even, 0.5, 0.9) * step)
        if not newer.all():
            hop, counts, duration = hop[newer], counts[:, newer], duration[newer]
            start, switch, by_duration = start[newer], switch[newer], by_duration[newer]
            read_at, time, reads = read_at[newer], time[newer], reads[newer]
        if not len(hop):
            return
        self.version += 1
        flow = hops.flow.take(hop).astype(np.int64)
        position = hop - flows.first.take(flow)
        ahead = flows.length.take(flow) - 1 - position
        at_end = ahead == 0

        time = np.maximum(time, start + 1e-4)
        span = time - start
        # Its duration began after its previous reading, and not because of us.
        restarted = by_duration < np.maximum(start - 1, asked - 2)
        if restarted.any():
            restarted &= (reads > 0) & ~hops.added_again[hop] & (duration < read_at - start + 1)
        before = layers_at(hops.count, hop)
        counts = self.raw.whole(hop, counts, before, restarted)
        gains = counts - before
        reset = np.minimum(*gains) < 0
        if restarted.any():
            # It may have passed its old count again. The flow's pace tells whether it has.
            pace = flows.pace[PACKETS][flow]
            as_new, as_kept = counts[PACKETS] - pace * duration, gains[PACKETS] - pace * span
            reset |= restarted & (pace > 0) & (2 * abs(as_new) < abs(as_kept))
        holed, resets = reset | restarted, np.flatnonzero(reset)
        hops.broken[hop[holed]] = True
        gains[:, resets] = counts[:, resets]
        hops.asked[hop], hops.time[hop], hops.born[hop] = asked, time, read_at - duration
        hops.added_again[hop], hops.reads[hop] = False, reads + 1
        old_pace, old_span = hops.pace.take(hop), hops.span.take(hop)
        steps.doubt(switch[(old_pace == 0) & (old_span > 0.9) & (gains[PACKETS] >= JUMP_PACKETS)])

        arrived = gains
        if self._loss.any_loss:
            survival = self._loss.survival(hop, hop + ahead)
            self._drift(flow[survival < 1], asked)
            arrived = gains * survival
        drifts, broken = flows.drifts_until.take(flow) > asked, hops.broken.take(hop)
        confirming = np.flatnonzero(at_end & (drifts | ~broken))
        confirmed_rows = flow.take(confirming)
        flows.confirmed_at[confirmed_rows] = time.take(confirming)
        since = (flows.confirmed_at.take(flow) - start) / span
        delivered = layers_at(hops.delivered, hop)
        # A hop that has counted less than the last one had before it is stale, or has been reset.
        counted = (
            delivered[PACKETS] + gains[PACKETS] + LONGEST_STEP * flows.pace[PACKETS].take(flow)
        )
        early = ~at_end & (since <= 1)
        behind = early & ~drifts & (counted + JUMP_PACKETS < flows.confirmed[PACKETS].take(flow))
        if behind.any():
            steps.doubt(switch[behind])
            holed |= behind & ~steps.lagging(switch)
        if (unplaced := hops.unplaced.take(hop)).any():
            holed, hops.unplaced[hop] = holed | unplaced, False
        checked = np.flatnonzero(early & (since > 0))
        checked = checked[~steps.suspect.take(switch.take(checked))]
        # Of a flow's readings in one epoch, the one nearest the destination stands.
        latest = flows.asked.take(flow)
        stands = (asked > latest) | ((asked == latest) & (position > flows.read_at.take(flow)))
        stands[:-1] &= flow[1:] != flow[:-1]
        stands &= time > flows.time.take(flow) - 1
        best = _which(stands)
        rows, mended = flow[best], np.flatnonzero(broken & ~drifts)
        since, drifted, checked_rows = since.take(checked), drifts.take(checked), flow.take(checked)
        # Had the flow kept its earlier pace and then slowed, this much of its gain came before the
        # last hop's reading.
        kept_up = (old_pace * span).take(checked) / np.maximum(gains[PACKETS].take(checked), 1)
        shares = since, np.fmin(since * np.maximum(kept_up, 1), 1)
        per_second = 1 / np.maximum(span[best], self._epoch / 2)

        for unit in UNITS:
            old, totals, confirmed = delivered[unit], flows.total[unit], flows.confirmed[unit]
            new = old + arrived[unit]
            if len(resets):
                new[resets] = np.maximum(new[resets], self.guess(unit, flow[resets], time[resets]))
            if len(mended):
                # With a hole in its count, it can only go on from what the other hops have shown.
                new[mended] = np.maximum(new[mended], totals[flow[mended]])
            confirmed[confirmed_rows] = np.maximum(new.take(confirming), 0)
            new[checked] += _correction(
                confirmed.take(checked_rows), old.take(checked), new.take(checked), shares, drifted
            )
            hops.count[unit][hop], hops.delivered[unit][hop] = counts[unit], new
            total, was = np.maximum(new[best], confirmed.take(rows)), totals.take(rows)
            flows.pace[unit][rows] = (total > was) * arrived[unit][best] * per_second
            # A later reading that shows less is a sign of loss, before any link shows it.
            if unit == PACKETS and (fell := (total < was - 2) & (asked > latest[best])).any():
                steps.doubt(switch[best][fell])
                self._drift(rows[fell & (steps.seconds[switch[best]] == 0)], asked)
            totals[rows] = total
        flows.time[rows], flows.asked[rows], flows.read_at[rows] = time[best], asked, position[best]
        flows.unweighed[rows] = True

        # The count that a rule was adopted with may have lagged by a step, which would be most of
        # so short an interval.
        unfit = holed | ((reads == 0) & (before[PACKETS] > 0) & (span < 2 * LONGEST_STEP))
        if unfit.any():
            best = _which(stands & ~unfit)
        if holed.any():
            self._faults.add("counter_reset", asked, "a rule's counter was reset", len(resets))
            self._restart_comparisons(hop[holed], position[holed], asked)
        self._log(flow[best], position[best], gains[BYTES][best], span[best], time[best], asked)
        self._note_growth(hop, gains, start, time, old_pace)
        surprises = self._track_surprises(
            hop, flow, gains[PACKETS], span, holed, old_pace, old_span
        )
        interval = Interval(hop, start, time, before[PACKETS], counts[PACKETS], *surprises)
        self._loss.compare(interval, (position > 0) & ~holed, ~at_end & ~holed, asked)

    def _log(
        self, rows: Ints, position: Ints, gain: Floats, span: Floats, time: Floats, asked: float
    ) -> None:
        flows, run = self._flows, int((asked - self._began) / self._epoch + 1e-6) // self._stride
        same_run, total = flows.log_run.take(rows) == run, flows.total[BYTES].take(rows)
        layer = flows.log_layer.take(rows).astype(np.int64) + ~same_run
        layer[layer == self._layers] = 0
        flows.log_layer[rows], flows.log_run[rows] = layer, run
        # A hop's second reading in one run of epochs lengthens the interval of its first.
        again = np.flatnonzero(same_run)
        again = again[flows.log_position[layer[again], rows[again]] == position[again]]
        if len(again):
            gain, span = gain.copy(), span.copy()
            gain[again] += flows.log_bytes[layer[again], rows[again]]
            span[again] += flows.log_span[layer[again], rows[again]]
        logged = {"time": time, "total": total, "position": position, "bytes": gain, "span": span}
        flows.put(layer, rows, {f"log_{name}": values for name, values in logged.items()})

        window = window_for(self._window, self._epoch, flows.interval.take(rows))
        due = np.flatnonzero(time - flows.past_time[0].take(rows) >= PAST_WINDOWS * window)
        rows = rows.take(due)
        for past, newest in ((flows.past_time, time), (flows.past_total, total)):
            for older, newer in zip(past[:0:-1], past[-2::-1]):
                older[rows] = newer.take(rows)
            past[0][rows] = newest.take(due)

    def doubt_around(self, switch: int) -> None:
        """Have the other switches of a slow switch's flows tried too, as they are often alike."""
        rows = np.unique(self._hops.flow[self._hops.switch == switch])
        self._steps.doubt(self._hops.switch[self._flows.hops_of(rows)])
        self.version += 1

    def start_again_at(self, switch: int) -> None:
        """Forget the rates that a switch gave before its counters were known to be slow."""
        flows, hops = self._flows, self._hops
        hop = np.flatnonzero(hops.switch == switch)
        counted_at = self._steps.counted_at(hops.switch[hop], hops.time[hop])
        # Where a reading's step is not known, the interval that starts with it is left out.
        unknown = np.isnan(counted_at) | (counted_at < hops.born[hop])
        hops.time[hop] = np.where(unknown, hops.time[hop], counted_at)
        hops.pace[hop], hops.unplaced[hop] = math.nan, unknown & (hops.count[PACKETS][hop] > 0)
        rows = hops.flow[hop]
        flows.log_time[:, rows] = flows.past_time[:, rows] = flows.drifts_until[rows] = -math.inf
        flows.time[rows] = np.minimum(flows.time[rows], hops.time[hop])
        self.version += 1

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
        told = sorted(
            (each for each in endings if each.finals), key=lambda e: flows.first[e.flow.row]
        )
        rows = np.array([each.flow.row for each in told], np.int64)
        final = np.frombuffer(b"".join(each.finals or b"" for each in told)).reshape(-1, 2).T
        quiet = np.repeat(np.array([each.quiet for each in told], bool), flows.length[rows])
        known = ~np.isnan(final[PACKETS])
        hop, quiet, final = flows.hops_of(rows)[known], quiet[known], final[:, known]
        final = self.raw.whole(hop, final, hops.count[:, hop], np.zeros(len(hop), bool))
        # A final count below the latest reading has been reset since, and says nothing.
        kept = final[PACKETS] >= hops.count[PACKETS][hop]
        if not kept.any():
            return
        hop, quiet, final = hop[kept], quiet[kept], final[:, kept]
        flow = hops.flow[hop].astype(np.int64)
        last = flows.last_hop(flow)

        # The last hop's count is taken, unless it was reset and another hop's is as good.
        truth = (hop == last) & (~quiet | (flows.drifts_until[flow] > now))
        # A late notice can make a rule seem to have been added again. Its neighbour's count tells.
        agrees = (np.diff(hop) == 1) & (np.diff(flow) == 0) & (np.diff(final[PACKETS]) == 0)
        truth[1:] |= agrees & (hop == last)[1:]
        ranked = np.lexsort((hop, ~hops.broken[hop], truth, flow))
        best = ranked[np.append(flow[ranked][1:] != flow[ranked][:-1], True)]
        survival = self._loss.survival(hop[best], last[best])
        total = hops.delivered[:, hop[best]] + survival * (
            final[:, best] - hops.count[:, hop[best]]
        )
        flows.total[:, flow[best]] = np.maximum(total, flows.confirmed[:, flow[best]])

        whole = quiet & ~hops.broken[hop]
        at = np.flatnonzero((whole & (hop < last))[:-1] & whole[1:] & (np.diff(hop) == 1))
        hops.packet_size[hop] = final[BYTES] / np.maximum(final[PACKETS], 1)
        exact, packets = np.zeros(len(at)), final[PACKETS]
        self._loss.sample(
            hop[at], packets[at], packets[at + 1], exact + now, exact, exact, exact, final=True
        )

    def _restart_comparisons(self, hop: Ints, position: Ints, now: float) -> None:
        sides = np.concatenate([hop, hop[position > 0] - 1])
        self._hops.gap_error[sides], self._hops.gap_here[sides] = math.inf, 0
        self._hops.gap_time[sides] = now

    def _note_growth(
        self, hop: Ints, gains: Floats, start: Floats, end: Floats, pace: Floats
    ) -> None:
        hops, grew = self._hops, _which(gains[PACKETS] > 0)
        hop, gain, start, end, pace = (
            hop[grew],
            gains[PACKETS][grew],
            start[grew],
            end[grew],
            pace[grew],
        )
        hops.packet_size[hop] = gains[BYTES][grew] / gain
        # At the pace that it had before, the flow took this long to send what it has gained.
        taken = gain / np.where(pace > 0, pace, np.inf)
        hops.grew_at[hop] = end
        hops.passed_at[hop] = np.minimum(start + taken, end) - LONGEST_STEP

    def _track_surprises(
        self,
        hop: Ints,
        flow: Ints,
        gain: Floats,
        span: Floats,
        reset: Flags,
        pace: Floats,
        earlier: Floats,
    ) -> tuple[Floats, Floats, Floats]:
        """Return each reading's surprise, and its flow's usual and peak ones.

        `pace` and `earlier` are each hop's pace and span before this reading.
        """
        flows, hops = self._flows, self._hops
        # A pace from a short interval magnifies that interval's noise over a long one.
        surprise = np.abs(gain - pace * span) * np.minimum(1, 2 * earlier / (earlier + span))
        on_off = np.flatnonzero((gain == 0) | (pace == 0))
        # An extra reading, soon after another, says too little of the pace to stand alone.
        soon = np.flatnonzero(span < 0.8 * self._epoch)
        if len(soon := soon[np.isfinite(pace[soon])]):
            gain, span = gain.copy(), span.copy()
            gain[soon] += earlier[soon] * pace[soon]
            span[soon] += earlier[soon]
        hops.pace[hop], hops.span[hop], hops.surprise[hop] = gain / span, span, surprise
        hops.pace[hop[reset]] = np.nan
        # The usual surprise moves by limited steps, so that one change of rate is soon forgotten. A
        # flow that falls silent between packets will do so again.
        usual = flows.usual_surprise.take(flow)
        most = 1.3 * usual + 1
        most[on_off] = np.nan  # To `fmin` that is no limit, and what is not known stays so.
        usual = flows.usual_surprise[flow] = np.fmin(np.fmax(surprise, 0.8 * usual), most)
        peak = flows.peak_surprise[flow] = np.fmax(surprise, 0.9 * flows.peak_surprise.take(flow))
        # A few surprises can be small by luck, so a new flow is taken to be counted in steps.
        if len(new := np.flatnonzero(flows.surprises.take(flow) < FIRST_SURPRISES)):
            new = new[np.isfinite(usual[new])]
            seen = flows.surprises[flow[new]]
            flows.surprises[flow[new]] = seen + 1
            stepped = LONGEST_STEP / 2 * (1 - seen / FIRST_SURPRISES) * gain[new] / span[new]
            usual[new] = np.maximum(usual[new], stepped)
        return np.where(np.isnan(surprise), peak, surprise), usual, peak


def _which(flags: Flags) -> Ints | slice:
    """Return an index of where the flags are set. If that is everywhere, it copies nothing."""
    return slice(None) if flags.all() else np.flatnonzero(flags)


def _correction(
    confirmed: Floats, old: Floats, new: Floats, shares: tuple[Floats, Floats], drifts: Flags
) -> Floats:
    """Return the error of estimates that went from `old` to `new` across a last hop's reading.

    `shares` are the least and the most of that gain that is likely to have come before it.
    """
    # Interpolation is wrong by part of a burst, so a flow that should not drift is only held to
    # what is certain: the confirmed figure lies between the two.
    least, most = old + drifts * shares[0] * (new - old), np.where(drifts, shares[1], 1)
    return confirmed - np.minimum(np.maximum(confirmed, least), old + most * (new - old))
