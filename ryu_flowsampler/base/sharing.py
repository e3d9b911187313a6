"""One object for many equal values, which saves memory where each flow would have its own."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Generic, TypeVar

_Value = TypeVar("_Value", bound=Hashable)


class Shared(Generic[_Value]):
    """Knows at most `most` values, and then starts afresh. What it has returned stays valid."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._known: dict[_Value, _Value] = {}

    def __call__(self, value: _Value) -> _Value:
        if len(self._known) >= self._most:
            self._known.clear()
        return self._known.setdefault(value, value)
