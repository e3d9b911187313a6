"""Who may ask: the names under which the server answers, and the token."""

from __future__ import annotations

import contextlib
import hmac
import ipaddress
from urllib.parse import urlsplit

from ryu_flowsampler.base.faults import LOG
from ryu_flowsampler.config.settings import Settings


class Access:
    """The checks on a request to a server that listens at `address`."""

    def __init__(self, settings: Settings, address: str) -> None:
        self._token = settings.http_token
        loopback = ipaddress.ip_address(address.partition("%")[0]).is_loopback
        self._checks_host = (
            loopback or bool(settings.http_hosts)
        ) and "*" not in settings.http_hosts
        self._names = {"localhost", settings.http[0].lower(), *settings.http_hosts}
        if not loopback and self._token is None:
            LOG.warning(
                "anyone who can reach %s:%d can read who talks to whom: set http_token",
                *settings.http,
            )

    def knows(self, host: str | None) -> bool:
        """A web page can point a name of its own at this machine, but not an IP address."""
        if host is None or not self._checks_host:
            return True
        name = (urlsplit(f"//{host.strip()}").hostname or "").rstrip(".")
        with contextlib.suppress(ValueError):
            return bool(ipaddress.ip_address(name))
        return name in self._names

    def admits(self, authorization: str) -> bool:
        scheme, _, given = authorization.partition(" ")
        return self._token is None or (
            scheme.lower() == "bearer"
            and hmac.compare_digest(given.strip().encode(), self._token.encode())
        )
