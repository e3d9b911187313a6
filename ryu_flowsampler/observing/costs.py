"""The cheapest way to ask one switch about some of its rules.

Costs are in microseconds, from Open vSwitch 3.1 with 10,000 rules. It finds an exact cookie in an
index, but tries a match against every rule. A byte is priced at its time on a channel of 80 Mbit/s.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from typing import NamedTuple

from ryu_flowsampler.observing.rules import Entry, Rules
from ryu_flowsampler.openflow import match, wire

_BYTE = 0.1
# An entry costs the switch 1.4, and us more than that to decode.
ENTRY = 1.4 + 5 + 104 * _BYTE
COOKIE_REQUEST = 6.7 + 72 * _BYTE
MATCH_REQUEST, EACH_RULE_TRIED = 6.7 + 96 * _BYTE, 0.057


class Request(NamedTuple):
    query: bytes
    # The rules that it is for, and all that it should return.
    wanted: Collection[Entry]
    expected: Collection[Entry]
    cost: float
    # A rule that it does not return is gone. One may merely have been given another cookie.
    conclusive: bool = True


def whole_table_cost(rules: Rules) -> float:
    return COOKIE_REQUEST + ENTRY * len(rules.by_key)


def by_match(rules: Rules, entry: Entry) -> Request:
    query = wire.flow_stats_query(match=match.encode(entry.fields), table=entry.table)
    expected = rules.within(entry.header, entry.table)
    cost = MATCH_REQUEST + EACH_RULE_TRIED * len(rules.by_key) + ENTRY * len(expected)
    return Request(query, (entry,), expected, cost)


def one_by_one(
    rules: Rules, wanted: Collection[Entry], doubted: Collection[Entry]
) -> list[Request]:
    """Return the cheapest requests short of a dump. `doubted` rules are asked for by match."""
    groups: dict[int, list[Entry]] = defaultdict(list)
    requests = []
    for entry in wanted:
        if entry in doubted:
            requests.append(by_match(rules, entry))
        else:
            groups[entry.cookie].append(entry)
    for cookie, entries in groups.items():
        sharing = rules.by_cookie[cookie]
        cost = COOKIE_REQUEST + ENTRY * len(sharing)
        least = MATCH_REQUEST + EACH_RULE_TRIED * len(rules.by_key) + ENTRY
        matches = [by_match(rules, e) for e in entries] if least * len(entries) < cost else []
        if matches and sum(each.cost for each in matches) < cost:
            requests += matches
        else:
            query = wire.flow_stats_query(cookie, wire.ALL_ONES)
            requests.append(Request(query, entries, list(sharing), cost, conclusive=False))
    return requests
