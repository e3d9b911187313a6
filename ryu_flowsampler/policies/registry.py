"""Policies by name."""

from __future__ import annotations

import importlib

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import printable
from ryu_flowsampler.policies.base import IndexPolicy, Policy, PolicyOptions

# Imported only when named, so that nobody pays for a policy that they do not use.
_BUILT_IN = {
    "second-order": "index:SecondOrder",
    "whittle": "index:Whittle",
    "first-order": "index:FirstOrder",
    "heuristic": "index:Heuristic",
    "optimal": "optimal:Optimal",
    "uniform": "independent:Uniform",
    "order-statistic": "independent:OrderStatistic",
    "weighted": "independent:Weighted",
    "last-hop": "independent:LastHop",
    "poll-all": "independent:PollAll",
    "balanced": "balanced:Balanced",
    "lifetime": "lifetime:Lifetime",
}
POLICY_NAMES = tuple(_BUILT_IN)


def make_policy(name: str, options: PolicyOptions | None = None) -> Policy:
    """Return a new built-in policy, or the user's own if `name` is `package.module:Class`."""
    name = name.strip()
    if name.lower() in _BUILT_IN:
        module, _, attribute = _BUILT_IN[name.lower()].partition(":")
        return getattr(importlib.import_module(f"{__package__}.{module}"), attribute)(options)
    policy_class = _users_class(name)
    try:
        return policy_class(options or PolicyOptions())
    except Exception as error:
        raise InputError(
            f"cannot create policy {name}, whose constructor must take a PolicyOptions: "
            f"{_one_line(error)}"
        ) from error


def _users_class(name: str) -> type[Policy]:
    module, _, attribute = name.rpartition(":" if ":" in name else ".")
    if not all(part.isidentifier() for part in (*module.split("."), attribute)):
        raise InputError(
            f"unknown policy {name!r}: use one of {', '.join(POLICY_NAMES)}, "
            "or package.module:Class"
        )
    try:
        found = getattr(importlib.import_module(module), attribute)
    except Exception as error:
        raise InputError(
            f"cannot load policy {name} ({_one_line(error)}): "
            "name a class in a module that is installed or on PYTHONPATH"
        ) from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(f"policy {name} must be a subclass of ryu_flowsampler.policies.Policy")
    if found.choose is Policy.choose:
        raise InputError(f"policy {name} must define choose(n, phi, p, rng)")
    if issubclass(found, IndexPolicy) and found.index is IndexPolicy.index:
        raise InputError(f"policy {name} must define index(n, phi, p)")
    return found


def _one_line(error: Exception) -> str:
    return printable(f"{type(error).__name__}: {error}")
