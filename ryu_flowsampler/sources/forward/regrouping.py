"""Changes rules' cookies, so that each epoch's picks take few requests.

Open vSwitch finds an exact cookie in an index, but tries a masked one against every rule. So on a
large table, a policy that keeps to its picks has them share one cookie. On any table, rules move
down to a lower bank once the flows that filled it have ended.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from ryu_flowsampler.base.arrays import Flags, Ints
from ryu_flowsampler.model.flows import FlowTable
from ryu_flowsampler.model.network import Network
from ryu_flowsampler.openflow import cookies
from ryu_flowsampler.sources.forward.installer import Installer
from ryu_flowsampler.sources.forward.route import Route

LARGE_TABLE = 120
# A flow-mod costs as much as many reads. So a rule joins the shared cookie only after so many
# epochs of picks in a row, and leaves it after so many without.
JOIN_EPOCHS, LEAVE_EPOCHS = 8, 3
MOST_AN_EPOCH = 2000


class Regrouping:
    """Looks at each epoch's picks just before they are read, when their switches wake anyway."""

    def __init__(
        self, network: Network, flows: FlowTable, installer: Installer, *, shares: bool
    ) -> None:
        self._network, self._flows, self._installer = network, flows, installer
        self._shares, self._epoch = shares, 0

    def picked(self, hop: Ints, now: float) -> None:
        hops = self._flows.hops
        self._epoch += 1
        rules = hops.count_by_switch(max(self._network.by_index, default=0) + 1)
        if self._shares:
            self._share(hop, rules, now)
        banked, bank = cookies.banks(hops.cookie[hop])
        # Some free slots are left alone, so that a table at the edge of a bank does not churn.
        sparse = banked & (bank > (rules[hops.switch[hop]] * 9 // 8 - 1) // cookies.BANK_SLOTS)
        for row, was in zip(hop[sparse][:MOST_AN_EPOCH].tolist(), bank[sparse].tolist()):
            if self._installer.lowest_free_bank(self._network.by_index[hops.switch[row]]) < was:
                self._change(row, now, shared=False)

    def _share(self, hop: Ints, rules: Ints, now: float) -> None:
        hops = self._flows.hops
        hops.streak[hop] = np.where(hops.picked_in[hop] == self._epoch - 1, hops.streak[hop], 0) + 1
        hops.picked_in[hop] = self._epoch
        # A shared cookie can return a rule that was not picked, which a budget does not allow.
        free: Flags = np.zeros(len(rules), bool)
        for index, switch in self._network.by_index.items():
            free[index] = switch.device.budget is None and not switch.quirks
        shared = np.flatnonzero(hops.cookie[: hops.size] == np.uint64(cookies.SHARED))
        unpicked = hops.picked_in[shared] <= self._epoch - LEAVE_EPOCHS
        for row in shared[unpicked | ~free[hops.switch[shared]]][:MOST_AN_EPOCH].tolist():
            self._change(row, now, shared=False)

        steady = hop[(hops.streak[hop] > JOIN_EPOCHS) & (hops.digest[hop] != 0)]
        steady = steady[(free & (rules >= LARGE_TABLE))[hops.switch[steady]]]
        joining = steady[hops.cookie[steady] != np.uint64(cookies.SHARED)]
        for row in joining[:MOST_AN_EPOCH].tolist():
            self._change(row, now, shared=True)

    def _change(self, hop: int, now: float, *, shared: bool) -> None:
        flows, row = self._flows, int(self._flows.hops.flow[hop])
        route, position = cast(Route, flows.objects[row]), hop - int(flows.first[row])
        if flows.active[row] and route.path[position].ready:
            self._installer.change_cookie(route, position, now, shared=shared)
