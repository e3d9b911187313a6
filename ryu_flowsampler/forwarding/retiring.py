"""Flows that have ended, while their final counts come in.

A rule that is deleted under traffic loses what its switch had not yet added to its counters. So
the last rule, whose count is the truth, is first left without traffic for a moment.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ryu_flowsampler.forwarding.rules import Route
from ryu_flowsampler.matrix.totals import Counts, Ending
from ryu_flowsampler.network.switches import Switch
from ryu_flowsampler.openflow import wire
from ryu_flowsampler.openflow.messages import Rule
from ryu_flowsampler.sampling.tracker import Tracker, counts_of
from ryu_flowsampler.tally import Tally

DRAIN_SECONDS, NOTICE_SECONDS = 1.2, 2.0


@dataclass
class _Retiree:
    route: Route
    due: float
    quiet: bool
    finals: dict[int, Counts] = field(default_factory=dict)
    # Positions whose rule is known to be gone, and those told to delete it.
    gone: set[int] = field(default_factory=set)
    deleted: set[int] = field(default_factory=set)
    drained: bool = False


class Retiring:
    def __init__(self, tracker: Tracker, tally: Tally) -> None:
        self._tracker, self._tally = tracker, tally
        self.by_cookie: dict[int, _Retiree] = {}
        # The latest generation of each flow that may still have rules, and how many have.
        self._generations: dict[bytes, tuple[int, int]] = {}

    def generation(self, key: bytes) -> int:
        """Return the generation that the flow's remaining rules have, or -1."""
        return self._generations.get(key, (-1, 0))[0]

    def add(self, route: Route, now: float, *, idle: bool) -> None:
        """Retire a flow. Rules that are `idle` are left to expire; others must stop at once."""
        self._tracker.stop(route, route.cut)
        retiree = self.by_cookie[route.cookie] = _Retiree(route, now + DRAIN_SECONDS, idle)
        count = self._generations.get(route.key, (0, 0))[1]
        self._generations[route.key] = route.generation, count + 1
        if not idle:
            # A flow within one switch has no earlier rule whose removal would stop its traffic.
            self._delete(retiree, range(max(len(route.path) - 1, 1)))

    def removed(self, switch: Switch, rule: Rule, now: float) -> None:
        """Take the last word on one of a retired flow's rules."""
        retiree = self.by_cookie.get(rule.cookie)
        if retiree is not None and switch in retiree.route.path:
            position = retiree.route.path.index(switch)
            retiree.gone.add(position)
            if (counts := counts_of(rule)) is not None:
                retiree.finals.setdefault(position, counts)
            if len(retiree.gone) == len(retiree.route.path):
                retiree.drained, retiree.due = True, now

    def last_switch_back(self, route: Route, rule: Rule | None, rebooted: bool, now: float) -> None:
        retiree = self.by_cookie[route.cookie]
        if rule is not None:
            self.removed(route.egress.switch, rule, now)
            route.egress.switch.send(wire.delete_rules(route.cookie))
        if not rebooted or rule is not None:
            route.cut = None
        retiree.drained, retiree.due = True, now
        self._delete(retiree, range(len(route.path) - 1))

    def abandon(self, route: Route, now: float) -> None:
        """Settle a flow now, with whatever is known."""
        self._settle([self.by_cookie[route.cookie]], now)

    def tick(self, now: float) -> None:
        done = []
        for retiree in self.by_cookie.values():
            if retiree.due > now:
                continue
            route = retiree.route
            if not retiree.drained:
                retiree.drained, retiree.due = True, now + NOTICE_SECONDS
                self._delete(retiree, range(len(route.path)))
            elif route.cut is not None and route.egress.switch.channel is None:
                # Only the switch itself can say whether it went on delivering.
                retiree.due = math.inf
            else:
                done.append(retiree)
        self._settle(done, now)

    def _delete(self, retiree: _Retiree, positions: range) -> None:
        for position in positions:
            if position not in retiree.gone and position not in retiree.deleted:
                retiree.deleted.add(position)
                retiree.route.path[position].send(wire.delete_rules(retiree.route.cookie))

    def _settle(self, retirees: list[_Retiree], now: float) -> None:
        endings = []
        for retiree in retirees:
            route = retiree.route
            del self.by_cookie[route.cookie]
            generation, count = self._generations.pop(route.key)
            if count > 1:
                self._generations[route.key] = generation, count - 1
            self._tally.fault("missing_rule", now, count=len(route.path) - len(retiree.gone))
            if route.cut is not None:
                self._tracker.stop(route, route.cut)
            endings.append(Ending(route, {} if route.cut else retiree.finals, retiree.quiet))
        self._tracker.settle(endings, now)
