"""Asks the peer for its report, in a thread of its own, so that a dead peer holds up nothing."""

from __future__ import annotations

import http.client
import threading
import time
from contextlib import AbstractContextManager, closing
from typing import Any

from ryu_flowsampler.base.sockets import reason
from ryu_flowsampler.base.text import printable
from ryu_flowsampler.channel.peer import POLL_SECONDS, Report, parse_report
from ryu_flowsampler.channel.roles import Roles

TIMEOUT_SECONDS, MAX_BYTES = 2.0, 4096
_STATUSES = {
    401: "it refuses our token: give both the same http_token",
    403: "it refuses the name by which we call it: add that to its http_hosts",
    404: "it is an earlier release, or no flowsampler",
}


def fetch_report(address: tuple[str, int], token: str | None) -> Report:
    """Raise ValueError, with a phrase about the peer, if it gives no report."""
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        with closing(http.client.HTTPConnection(*address, timeout=TIMEOUT_SECONDS)) as connection:
            connection.request("GET", "/api/v1/peer", headers=headers)
            with connection.getresponse() as response:
                status, body = response.status, response.read(MAX_BYTES)
    except OSError as error:
        raise ValueError(f"it does not answer ({reason(error)})") from None
    except http.client.HTTPException:
        raise ValueError("it does not speak HTTP there: name its setting http") from None
    if status != 200:
        raise ValueError(_STATUSES.get(status, f"it answers with status {status}"))
    return parse_report(body)


def watch_peer(
    roles: Roles, address: tuple[str, int], token: str | None, lock: AbstractContextManager[Any]
) -> None:
    def run() -> None:
        while True:
            asked_at = time.monotonic()
            try:
                report = fetch_report(address, token)
            except ValueError as error:
                with lock:
                    roles.peer.failed(printable(str(error)))
            else:
                with lock:
                    roles.hear(report, asked_at, time.monotonic())
            time.sleep(max(asked_at + POLL_SECONDS - time.monotonic(), 0))

    threading.Thread(target=run, daemon=True).start()
