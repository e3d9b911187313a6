"""One object for many equal values, which saves memory where each flow would have its own."""

from __future__ import annotations

from collections.abc import Hashable, Sized
from typing import Generic, TypeVar

SPARE = 2048
_Value = TypeVar("_Value", bound=Hashable)


class Shared(Generic[_Value]):
    """Starts afresh once it knows many more values than it has `users`."""

    def __init__(self, users: Sized = ()) -> None:
        self._users = users
        self._known: dict[_Value, _Value] = {}

    def __call__(self, value: _Value) -> _Value:
        if len(self._known) > SPARE + len(self._users):
            self._known.clear()
        return self._known.setdefault(value, value)
