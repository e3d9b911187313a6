"""The controller's sampling preference, as an accuracy for each switch of a path.

This runs once for each new flow, on a handful of numbers, where plain Python beats numpy.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from math import isnan

from ryu_flowsampler.base.errors import InputError

PREFERENCES = ("destination", "ends", "nearest", "loss")

# A switch of accuracy 0 is never read, so a measurement that put it there could never be undone.
_LEAST_MEASURED = 0.01


def path_accuracy(
    preference: str,
    sigma: float,
    length: int,
    *,
    round_trips: Sequence[float] | None = None,
    survival: Sequence[float] | None = None,
    given: Sequence[float] | None = None,
) -> list[float]:
    """Return each switch's phi, from the source to the destination.

    `round_trips` holds seconds from the controller and back, `survival` the share of a switch's
    packets that reach the destination, and `given` a phi that overrides the preference. In each,
    nan stands for no value.
    """
    phi = list(_by_position(preference, sigma, length))
    if preference == "nearest" and round_trips is not None:
        known = [max(seconds, 1e-9) for seconds in round_trips if not isnan(seconds)]
        if known:
            fastest, slowest = min(known), max(known)
            phi = [
                _measured(fastest / (slowest if isnan(s) else max(s, 1e-9))) for s in round_trips
            ]
    elif preference == "loss" and survival is not None:
        phi = [guess if isnan(share) else _measured(share) for guess, share in zip(phi, survival)]
    if given is not None:
        phi = [preferred if isnan(own) else float(own) for preferred, own in zip(phi, given)]
    return phi


def _measured(share: float) -> float:
    return min(max(float(share), _LEAST_MEASURED), 1.0)


@lru_cache(maxsize=256)
def _by_position(preference: str, sigma: float, length: int) -> tuple[float, ...]:
    if preference not in PREFERENCES:
        raise InputError(f"preference must be one of {', '.join(PREFERENCES)}, not {preference!r}")
    if not 0 < sigma <= 1:
        raise InputError(f"sigma must be above 0 and at most 1, not {sigma}")
    if preference == "nearest":
        return (1.0,) * length
    if preference == "ends":
        return tuple(float(sigma) ** min(i, length - 1 - i) for i in range(length))
    return tuple(float(sigma) ** (length - 1 - i) for i in range(length))
