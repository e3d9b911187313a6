"""A user's CSV file that is read again whenever it changes."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Generic, TypeVar

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import printable, read_text

LOG = logging.getLogger(__name__)
K = TypeVar("K")
V = TypeVar("V")

# Seconds within which two writes may get the same timestamp.
_TIMESTAMP_STEP = 2


class WatchedFile(Generic[K, V]):
    """The last good contents of a file. `parse` gives its entries, and the row of each."""

    def __init__(
        self,
        path: str | Path,
        what: str,
        limit: int,
        parse: Callable[[str], tuple[dict[K, V], dict[K, int]]],
    ) -> None:
        self._path, self._what, self._limit, self._parser = path, what, limit, parse
        self._stamp = self._look()
        self._text = read_text(path, limit)
        self.entries, self.rows = self._parse(self._text)
        self._seen_once: set[K] | None = None
        self.ok = True

    def refresh(self) -> bool:
        """Read the file again if it has changed. Return whether new contents took effect."""
        stamp = self._look()
        if stamp is not None and stamp == self._stamp:
            return False
        self._stamp = stamp
        try:
            text = read_text(self._path, self._limit)
            if text == self._text:
                self.ok, self._seen_once = True, None
                return False
            entries, rows = self._parse(text)
        except InputError as error:
            if self.ok:
                why = printable(str(error))
                LOG.warning("%s; the last good %s file stays in force", why, self._what)
            self.ok = False
            return False
        # The first half of a file can be a good file too, and would undo the other half. So one
        # that has lost rows, or stops in mid-line, must be seen twice.
        cut_short = not (text.endswith("\n") and entries.keys() >= self.entries.keys())
        if cut_short and self._seen_once != set(entries):
            self._seen_once, self._stamp = set(entries), None
            return False
        changed = entries != self.entries
        self._text, self.entries, self.rows = text, entries, rows
        self.ok, self._seen_once = True, None
        return changed

    def _parse(self, text: str) -> tuple[dict[K, V], dict[K, int]]:
        try:
            return self._parser(text)
        except InputError as error:
            raise InputError(f"{self._path}: {error}") from None

    def _look(self) -> tuple[int, ...] | None:
        """Return what any further write must change, or None if that cannot be told."""
        try:
            status = os.stat(self._path)
        except OSError:
            return None
        if abs(time.time() - status.st_ctime) < _TIMESTAMP_STEP:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
