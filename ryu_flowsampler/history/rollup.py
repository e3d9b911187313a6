"""Joins old steps into longer ones, as they age and as the file nears its size.

Steps never overlap, so a sum over any table is right whatever has been joined.
"""

from __future__ import annotations

import sqlite3

from ryu_flowsampler.history.file import ALL, value

MINUTE, HOUR, DAY = 60, 3600, 86400
# For steps of each length: the length that they are joined into, and at what age.
JOINS = {
    10: (MINUTE, 25 * HOUR),
    MINUTE: (10 * MINUTE, 8 * DAY),
    10 * MINUTE: (HOUR, 93 * DAY),
    HOUR: (DAY, 732 * DAY),
}
# To make room, old steps are deleted before any length is left with fewer than this.
FEWEST_STEPS = 12
# The joins for age in one step. After a long stop the rest wait, so that no step is held up.
JOINS_A_STEP = 20
# The share of the size that is filled. The rest is for the write-ahead log, and for a join.
FILL = 0.9
# The shares for events, and for the lists of pairs and of names, and a row's bytes in each.
EVENT_SHARE, LIST_SHARE = 0.1, 0.1
EVENT_BYTES, LIST_BYTES, ROW_BYTES = 200, 100, 30
LINK_FIGURES = ("loss", "delay_seconds", "bytes_per_second")
ENERGY_FIGURES = ("milliwatts", "monitoring_share", "days_left")
_MEAN = "sum({0} * measured_seconds) / sum(measured_seconds * ({0} NOT NULL))"
# Each table's key, and how its figures over several steps become one.
JOINED = {
    "traffic": "pair, sum(bytes), sum(packets)",
    "switch_load": "dpid, sum(requests), sum(entries), sum(control_bytes)",
    "switch_energy": f"dpid, {', '.join(map(_MEAN.format, ENERGY_FIGURES))}, sum(relayed_bytes)",
    "link_state": "link, " + ", ".join(map(_MEAN.format, LINK_FIGURES)),
}


def make_room(file: sqlite3.Connection, now: int, most_bytes: int, rows: int) -> bool:
    """Prepare for a step of so many rows. Return whether pairs have been deleted."""
    for length, (_, age) in JOINS.items():
        for _ in range(JOINS_A_STEP):
            if not _join_oldest(file, length, now - age):
                break
    kept = int(most_bytes * EVENT_SHARE / EVENT_BYTES)
    file.execute("DELETE FROM events WHERE id <= (SELECT max(id) FROM events) - ?", (kept,))
    pruned, room = False, FILL * most_bytes - rows * ROW_BYTES
    while used_bytes(file) > room:
        counts = dict(file.execute("SELECT seconds, count(*) FROM steps GROUP BY seconds"))
        if not counts:
            return _prune_lists(file, 0) or pruned
        # Each length gets the same number of steps.
        for length in sorted(counts, key=lambda each: -counts[each]):
            if length not in JOINS or counts[length] < FEWEST_STEPS + JOINS[length][0] // length:
                _delete_oldest(file)
                pruned |= _prune_lists(file, most_bytes)
                break
            if _join_oldest(file, length, now):
                break
        else:
            _delete_oldest(file)
    return pruned


def used_bytes(file: sqlite3.Connection) -> int:
    pages = value(file, "PRAGMA page_count") - value(file, "PRAGMA freelist_count")
    return pages * value(file, "PRAGMA page_size")


def _join_oldest(file: sqlite3.Connection, length: int, before: int) -> bool:
    """Join the oldest steps of this length, if the longer step would end by then."""
    longer = JOINS[length][0]
    oldest = value(file, "SELECT min(time) FROM steps WHERE seconds = ?", length)
    if oldest is None:
        return False
    span = {"start": oldest - oldest % longer, "end": oldest - oldest % longer + longer}
    within = "time >= :start AND time < :end"
    shortest, measured = file.execute(
        f"SELECT min(seconds), sum(measured_seconds) FROM steps WHERE {within}", span
    ).fetchone()
    if span["end"] > before or shortest < length:
        return False
    for table, columns in JOINED.items():
        file.execute(
            f"CREATE TEMP TABLE IF NOT EXISTS new_{table} AS SELECT * FROM {table} LIMIT 0"
        )
        file.execute(
            f"""INSERT INTO new_{table} SELECT :start, {columns}
            FROM steps CROSS JOIN {table} USING (time) WHERE {within} GROUP BY 2""",
            span,
        )
        file.execute(f"DELETE FROM {table} WHERE {within}", span)
        file.execute(f"INSERT INTO {table} SELECT * FROM new_{table}")
        file.execute(f"DELETE FROM new_{table}")
    file.execute(f"DELETE FROM steps WHERE {within}", span)
    file.execute("INSERT INTO steps VALUES (?, ?, ?)", (span["start"], longer, measured))
    return True


def _delete_oldest(file: sqlite3.Connection) -> None:
    oldest = value(file, "SELECT min(time) FROM steps")
    for table in (*JOINED, "steps"):
        file.execute(f"DELETE FROM {table} WHERE time = ?", (oldest,))


def _prune_lists(file: sqlite3.Connection, most_bytes: int) -> bool:
    """Delete the pairs and names that no step has. That reads every step, so it is seldom done."""
    rows = sum(value(file, f"SELECT count(*) FROM {each}") for each in ("pairs", "macs", "names"))
    if rows * LIST_BYTES <= LIST_SHARE * most_bytes:
        return False
    file.execute(f"DELETE FROM pairs WHERE id != {ALL} AND id NOT IN (SELECT pair FROM traffic)")
    ends = "SELECT src FROM pairs UNION SELECT dst FROM pairs"
    file.execute(f"DELETE FROM macs WHERE address NOT IN ({ends})")
    named = f"SELECT mac FROM macs UNION {ends}"
    file.execute(f"DELETE FROM names WHERE source = 'dhcp' AND address NOT IN ({named})")
    return True
