"""Runs a separable index policy flow after flow, each seeing the counters that the last one left.

A numpy call for each flow would take some 10 µs, so this is a plain loop over tables. In a large
network most turns come in groups that share no switch, and numpy takes each such group at once.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator
from math import inf

import numpy as np
from numpy.typing import NDArray

from ryu_flowsampler.base.arrays import Flags, Ints
from ryu_flowsampler.policies.optimal import Optimal
from ryu_flowsampler.schedule.budgets import DEFERRED
from ryu_flowsampler.schedule.disjoint import NO_GROUP
from ryu_flowsampler.schedule.index_tables import IndexTables
from ryu_flowsampler.schedule.picking import Epoch, checked_index

# The plain loop is the faster way for a group with fewer flows than this.
LEAST_TOGETHER = 6
# Where all switches have one p, groups look the index up for counters below this.
_COMMON_COUNTERS = 1 << 15
# A path with this many flows is worth turning into Python objects.
_WELL_USED = 8

# Each hop's number, switch and phi.
_Hops = Iterable[tuple[int, int, float]]


class IndexTurns:
    """One epoch's turns."""

    def __init__(self, tables: IndexTables, epoch: Epoch) -> None:
        self._policy, self._epoch = tables.policy, epoch
        self._tables = tables.by_switch(epoch.p)
        self._near = [table.near for table in self._tables]
        self._p = np.array([table.p for table in self._tables])
        self._common = np.zeros(0)
        if len(set(self._tables)) == 1:
            self._common = self._tables[0].index(np.arange(min(len(epoch.path), _COMMON_COUNTERS)))
        self._slot = 0
        # By switch. The loop and numpy each have their own view of the same memory.
        self._zero_at, self._room = (array("q", each.tolist()) for each in (-epoch.n, epoch.room))
        self._zero_at_array, self._room_array = np.asarray(self._zero_at), np.asarray(self._room)
        self._scarce = bool(epoch.room.min() < len(epoch.path))

        paths = epoch.paths
        self._switch_at, self._phi_at = paths.switch.data, epoch.phi.data
        self._start, self._end = paths.start.data, (paths.start + paths.length).data
        self._well_used, self._known = (paths.flows >= _WELL_USED).data, dict[int, _Hops]()
        self._length = paths.length.take(epoch.path)
        self._last = paths.start.take(epoch.path) + self._length - 1
        self._back = [np.arange(size)[:, None] for size in range(self._length.max() + 1)]
        self._slots = np.arange(len(epoch.path) + 1)

    def pick(self) -> Ints:
        """Return a hop for each turn, or DEFERRED."""
        picks, done = np.empty_like(self._last), 0
        for turns in self._groups():
            if done < turns.start:
                picks[done : turns.start] = self._one_by_one(slice(done, turns.start))
            # A place is counted from the destination, so that a tie goes to the switch nearest it.
            hop = self._last[turns] - self._back[self._length[turns.start]]
            picks[turns], done = self._together(turns, hop), turns.stop
        picks[done:] = self._one_by_one(slice(done, None))
        return picks

    def _groups(self) -> Iterator[slice]:
        """Return the long runs of turns whose paths have one length and share no switch."""
        group = self._epoch.group
        differs = (np.diff(group) != 0) | (np.diff(self._length) != 0) | (group[1:] == NO_GROUP)
        edges = np.concatenate([[0], np.flatnonzero(differs) + 1, [len(group)]])
        long = np.flatnonzero(np.diff(edges) >= LEAST_TOGETHER)
        return map(slice, edges[long].tolist(), edges[long + 1].tolist())

    def _together(self, turns: slice, hop: Ints) -> Ints:
        """Pick for a group, whose hops are given by place and turn."""
        switch = self._epoch.paths.switch.take(hop)
        full = self._room_array.take(switch) == 0 if self._scarce else None
        if full is None or (served := ~full.all(axis=0)).all():
            return self._take_best(hop, switch, full)
        picks = np.full(hop.shape[1], DEFERRED)
        picks[served] = self._take_best(hop[:, served], switch[:, served], full[:, served])
        return picks

    def _take_best(self, hop: Ints, switch: Ints, full: Flags | None) -> Ints:
        epoch, slots = self._epoch, self._slots[self._slot : self._slot + hop.shape[1] + 1]
        self._slot += hop.shape[1]
        n, phi = slots[:-1] - self._zero_at_array.take(switch), epoch.phi.take(hop)
        try:
            index = phi * self._common.take(n)
        except IndexError:
            index = checked_index(self._policy, n, phi, self._p.take(switch))
        picks = hop[0] - (index if full is None else np.where(full, -inf, index)).argmax(axis=0)
        picked = epoch.paths.switch.take(picks)
        self._zero_at_array[picked] = slots[1:]
        if self._scarce:
            self._room_array[picked] -= 1
        return picks

    def _one_by_one(self, turns: slice) -> list[int]:
        zero_at, room, switch_at, picks = self._zero_at, self._room, self._switch_at, []
        for path in self._epoch.path[turns].tolist():
            picks.append(hop := self._scan(path, self._slot))
            if hop != DEFERRED:
                self._slot = zero_at[switch_at[hop]] = self._slot + 1
                room[switch_at[hop]] -= 1
        return picks

    def _scan(self, path: int, slot: int) -> int:
        """Return the path's hop with the greatest index, among those whose switches have room."""
        near, zero_at, room = self._near, self._zero_at, self._room
        best, pick = -inf, DEFERRED
        for hop, switch, phi in self._known.get(path) or self._hops(path):
            if not room[switch]:
                continue
            try:
                index = phi * near[switch][slot - zero_at[switch]]
            except IndexError:
                index = phi * self._tables[switch].at(slot - zero_at[switch])
            if index >= best:
                best, pick = index, hop
        return pick

    def _hops(self, path: int) -> _Hops:
        start, end = self._start[path], self._end[path]
        hops: _Hops = zip(range(start, end), self._switch_at[start:end], self._phi_at[start:end])
        if self._well_used[path]:
            hops = self._known[path] = list(hops)
        return hops


class OptimalTurns(IndexTurns):
    """Whittle's turns, but for the states that `optimal` has a table for."""

    def __init__(self, policy: Optimal, whittle: IndexTables, epoch: Epoch) -> None:
        super().__init__(whittle, epoch)
        self._optimal = policy
        self._actions: dict[int, NDArray[np.int8] | None] = {}
        self._looked_up = 0

    def pick(self) -> Ints:
        # Asking about the longest path lets the policy say so if it is too long.
        self._actions_for(int(self._epoch.paths.length.argmax()))
        picks = super().pick()
        self._optimal.optimal_choices += self._looked_up
        self._optimal.fallback_choices += self._slot - self._looked_up
        return picks

    def _together(self, turns: slice, hop: Ints) -> Ints:
        stalest = self._zero_at_array.take(self._epoch.paths.switch.take(hop)).min(axis=0)
        if self._slot - stalest.max() <= self._optimal.options.counter_cap:
            return np.array(self._one_by_one(turns))
        return super()._together(turns, hop)

    def _scan(self, path: int, slot: int) -> int:
        start, end = self._start[path], self._end[path]
        if end - start <= self._optimal.longest or not self._optimal.live:
            n = tuple([slot - self._zero_at[switch] for switch in self._switch_at[start:end]])
            if max(n) <= self._optimal.options.counter_cap:
                actions = self._actions_for(path)
                pick = DEFERRED if actions is None else start + actions.item(n)
                if pick != DEFERRED and self._room[self._switch_at[pick]]:
                    self._looked_up += 1
                    return pick
        return super()._scan(path, slot)

    def _actions_for(self, path: int) -> NDArray[np.int8] | None:
        if path not in self._actions:
            epoch, hops = self._epoch, slice(self._start[path], self._end[path])
            p = epoch.p[epoch.paths.switch[hops]]
            self._actions[path] = self._optimal.actions(epoch.phi[hops], p)
        return self._actions[path]
