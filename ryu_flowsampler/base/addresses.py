"""Sets of hosts that are given as text: single addresses, and IP prefixes."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Iterable

_MAC = re.compile(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}|[0-9a-f]{4}(\.[0-9a-f]{4}){2}", re.IGNORECASE)


def mac_text(text: str) -> str | None:
    """Return a MAC as the matrix writes it, or None if `text` is no MAC."""
    return bytes.fromhex(re.sub("[:.-]", "", text)).hex(":") if _MAC.fullmatch(text) else None


class Addresses:
    """Holds a name if it is one of the texts, or an IP address within one of the prefixes."""

    def __init__(self, texts: Iterable[str]) -> None:
        self._exact = set(texts)
        self._prefixes = [
            ipaddress.ip_network(each, strict=False) for each in self._exact if "/" in each
        ]

    def __contains__(self, name: object) -> bool:
        if name in self._exact or not self._prefixes:
            return name in self._exact
        try:
            address = ipaddress.ip_address(str(name))
        except ValueError:
            return False
        return any(address in prefix for prefix in self._prefixes)
