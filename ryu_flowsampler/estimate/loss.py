"""Each link's loss, from the counts of flows' rules on its two sides.

Two sides are rarely read at one time, so one count is interpolated to the time of the other. Each
comparison carries the error that this may have, and a link is called lossy only when its missing
packets stand well clear of that error. docs/estimates.md gives the reasoning.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ryu_flowsampler.base.arrays import Flags, Floats, Ints, pieces
from ryu_flowsampler.base.table import Table, column
from ryu_flowsampler.estimate.last_step import ABOUT_ONE_STEP, LONGEST_STEP
from ryu_flowsampler.model.flows import NO_LINK, PACKETS, HopTable
from ryu_flowsampler.model.network import NetworkListener
from ryu_flowsampler.model.steps import Steps
from ryu_flowsampler.model.switches import Link

# A link's evidence is kept in buckets, the newest first. One closes after this many packets, and
# at most once an epoch, so that a quiet link averages over longer than a busy one.
BUCKETS, BUCKET_PACKETS = 40, 64
# A comparison waits until its error is at most this share of the packets since the one before.
MAX_ERROR_SHARE = 0.1
# Loss must differ from none, and recent loss from older loss, by so many standard errors.
LOSS_SIGMAS, CHANGE_SIGMAS = 3.0, 4.5
# A change is smeared over the comparisons that span it. For so many updates after one, less
# disagreement is enough to drop them.
SETTLING_SIGMAS, SETTLING_UPDATES = 2.0, 6
# A link whose survival is uncertain by this share halves the weight of readings before it.
HALF_TRUST = 0.02
LEAST_LOSS, LEAST_PACKETS = 0.002, 20
# A surprise of this many times the flow's usual one is a change of rate.
SUDDEN = 4
# Switches count in steps of up to half a second.
STEP_ERROR_SECONDS = 0.25
# Packets of a bulk transfer whose mean sizes differ by this share on two sides were not just lost.
BULK_BYTES, SIZE_SHARE, LARGEST_FRAME = 500, 0.02, 1600
MANY_HOPS = 1000
_STACKS = ("sent", "lost", "noise", "noise_seconds", "seconds")


class Interval(NamedTuple):
    """Hops that have just been read, each with its previous and its new packet count."""

    hop: Ints
    start: Floats
    end: Floats
    before: Floats
    after: Floats
    surprise: Floats
    usual_surprise: Floats
    peak_surprise: Floats


class LinkLoss(Table, NetworkListener):
    """The evidence of loss, with one row for each direction of each link."""

    loss: Floats = column(0.0)
    known: Flags = column(False)
    trust: Floats = column(0.1)
    settling: Ints = column(0, np.int8)
    sampled_at: Floats = column(-math.inf)
    touched: Flags = column(False)
    sent: Floats
    lost: Floats
    # These sum the squared errors, those errors weighted by their spans, and the time covered.
    noise: Floats
    noise_seconds: Floats
    seconds: Floats

    def __init__(self, hops: HopTable, steps: Steps) -> None:
        super().__init__()
        self._hops, self._steps = hops, steps
        # The switches that have counted packets far larger than the switch before them did.
        self.merging: set[int] = set()
        self._held: list[list[np.ndarray]] = []
        self.any_loss = False
        self._lossy: Flags = np.zeros(0, bool)
        self._lossy_for: tuple[int, bytes] | None = None
        for name in _STACKS:
            self.add_column(name, 0.0, np.float32, BUCKETS)
        reserved = self.take()
        assert reserved == NO_LINK

    def link_lost(self, link: Link, now: float) -> None:
        self._hops.link[self._hops.link == link.index] = NO_LINK

    def survival(self, hop: Ints, last: Ints) -> Floats:
        """Return the share of each hop's packets that reaches the hop `last` of the same flow."""
        hops, shares = self._hops, np.ones(len(hop))
        if self.any_loss:
            at: Ints | slice = slice(None)
            if len(hop) > MANY_HOPS:
                # In a large network some link always loses, but few flows cross it.
                at = np.flatnonzero(self._lossy_flows().take(hops.flow.take(hop)))
            shares[at] = self.along(1 - self.loss, hop[at], last[at])
        return shares

    def _lossy_flows(self) -> Flags:
        """Return, by a flow's row, whether it crosses a link that loses."""
        hops, lossy = self._hops, self.loss > 0
        if self._lossy_for != (now_for := (hops.version, lossy.tobytes())):
            flow = hops.flow[: hops.size]
            self._lossy_for, self._lossy = now_for, np.zeros(flow.max() + 1, bool)
            for piece in pieces(hops.size, 1 << 16):
                self._lossy[hops.flow[piece][lossy.take(hops.link[piece])]] = True
        return self._lossy

    def along(self, factors: Floats, hop: Ints, last: Ints) -> Floats:
        """Return the product of the links' factors from each hop to `last`."""
        product, at = np.ones(len(hop)), np.flatnonzero(hop < last)
        hop = hop[at]
        while len(at):
            product[at] *= factors[self._hops.link[hop]]
            further = hop + 1 < last[at]
            at, hop = at[further], hop[further] + 1
        return product

    def compare(self, read: Interval, has_previous: Flags, has_next: Flags, asked: float) -> None:
        """Compare new readings with their neighbours' that were taken since their last ones."""
        hops = self._hops
        for side, exists in ((-1, has_previous), (1, has_next)):
            when = hops.time.take(read.hop + side, mode="clip")
            at = np.flatnonzero(exists & (when > read.start))
            paired = hops.asked.take(read.hop.take(at) + side) == asked
            if not (usable := paired | (when.take(at) <= read.end.take(at))).all():
                at, paired = at[usable], paired[usable]
            if not len(at):
                continue
            start, end, before, after, surprise, usual, peak = (e.take(at) for e in read[1:])
            hop, when = read.hop.take(at), when.take(at)
            other = hop + side
            gain, span = after - before, end - start
            own = before + gain * (when - start) / span
            # Read together, either side may show a burst that the other has yet to add up.
            beside = hops.surprise.take(other)
            surprise = np.where(
                paired, np.maximum(surprise, np.where(np.isnan(beside), peak, beside)), surprise
            )
            strays = np.maximum(np.maximum(surprise, usual) / 2, 0.5)
            stepped = np.where(np.isnan(strays), STEP_ERROR_SECONDS * gain / span + 0.5, strays)
            error = np.where(paired, stepped, np.fmin(strays, gain / 2))
            # Across a change of rate it is better to wait for the next reading.
            sudden = (surprise > SUDDEN * (usual + 1)) & (error > 0)
            # A link with no figure yet may wait long for another audit, so that one is used.
            urgent = paired & ~self.known.take(hops.link.take(np.minimum(hop, other)))
            error[sudden] = np.where(urgent, surprise, np.inf)[sudden]
            theirs = hops.count[PACKETS].take(other)
            near, here, beyond = (other, theirs, own) if side < 0 else (hop, own, theirs)
            # A flow that bursts in step with its reads looks steady, yet is offset by part of a
            # burst. That cancels between two interpolations, but not against the empty start.
            offset = error + (after - own if side < 0 else own - before)
            offset[paired | (gain == 0) | ~hops.from_start.take(near)] = 0
            # Once a read has just missed a step of the counters, one side may go on missing them
            # and the other not. Both then look steady, yet they are a step apart.
            step = LONGEST_STEP * gain / span
            missed = peak > step / 2
            if self.any_loss:
                # The start of a loss leaves such a peak too.
                missed &= ~self._lossy_flows().take(hops.flow.take(hop))
            self.sample(near, here, beyond, when, error, offset, missed * ABOUT_ONE_STEP * step)

    def sample(
        self,
        hop: Ints,
        here: Floats,
        beyond: Floats,
        when: Floats,
        error: Floats,
        offset: Floats,
        missed: Floats,
        *,
        final: bool = False,
    ) -> None:
        """Take the packet counts at each hop and at the one after it, at one time.

        `offset` is the most packets by which bursts can have put an interpolated count off, and
        `missed` the most by which a step of the counters can have, either way.
        """
        hops = self._hops
        sent, span = here - hops.gap_here.take(hop), when - hops.gap_time.take(hop)
        lost = sent - (beyond - hops.gap_next.take(hop))
        ready = (sent > 0) & (error <= MAX_ERROR_SHARE * sent) & (span > 0.02)
        steps = self._steps
        if not final:
            steps.doubt(hops.switch[hop[ready & (lost > 2 + 2 * LOSS_SIGMAS * error)] + 1])
        if not final and (steps.any_slow or steps.suspect.any()):
            # Stale counters look like loss. A comparison that waits loses none of its evidence.
            near, far = hops.switch[hop], hops.switch[hop + 1]
            lagging = steps.lagging(near) | steps.lagging(far)
            held = ready & lagging & (lost > 0) & (steps.seconds[near] + steps.seconds[far] == 0)
            if held.any():
                given = (hop, hops.link[hop], hops.flow[hop], here, beyond, when, error)
                self._held.append([each[held] for each in given])
            ready &= ~lagging
        # What may be one of those or a loss waits, since only a loss will go on growing.
        unmatched = (lost > 0) & (lost < offset)
        ready &= (abs(lost) <= error) | ~(unmatched | (abs(lost) < missed))
        at = np.flatnonzero(ready)
        if not len(at):
            return
        hop = hop.take(at)
        here, beyond, when, error, sent, span, lost = (
            each.take(at) for each in (here, beyond, when, error, sent, span, lost)
        )
        noise = error**2 + hops.gap_error.take(hop) ** 2
        # No link makes packets, so a surplus since the start is the interpolation's own error.
        # It is kept, because later comparisons will show as many packets missing.
        usable = np.isfinite(noise) & ~unmatched.take(at) & ~self._merged(hop)
        hops.gap_here[hop], hops.gap_next[hop], hops.gap_time[hop] = here, beyond, when
        hops.gap_error[hop], hops.from_start[hop] = error, False

        link, now = np.where(usable, hops.link.take(hop), NO_LINK).astype(np.int64), when.max()
        noise[~usable] = 0
        samples = np.bincount(link, minlength=self.size)
        links = np.flatnonzero(samples[1:]) + 1
        sums = (sent, lost, noise, noise * span, span)
        *added, spans = (np.bincount(link, each, self.size)[links] for each in sums)
        added.append(np.clip(now - self.sampled_at[links], 0, spans / samples[links]))
        for name, values in zip(_STACKS, added):
            getattr(self, name)[0][links] += values
        self.sampled_at[links], self.touched[links] = now, True

    def _resume(self) -> None:
        """Start afresh from each comparison that raised a doubt, once its switches prove fast.

        It may span the onset of a loss, and would otherwise dilute the next one too. On a link with
        no figure yet it is kept, because the next one may be many epochs away.
        """
        hops, steps, waiting = self._hops, self._steps, self._held
        self._held = []
        for held in waiting:
            hop, link, flow, here, beyond, when, error = held
            same = (hops.link[hop] == link) & (hops.flow[hop] == flow) & (hops.gap_time[hop] < when)
            near, far = hops.switch[hop], hops.switch[hop + 1]
            same &= ~hops.from_start[hop] & self.known[link]
            same &= steps.seconds[near] + steps.seconds[far] == 0
            tried = same & ~(steps.lagging(near) | steps.lagging(far))
            at = hop[tried]
            hops.gap_here[at], hops.gap_next[at] = here[tried], beyond[tried]
            hops.gap_time[at], hops.gap_error[at] = when[tried], error[tried]
            if (same & ~tried).any():
                self._held.append([each[same & ~tried] for each in held])

    def _merged(self, hop: Ints) -> Flags:
        """Return where a switch seems to join or split TCP segments, which loses no bytes."""
        here, beyond = self._hops.packet_size.take(hop), self._hops.packet_size.take(hop + 1)
        larger, smaller = np.maximum(here, beyond), np.minimum(here, beyond)
        plainly = (larger > LARGEST_FRAME) & (larger > 1.2 * smaller)
        if plainly.any():
            self.merging.update(self._hops.switch[(hop + (beyond > here))[plainly]].tolist())
        return (larger > BULK_BYTES) & (larger > (1 + SIZE_SHARE) * smaller)

    def update(self) -> None:
        """Bring `loss` and `known` up to date with the evidence. Called once an epoch."""
        self._resume()
        links = np.flatnonzero(self.touched)
        self.touched[links] = False
        if len(links):
            self._judge(links)
            # A link that has shown no loss has no change of loss to look for.
            lossy = links[self.loss[links] > 0]
            if len(lossy):
                self._drop_outdated(lossy)
                self._judge(lossy)
            full = np.zeros(len(self.loss), bool)
            full[links] = self.sent[0, links] >= BUCKET_PACKETS
            for name in _STACKS if full.any() else ():
                stack = getattr(self, name)
                stack[1:] = np.where(full, stack[:-1], stack[1:])
                stack[0, full] = 0
        self.any_loss = bool(self.loss.any())

    def _judge(self, links: Ints) -> None:
        sent, lost, *errors = (getattr(self, name).sum(axis=0)[links] for name in _STACKS)
        # The newest comparison's error has had nothing to cancel it yet.
        newest = (getattr(self, name)[0, links] for name in _STACKS[2:])
        error = np.sqrt(np.maximum(_variance(*errors), _variance(*newest) / 2))
        share = np.clip(lost / np.maximum(sent, 1), 0, 1)
        sigmas = np.where(self.loss[links] > 0, LOSS_SIGMAS - 1, LOSS_SIGMAS)
        lossy = (lost > sigmas * error) & (share >= LEAST_LOSS) & (sent >= LEAST_PACKETS)
        self.loss[links] = np.where(lossy, share, 0)
        count, kept = np.maximum(sent, 1), np.maximum(1 - share, 0.01)
        doubt = ((error / count) ** 2 + share * kept / count) / (kept * HALF_TRUST) ** 2
        self.trust[links] = 1 / (1 + doubt + self.settling[links])
        self.known[links] |= lossy | ((sent >= LEAST_PACKETS) & (error <= 0.03 * sent))

    def _drop_outdated(self, links: Ints) -> None:
        """Where the newer buckets and the older ones plainly disagree, forget the older."""
        newer = [np.cumsum(getattr(self, name)[:, links], axis=0, dtype=float) for name in _STACKS]
        older = [sums[-1] - sums for sums in newer]
        pooled = np.clip(newer[1][-1] / np.maximum(newer[0][-1], 1), 0.01, 0.99)
        shares, variance = [], 0.0
        for sent, lost, *errors in (newer, older):
            count = np.maximum(sent, 1)
            shares.append(lost / count)
            variance += _variance(*errors) / count**2 + pooled * (1 - pooled) / count
        sigmas = np.abs(shares[0] - shares[1]) / np.sqrt(variance)
        sigmas[np.minimum(newer[0], older[0]) < LEAST_PACKETS] = 0
        most, settling = sigmas.max(axis=0), self.settling[links]
        changed = most > np.where(settling > 0, SETTLING_SIGMAS, CHANGE_SIGMAS)
        self.settling[links] = np.where(
            most > CHANGE_SIGMAS, SETTLING_UPDATES, settling - (settling > 0)
        )
        last_kept = np.where(changed, sigmas.argmax(axis=0), BUCKETS)
        kept = np.arange(BUCKETS)[:, None] <= last_kept
        for name in _STACKS:
            getattr(self, name)[:, links] *= kept


def _variance(noise: Floats, noise_seconds: Floats, seconds: Floats) -> Floats:
    # The errors of a flow's successive comparisons cancel, all but the first and the last. So each
    # counts only by the share of the whole time that it spans.
    return np.maximum(np.minimum(noise, noise_seconds / np.maximum(seconds, 1e-6)), 0)
