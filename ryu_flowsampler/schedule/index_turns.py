"""Runs a separable index policy flow after flow, each seeing the counters that the last one left.

A numpy call for each flow would take some 10 µs, so this is a plain loop over tables. In a large
network, most of even that is avoided. For a batch of turns, numpy ranks each flow's switches as if
none were picked within the batch. A flow's best switch that has indeed not been picked is then its
true pick, provided that it beats anything a counter restarted within the batch could reach.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import inf

import numpy as np
from numpy.typing import NDArray

from ryu_flowsampler.base.arrays import Floats, Ints, pieces
from ryu_flowsampler.policies.optimal import Optimal
from ryu_flowsampler.schedule.budgets import DEFERRED
from ryu_flowsampler.schedule.index_tables import IndexTables
from ryu_flowsampler.schedule.picking import Epoch, checked_index

# Turns laid out at once: few enough for their hops to stay in the processor's cache.
_CHUNK = 4096
# A batch has one turn for this many switches, so that few of its turns want the same one.
_SWITCHES_A_TURN = 4
_LEAST_BATCH, _MOST_BATCH = 48, 1024
_RANKED = 3
# A path with this many flows is worth turning into Python objects.
_WELL_USED = 8

_Hops = Iterable[tuple[int, float]]


class IndexTurns:
    """One epoch's turns."""

    def __init__(self, tables: IndexTables, epoch: Epoch) -> None:
        self._policy, self._epoch = tables.policy, epoch
        self._tables = tables.by_switch(epoch.p)
        self._near = [table.near for table in self._tables]
        self._p = np.array([table.p for table in self._tables])
        self._slot = 0
        self._least_batch = _LEAST_BATCH
        # The loop reads lists, and the ranking reads arrays that follow them batch by batch. The
        # extra last switch stands for DEFERRED, and always looks as if it had just been picked.
        self._zero_at = [*(-epoch.n).tolist(), len(epoch.path) + 1]
        self._room = epoch.room.tolist()
        self._zero_at_array, self._room_array = -epoch.n, epoch.room.copy()
        self._scarce = bool(epoch.room.min() < len(epoch.path))

        paths = epoch.paths
        self._switch_at, self._phi_at = paths.switch.data, epoch.phi.data
        self._start, self._end = paths.start.data, (paths.start + paths.length).data
        well_used = np.flatnonzero(paths.flows >= _WELL_USED).tolist()
        self._known = {path: list(self._hops(path)) for path in well_used}

    def pick(self) -> Ints:
        """Return a hop for each turn, or DEFERRED."""
        paths, turns = self._epoch.paths, self._epoch.path
        batch = min(len(self._room) // _SWITCHES_A_TURN, _MOST_BATCH)
        ranks = min(batch, len(turns)) >= self._least_batch
        size = batch if ranks else _CHUNK
        restarted = max(table.greatest(size) for table in set(self._tables)) if ranks else 0

        picks = []
        for chunk in pieces(len(turns), _CHUNK // size * size):
            # Rows run from the destination, where ties go, and repeat the source as padding.
            path = turns[chunk]
            start, length = paths.start[path, None], paths.length[path, None]
            place = length - 1 - np.arange(length.max())
            hop = start + np.maximum(place, 0)
            switch = paths.switch.take(hop)
            picked = np.full(len(path), DEFERRED)
            if ranks:
                phi = self._epoch.phi.take(hop)
                bar = phi.max(initial=0) * max(restarted, 0)
                phi[place < 0] = 0
            for rows in pieces(len(path), size):
                turn: slice | Ints = rows
                if self._scarce:
                    turn = rows.start + np.flatnonzero(self._room_array[switch[rows]].any(axis=1))
                ranking = self._rank(switch[turn], phi[turn], bar) if ranks else None
                picked[turn] = self._take_turns(path[turn], ranking)
            column = (switch == picked[:, None]).argmax(axis=1)
            picks.append(np.where(picked == DEFERRED, DEFERRED, hop[:, 0] - column))
        return np.concatenate(picks)

    def _rank(self, switch: Ints, phi: Floats, bar: float) -> list[list[int]]:
        """Return the turns' best switches, their second best... while the index is above `bar`."""
        turn = np.arange(len(switch))
        n = (self._slot + turn)[:, None] - self._zero_at_array.take(switch)
        p = self._p.take(switch) if self._policy.uses_p else np.zeros(n.shape)
        index = checked_index(self._policy, n, phi, p).astype(float)
        if self._scarce:
            index[self._room_array.take(switch) == 0] = 0
        row_start, ranking = turn * switch.shape[1], []
        for _ in range(_RANKED):
            best = index.argmax(axis=1) + row_start
            ranking.append(np.where(index.take(best) > bar, switch.take(best), DEFERRED).tolist())
            index.put(best, 0)
        return ranking

    def _take_turns(self, path: Ints, ranking: list[list[int]] | None) -> Ints:
        """Return the switch that each turn picks, or DEFERRED."""
        zero_at, room, scan = self._zero_at, self._room, self._scan
        opened: float = self._slot
        slot = self._slot
        picks = []
        for this, pick, second, third in zip(
            path.tolist(), *(ranking or [[DEFERRED] * len(path)] * _RANKED)
        ):
            if zero_at[pick] > opened:
                if zero_at[second] <= opened:
                    pick = second
                elif zero_at[third] <= opened:
                    pick = third
                else:
                    pick = scan(this, slot)
                    if pick == DEFERRED:
                        picks.append(DEFERRED)
                        opened = -inf  # It takes no slot, so the later rankings are off by one.
                        continue
            picks.append(pick)
            slot += 1
            zero_at[pick] = slot
            room[pick] -= 1

        picked = np.array(picks, dtype=np.int64)
        served = picked
        if self._scarce:
            served = picked[picked != DEFERRED]
            self._room_array -= np.bincount(served, minlength=len(room))
        self._zero_at_array[served] = np.arange(self._slot + 1, slot + 1)
        self._slot = slot
        return picked

    def _scan(self, path: int, slot: int) -> int:
        """Return the path's switch with the greatest index, among those with room."""
        near, zero_at, room = self._near, self._zero_at, self._room
        best, pick = -inf, DEFERRED
        for switch, phi in self._known.get(path) or self._hops(path):
            if not room[switch]:
                continue
            try:
                index = phi * near[switch][slot - zero_at[switch]]
            except IndexError:
                index = phi * self._tables[switch].at(slot - zero_at[switch])
            if index >= best:
                best, pick = index, switch
        return pick

    def _hops(self, path: int) -> _Hops:
        hops = slice(self._start[path], self._end[path])
        return zip(self._switch_at[hops], self._phi_at[hops])


class OptimalTurns(IndexTurns):
    """Whittle's turns, but for the states that `optimal` has a table for."""

    def __init__(self, policy: Optimal, whittle: IndexTables, epoch: Epoch) -> None:
        super().__init__(whittle, epoch)
        self._optimal = policy
        self._actions: dict[int, NDArray[np.int8] | None] = {}
        self._looked_up = 0
        # A ranked pick has a counter of at least the batch's size, which must be past any table.
        self._least_batch = max(_LEAST_BATCH, policy.options.counter_cap + 1)

    def pick(self) -> Ints:
        # Asking about the longest path lets the policy say so if it is too long.
        self._actions_for(int(self._epoch.paths.length.argmax()))
        picks = super().pick()
        self._optimal.optimal_choices += self._looked_up
        self._optimal.fallback_choices += self._slot - self._looked_up
        return picks

    def _scan(self, path: int, slot: int) -> int:
        start, end = self._start[path], self._end[path]
        if end - start <= self._optimal.longest or not self._optimal.live:
            switches = self._switch_at[start:end]
            n = tuple([slot - self._zero_at[switch] for switch in switches])
            if max(n) <= self._optimal.options.counter_cap:
                actions = self._actions_for(path)
                pick = DEFERRED if actions is None else switches[actions.item(n)]
                if pick != DEFERRED and self._room[pick]:
                    self._looked_up += 1
                    return pick
        return super()._scan(path, slot)

    def _actions_for(self, path: int) -> NDArray[np.int8] | None:
        if path not in self._actions:
            epoch, hops = self._epoch, slice(self._start[path], self._end[path])
            p = epoch.p[epoch.paths.switch[hops]]
            self._actions[path] = self._optimal.actions(epoch.phi[hops], p)
        return self._actions[path]
