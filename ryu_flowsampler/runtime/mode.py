"""Tells whether another app in the process forwards, from its code.

The choice of mode must be made before any switch connects, when no app has done anything yet.
"""

from __future__ import annotations

import functools
import inspect
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType, ModuleType

# An app that uses one of these makes rules or sends packets. The others are helpers of Ryu's, whose
# names an app may also give to methods of its own, which are then judged by what they do.
_MESSAGES = frozenset(("OFPFlowMod", "OFPPacketOut"))
_HELPERS = frozenset(("send_flow_mod", "send_packet_out", "mod_flow_entry"))
_ANNOUNCE = "ryu_flowsampler.api", "announce"
# The runtime's own modules that do so only for discovery, or when a person asks them to.
_SERVICES = ("base", "controller", "topology", "app.ofctl", "app.wsgi", "ofproto")
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MOST_THINGS = 20_000


def choose_mode(setting: str, apps: Iterable[type], runtime: str) -> tuple[str, str]:
    """Return the mode, and the reason for it."""
    if setting != "auto":
        return setting, "the setting says so"
    services = ("ryu_flowsampler.", *(f"{runtime}.{name}" for name in _SERVICES))
    for app in apps:
        if signs := _signs(app, services):
            return "observe", f"{app.__module__} forwards (it uses {min(signs)})"
    return (
        "forward",
        "no other app forwards (if one does, or another controller, set mode = observe)",
    )


def _signs(app: type, services: tuple[str, ...]) -> set[str]:
    """Return the signs of forwarding in an app's methods, and in its own helpers that they use."""
    signs: set[str] = set()
    defined: set[str] = set()
    homes = {each.__module__.rpartition(".")[0] or each.__module__ for each in app.__mro__}
    queue: list[object] = list(app.__mro__)
    seen: set[int] = set()
    while queue and len(seen) < _MOST_THINGS:
        thing = queue.pop()
        if id(thing) in seen:
            continue
        seen.add(id(thing))
        if isinstance(thing, (staticmethod, classmethod)):
            queue.append(thing.__func__)
        elif isinstance(thing, functools.partial):
            queue.append(thing.func)
        elif isinstance(thing, type) and _is_own(thing.__module__, homes, services):
            queue += [*vars(thing).values(), *thing.__bases__]
        elif isinstance(thing, FunctionType):
            queue += [vars(thing).get("__wrapped__"), *_enclosed(thing)]
            if (thing.__module__, thing.__name__) == _ANNOUNCE:
                signs.add(thing.__name__)
            elif _is_own(thing.__globals__.get("__name__", ""), homes, services):
                names = set(_code_names(thing.__code__))
                signs |= names & (_MESSAGES | _HELPERS)
                # A wrapper that calls Ryu's helper of the same name still forwards.
                if thing.__name__ in _HELPERS - names:
                    defined.add(thing.__name__)
                queue += _meanings(names, thing.__globals__)
        elif inspect.isroutine(thing):
            queue.append(getattr(thing, "__wrapped__", None))
    return signs - defined


def _meanings(names: set[str], scope: dict[str, object]) -> list[object]:
    """Return what the names may stand for: globals, and members of the modules among those."""
    found = [scope[name] if name in scope else sys.modules.get(name) for name in names]
    modules: list[ModuleType] = []
    for each in found:
        if isinstance(each, ModuleType) and each not in modules:
            modules.append(each)
            found += [vars(each)[name] for name in names if name in vars(each)]
    return found


def _enclosed(function: FunctionType) -> Iterator[object]:
    """Yield what a decorator's wrapper has wrapped."""
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            continue


def _code_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_names(constant)


def _is_own(module: str, homes: set[str], services: tuple[str, ...]) -> bool:
    if module.startswith(services):
        return False
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    near = any(f"{module}.".startswith(f"{home}.") for home in homes)
    return near or not file.startswith(_LIBRARIES)
