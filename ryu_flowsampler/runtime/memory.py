"""Fits the process's memory management to many long-lived flows and large short-lived arrays."""

from __future__ import annotations

import ctypes
import gc

# Options of glibc's mallopt(3).
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def tune() -> None:
    # Flows have no cycles, yet each full collection would walk them all.
    gc.set_threshold(50_000, 20, 20)
    # Left alone, glibc puts ever larger arrays in its heap, and never gives their holes back.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, 1 << 18)
        mallopt(_M_TRIM_THRESHOLD, 1 << 23)
