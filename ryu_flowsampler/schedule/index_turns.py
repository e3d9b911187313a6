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
# Indexes that agree in all but so many of their 52 bits are ranked as a tie.
_SWITCH_BITS, _PLACE_BITS = 16, 8
_ROUNDING = 1 + 2.0 ** (_SWITCH_BITS + _PLACE_BITS - 52)
_greatest = np.maximum.reduce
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
        fits = len(self._room) <= 1 << _SWITCH_BITS and paths.length.max() <= 1 << _PLACE_BITS
        ranks = fits and min(batch, len(turns)) >= self._least_batch
        size = batch if ranks else _CHUNK
        restarted = max(table.greatest(size) for table in set(self._tables)) if ranks else 0

        picks = []
        for chunk in pieces(len(turns), _CHUNK // size * size):
            path = turns[chunk]
            picked = np.full(len(path), DEFERRED)
            start, place, switch, phi = self._lay_out(path, min(size, len(path)))
            if ranks:
                bar = phi.max(initial=0) * max(restarted, 0)
                tag = place << _SWITCH_BITS | switch
            for number, rows in enumerate(pieces(len(path), size)):
                turn: slice | Ints = slice(len(path[rows]))
                if self._scarce:
                    turn = np.flatnonzero(self._room_array[switch[number][:, turn]].any(axis=0))
                ranking = None
                if ranks:
                    hops = switch[number][:, turn], phi[number][:, turn], tag[number][:, turn]
                    ranking = self._rank(*hops, bar)
                picked[rows][turn] = self._take_turns(path[rows][turn], ranking)
            wanted = np.resize(picked, (len(switch), 1, switch.shape[2]))
            chosen = start + np.where(switch == wanted, place, 0).max(axis=1).ravel()[: len(path)]
            picks.append(np.where(picked == DEFERRED, DEFERRED, chosen))
        return np.concatenate(picks)

    def _lay_out(self, path: Ints, size: int) -> tuple[Ints, Ints, Ints, Floats]:
        """Return the paths' first hops, and their places, switches and phi by batch, place, turn.

        That way numpy's loops run along the long side. A short path repeats its last switch.
        """
        paths, shape = self._epoch.paths, (-(-len(path) // size), 1, size)
        start, length = paths.start.take(path), paths.length.take(path)
        last, every = np.resize(length - 1, shape), np.arange(length.max())[:, None]
        place = np.minimum(every, last)
        hop = np.resize(start, shape) + place
        return start, place, paths.switch.take(hop), self._epoch.phi.take(hop)

    def _rank(self, switch: Ints, phi: Floats, tag: Ints, bar: float) -> Ints:
        """Return the turns' best switches, their second best... while the index is above `bar`."""
        turns = switch.shape[1]
        n = np.arange(self._slot, self._slot + turns) - self._zero_at_array.take(switch)
        p = self._p.take(switch) if self._policy.uses_p else np.zeros(n.shape)
        index = np.asarray(checked_index(self._policy, n.T, phi.T, p.T).T, float)
        if self._scarce:
            index = np.where(self._room_array.take(switch) == 0, 0, index)
        # Positive floats are in the order of their bits. With a hop's place and switch in its last
        # bits, one maximum finds the best switch, and a tie goes to the destination.
        keys = index.view(np.int64) & -1 << _SWITCH_BITS + _PLACE_BITS
        keys |= tag
        best = np.empty((_RANKED, turns), np.int64)
        for rank in range(_RANKED):
            if rank:
                np.putmask(keys, keys == best[rank - 1], 0)
            _greatest(keys, 0, None, best[rank])
        sure = best.view(float) > bar * _ROUNDING
        return np.where(sure, best & (1 << _SWITCH_BITS) - 1, DEFERRED)

    def _take_turns(self, path: Ints, ranking: Ints | None) -> Ints:
        """Return the switch that each turn picks, or DEFERRED."""
        if ranking is None:
            ranking = np.full((_RANKED, len(path)), DEFERRED)
        # Most turns keep their best switch. Views of memory give the others what they need.
        picked, zero_at, room, scarce = ranking[0], self._zero_at, self._room, self._scarce
        paths, picks, second, third = path.data, *(each.data for each in ranking)
        opened: float = self._slot
        slot, before_first = self._slot, self._slot
        for pick in picked.tolist():
            if zero_at[pick] > opened:
                turn = slot - before_first
                pick = second[turn]
                if zero_at[pick] > opened:
                    pick = third[turn]
                    if zero_at[pick] > opened:
                        pick = self._scan(paths[turn], slot)
                picks[turn] = pick
                if pick == DEFERRED:
                    # It takes no slot, so the later rankings are off by one.
                    opened, before_first = -inf, before_first - 1
                    continue
            slot += 1
            zero_at[pick] = slot
            if scarce:
                room[pick] -= 1

        served = picked
        if scarce:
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
