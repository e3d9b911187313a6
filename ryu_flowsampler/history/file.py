"""The file's format, and opening it without harming one that is not ours or not whole."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ryu_flowsampler.base.errors import InputError

# "FlSa", and the format's version. docs/history.md describes the tables.
APPLICATION_ID, VERSION = 0x466C5361, 1
# The pair that holds the sum of all pairs of hosts.
ALL = 0
SCHEMA = f"""
BEGIN;
CREATE TABLE steps (
    time INTEGER PRIMARY KEY, seconds INTEGER NOT NULL, measured_seconds REAL NOT NULL
);
CREATE INDEX steps_by_length ON steps (seconds, time);
CREATE TABLE pairs (
    id INTEGER PRIMARY KEY, level TEXT NOT NULL, src TEXT NOT NULL, dst TEXT NOT NULL,
    vlan INTEGER NOT NULL, UNIQUE (level, src, dst, vlan)
);
INSERT INTO pairs VALUES ({ALL}, 'all', '', '', 0);
CREATE TABLE traffic (
    time INTEGER, pair INTEGER, bytes INTEGER NOT NULL, packets INTEGER NOT NULL,
    PRIMARY KEY (time, pair)
) WITHOUT ROWID;
CREATE TABLE switches (dpid TEXT PRIMARY KEY, name TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE switch_load (
    time INTEGER, dpid TEXT, requests INTEGER NOT NULL, entries INTEGER NOT NULL,
    control_bytes INTEGER NOT NULL, PRIMARY KEY (time, dpid)
) WITHOUT ROWID;
CREATE TABLE links (
    id INTEGER PRIMARY KEY, src TEXT NOT NULL, src_port INTEGER NOT NULL, dst TEXT NOT NULL,
    dst_port INTEGER NOT NULL, speed REAL, UNIQUE (src, src_port, dst, dst_port)
);
CREATE TABLE link_state (
    time INTEGER, link INTEGER, loss REAL, delay_seconds REAL, bytes_per_second REAL,
    PRIMARY KEY (time, link)
) WITHOUT ROWID;
CREATE TABLE events (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL, subject TEXT NOT NULL,
    text TEXT NOT NULL
);
CREATE INDEX events_by_time ON events (time);
CREATE TABLE names (
    source TEXT, address TEXT, name TEXT, host_group TEXT, PRIMARY KEY (source, address)
) WITHOUT ROWID;
CREATE TABLE macs (
    address TEXT, vlan INTEGER, mac TEXT NOT NULL, PRIMARY KEY (address, vlan)
) WITHOUT ROWID;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
COMMIT;
"""
# A file of this format may lack this table. It is added by the first step that is written, and
# until then a reader makes an empty one of its own.
ENERGY_TABLE = """switch_energy (
    time INTEGER, dpid TEXT, milliwatts REAL, monitoring_share REAL, days_left REAL,
    relayed_bytes INTEGER NOT NULL, PRIMARY KEY (time, dpid)
) WITHOUT ROWID"""
# The oldest SQLite that we run on takes no more in one statement.
_MOST_VALUES = 999


class HistoryError(InputError):
    """The file cannot be read or written just now."""


class UnusableError(HistoryError):
    """The file is damaged, or is not a history of this format. It must be left as it is."""


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn what SQLite and the disk raise into one line that names the file."""
    try:
        yield
    except sqlite3.OperationalError as error:
        if str(error).startswith("no such"):
            raise UnusableError(f"the history {path} is damaged ({error})") from None
        raise HistoryError(f"cannot use the history {path}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise UnusableError(f"the history {path} is damaged ({error})") from None
    except OSError as error:
        raise HistoryError(f"cannot use the history {path}: {error.strerror}") from None


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Open the file so that nothing can change it. One with no tables yet reads as empty."""
    with explained(path):
        path.stat()
        uri = f"{path.absolute().as_uri()}?mode=ro"
        with closing(_connect(path, uri)) as file:
            if not is_blank(file):
                _check_format(file, path)
                yield _with_energy(file)
                return
        with closing(sqlite3.connect(":memory:")) as empty:
            empty.executescript(SCHEMA)
            yield _with_energy(empty)


def _with_energy(file: sqlite3.Connection) -> sqlite3.Connection:
    if not value(file, "SELECT 1 FROM sqlite_master WHERE name = 'switch_energy'"):
        file.execute(f"CREATE TEMP TABLE {ENERGY_TABLE}")
    return file


def _connect(path: Path, uri: str) -> sqlite3.Connection:
    file = sqlite3.connect(uri, uri=True, isolation_level=None)
    try:
        file.execute("BEGIN")
        is_blank(file)
        return file
    except sqlite3.DatabaseError as error:
        file.close()
        # SQLite wants to make files beside it, which a full or read-only disk refuses. It can do
        # without them if no step is waiting in the write-ahead log.
        log = Path(f"{path}-wal")
        if type(error) is not sqlite3.OperationalError or (log.exists() and log.stat().st_size):
            raise
        return sqlite3.connect(f"{uri}&immutable=1", uri=True, isolation_level=None)


def is_blank(file: sqlite3.Connection) -> bool:
    tables = value(file, "SELECT count(*) FROM sqlite_master")
    return not (tables or value(file, "PRAGMA application_id"))


def _check_format(file: sqlite3.Connection, path: Path) -> None:
    if value(file, "PRAGMA application_id") != APPLICATION_ID:
        raise UnusableError(f"{path} is another program's database, not a history")
    if (version := value(file, "PRAGMA user_version")) != VERSION:
        raise UnusableError(
            f"the history {path} has format {version}, and this release reads format {VERSION}"
        )


def value(file: sqlite3.Connection, query: str, *arguments: object) -> Any:
    """Return the first value of a query's first row, or None."""
    return (file.execute(query, arguments).fetchone() or (None,))[0]


def in_batches(
    file: sqlite3.Connection, statement: str, rows: Iterable[Sequence[object]], width: int
) -> list[Any]:
    """Run a statement with many rows at a time in place of its {}, and return its results.

    Each call of SQLite gives up the interpreter's lock, and may wait 5 ms to get it back.
    """
    rest, one, results = iter(rows), f"({','.join('?' * width)})", []
    while batch := list(islice(rest, _MOST_VALUES // width)):
        text = statement.format(",".join([one] * len(batch)))
        results += file.execute(text, list(chain.from_iterable(batch))).fetchall()
    return results
