"""What `src=` and `dst=` select. A value that could never match anything is refused."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Container, Mapping

from ryu_flowsampler.base.addresses import Addresses
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import dpid_text
from ryu_flowsampler.config.devices import parse_dpid


def hosts(parameter: str, text: str) -> Container[str]:
    """Return the hosts that an address or a prefix stands for, however it is written."""
    if re.fullmatch(r"[0-9a-f]{2}([:-][0-9a-f]{2}){5}", text):
        return {text.replace("-", ":")}
    if text == "other":
        return {text}
    try:
        network = ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise InputError(
            f"{parameter} is {text[:60]!r}, which is no host: give an IP address, a prefix or a "
            "MAC, or add by=switch for a switch"
        ) from None
    one = network.num_addresses == 1
    return Addresses([text.split("/")[0], str(network[0])] if one else [str(network)])


def switches(parameter: str, text: str, names: Mapping[str, str]) -> Container[str]:
    """Return the switches that a name or a dpid stands for. `names` has the known ones by dpid."""
    if named := {dpid for dpid, name in names.items() if name.lower() == text}:
        return named
    dpid = parse_dpid(text.removeprefix("s"))
    if dpid is not None:
        return {dpid_text(dpid)}
    if text == "other" or text.startswith("domain:"):
        return {text}
    raise InputError(f"{parameter} is {text[:60]!r}, which is no switch's name or dpid")
