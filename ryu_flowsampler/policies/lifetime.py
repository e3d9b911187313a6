"""The policy that makes the first battery last longest.

Each switch has a price for its energy, and each epoch the flows are covered as cheaply as those
prices allow. So few switches wake, each answers for many flows, and they take turns.

On large tables, taking turns saves less than a shared cookie does, which needs a flow to be read at
the same switch again and again. Then flows stay where they are, and a few move to cheaper switches.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ryu_flowsampler.base import compiled
from ryu_flowsampler.base.arrays import Floats, Ints
from ryu_flowsampler.config.radios import Costs
from ryu_flowsampler.energy import model as energy
from ryu_flowsampler.policies.independent import Uniform
from ryu_flowsampler.policies.lifetime_prices import DEAREST, Prices
from ryu_flowsampler.policies.paths import JointEpoch

if TYPE_CHECKING:
    from ryu_flowsampler.policies import cover
else:
    cover = compiled.load("ryu_flowsampler.policies.cover")

NONE = -1
# A whole unit of accuracy is worth this share of an entry at the dearest switch.
ACCURACY_WORTH = 0.2
# Where flows stay, a drain that is higher by 1 / STIFFNESS makes a switch dearer by a factor of e.
STIFFNESS = 10
# After the first rounds, a flow is looked at in one round of so many.
REVIEW_ROUNDS = 32
# After the first rounds, a large network's cover is kept for one epoch for every so many hops.
SETTLING_ROUNDS, HOPS_AN_EPOCH = 40, 100_000


class Lifetime(Uniform):
    """On a path that meets no other, and whose batteries are alike, the switches take turns."""

    plans_jointly = spares_batteries = keeps_picks = True
    _prices: Prices | None = None
    # The latest epoch, each of its flows' hops or NONE, and when a new cover is due.
    _latest: JointEpoch | None = None
    _hop = np.zeros(0, np.int64)
    _cover_due = 0

    def plan_epoch(self, epoch: JointEpoch, rng: np.random.Generator) -> Ints:
        prices = self._prices = self._prices or Prices(epoch)
        prices.begin(epoch)
        hop = self._hop = self._kept_hops(epoch)
        self._latest, due = epoch, epoch.due
        rules, kept = epoch.paths.rules(len(epoch.room)), hop.take(due)
        self.keeps_picks = _staying_is_cheaper(epoch.batteries.model.costs, rules, len(due))
        if self.keeps_picks:
            entries = _entries(epoch, kept[kept != NONE])
            rounds = STIFFNESS * prices.memory
            level = prices.after(self._spent(epoch, entries), rounds)
            # `due` is in a random order.
            review = kept == NONE
            review[: int(len(due) / min(1 + prices.rounds / 4, REVIEW_ROUNDS)) + 1] = True
            search = _search(epoch, np.sort(due[review]), hop, level, rounds * prices.rise, entries)
            search.adjust()
        elif epoch.serial >= self._cover_due or (kept == NONE).any():
            epochs = 1
            if prices.rounds > SETTLING_ROUNDS and epoch.paths.frequency is None:
                epochs = max(int(rules.sum()) // HOPS_AN_EPOCH, 1)
            self._cover_due, hop[:] = epoch.serial + epochs, NONE
            # In their own order, the flows' hops are fetched from memory far faster.
            flows = np.roll(np.sort(due), rng.integers(len(due)))
            none = np.zeros(len(rules), np.int64)
            search = _search(epoch, flows, hop, prices.level, epochs * prices.rise, none)
            search.cover(rng.permutation(len(rules)).data)

        picked = hop.take(due)
        prices.charge(self._spent(epoch, _entries(epoch, picked[picked != NONE])))
        # A flow that has found no room is the scheduler's to place or to defer.
        homeless = np.flatnonzero(picked == NONE)
        picked[homeless] = epoch.paths.start[epoch.paths.of_flow[due[homeless]]]
        return picked

    def _kept_hops(self, epoch: JointEpoch) -> Ints:
        """Return each flow's latest hop, if its path still has that switch in that place."""
        paths, latest = epoch.paths, self._latest
        if latest is None:
            return np.full(len(epoch.number), NONE)
        if paths.switch is latest.paths.switch:
            return self._hop
        flow = np.flatnonzero(self._hop != NONE)
        by_number = np.full((2, max(latest.number.max(), epoch.number.max()) + 1), NONE)
        old, start = self._hop[flow], latest.paths.start[latest.paths.of_flow[flow]]
        by_number[:, latest.number[flow]] = old - start, latest.paths.switch[old]
        place, switch = by_number[:, epoch.number]
        hop = paths.start[paths.of_flow] + np.clip(place, 0, paths.length[paths.of_flow] - 1)
        return np.where(paths.switch[hop] == switch, hop, NONE)

    def _spent(self, epoch: JointEpoch, entries: Ints) -> Floats:
        model, rules = epoch.batteries.model, epoch.paths.rules(len(entries))
        return model.spent_on_reads(entries, rules, self.keeps_picks)


def _staying_is_cheaper(costs: Costs, rules: Floats, reads: int) -> bool:
    """Switches that take turns are asked about half as often, each time for twice the entries."""
    rules = rules[rules > 0]
    entries = np.ceil(rules * reads / rules.sum())
    staying, turns = (
        costs.wake_millijoules + costs.request_millijoules * energy.requests(picks, rules, keeps)
        for picks, keeps in ((entries, True), (2 * entries, False))
    )
    return bool(staying.sum() < turns.sum() / 2)


def _entries(epoch: JointEpoch, hop: Ints) -> Ints:
    return np.bincount(epoch.paths.switch.take(hop), minlength=len(epoch.room))


def _search(
    epoch: JointEpoch, flows: Ints, hop: Ints, level: Floats, rise: Floats, entries: Ints
) -> cover.Cover:
    """Prepare to change these flows' `hop`. `rise` is what a millijoule adds to each level."""
    paths, model = epoch.paths, epoch.batteries.model
    costs, path, rules = model.costs, paths.of_flow.take(flows), paths.rules(len(level))
    start, length = paths.start.take(path), paths.length.take(path)
    # A price rises while a wake-up is paid for, so it is taken half-way through.
    price = np.exp(level + np.minimum(rise * costs.wake_millijoules / 2, DEAREST) * (entries == 0))
    # A switch that is asked will answer for a good part of its table.
    requests = energy.requests(np.ceil(rules / 4), rules, bool(entries.any()))
    ask, entry = model.read_prices(price, requests)
    # Entries may have been set to cost nothing, and must still have some price.
    least = (costs.wake_millijoules + costs.request_millijoules or 1) / 1000
    entry, unit = np.maximum(entry, least * price), max(costs.entry_millijoules, least)
    # Only the switch's own part of an entry's price grows within the epoch.
    own = costs.entry_millijoules * price / entry
    # A price must stay finite even if a switch that is nearly flat has to take all its flows.
    growth = np.exp(np.minimum(own * rise * costs.entry_millijoules, 200 / (rules + 400)))
    uncovered, reasons, bound = np.zeros((3, len(level)), np.int64)
    listed_flow, listed_hop = np.empty((2, length.sum()), np.int32)
    return cover.Cover(
        flows.data, start.data, (start + length).data, np.empty(len(flows), np.int32).data,
        hop.data, paths.switch.data, paths.phi.data, ACCURACY_WORTH * unit,
        (costs.wake_millijoules * price).data, ask.data, entry.data, growth.data,
        model.relays.parent.data, epoch.room.data, entries.data,
        uncovered.data, reasons.data, bound.data, listed_flow.data, listed_hop.data,
    )  # fmt: skip
