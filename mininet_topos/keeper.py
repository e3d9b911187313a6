"""The first process of a lab's namespaces. It builds the Mininet network and then only lives.

The lab's owner holds the other end of its standard input. When that closes, however the owner
ended, this process exits, and the kernel ends every process, mount and interface of the lab.
"""

from __future__ import annotations

import json
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
from mininet.net import Mininet
from mininet.node import Host, OVSSwitch, Switch

from mininet_topos.hosts import hosts_of
from mininet_topos.sandbox import PRIVATE
from mininet_topos.topos import GraphTopo

_IPV6 = "/proc/sys/net/ipv6/conf/default"


class _QuietHost(Host):
    """Sends nothing of its own accord, and can use an IPv6 address at once."""

    def startShell(self, mnopts: str | None = None) -> None:
        super().startShell(mnopts)
        self.cmd(
            f"echo 0 | tee {_IPV6}/{{disable_ipv6,accept_dad,router_solicitations}} >/dev/null"
        )


class _BareSwitch(Switch):
    """A network namespace with a switch's ports in it. The lab's owner starts the switch."""

    def __init__(self, name: str, **options: Any) -> None:
        super().__init__(name, **{**options, "inNamespace": True})
        self.cmd(f"echo 1 > {_IPV6}/disable_ipv6; ip link set lo up")

    def start(self, controllers: object) -> None:
        """There is nothing to start."""


def main() -> None:
    threading.Thread(target=_exit_with_owner, daemon=True).start()
    outer_pid = int(os.readlink("/proc/self"))  # /proc is still the machine's own
    for kind, folder in (("proc", "/proc"), ("sysfs", "/sys"), ("tmpfs", PRIVATE)):
        subprocess.run(["mount", "-n", "-t", kind, kind, folder], check=True)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    if os.path.exists(_IPV6):
        # Otherwise the kernel would speak IPv6 on every switch port.
        Path(_IPV6, "disable_ipv6").write_text("1")
    _answer(outer_pid)

    network = _build(*pickle.load(sys.stdin.buffer))
    _answer(_describe(network))
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # orphans come here, and need reaping
    threading.Event().wait()


def _exit_with_owner() -> None:
    watch = select.poll()
    watch.register(sys.stdin, select.POLLHUP)
    watch.poll()
    os._exit(0)


def _answer(value: object) -> None:
    print(json.dumps(value), flush=True)


def _build(graph: nx.Graph, datapath: str | None) -> Mininet:
    """With no datapath, each switch is left as a namespace of its own."""
    Mininet.inited = True  # its start-up would raise kernel limits for the whole machine
    switch = partial(OVSSwitch, datapath=datapath, protocols="OpenFlow13", batch=True)
    kind = switch if datapath else _BareSwitch
    network = Mininet(GraphTopo(graph), switch=kind, host=_QuietHost, controller=None)
    for host in hosts_of(graph).values():
        network[host.name].cmd(
            f"ip address add {host.ipv6}/64 dev {host.interface};",
            # The userspace datapath fills in no checksums, and would count a segment as a frame.
            f"ethtool -K {host.interface} tx off",
        )
    network.start()
    return network


def _describe(network: Mininet) -> dict[str, Any]:
    ends = [(link.intf1, link.intf2) for link in network.links]
    return {
        "pids": {node.name: node.pid for node in network.hosts + network.switches},
        "ports": [
            (near.node.name, far.node.name, near.node.ports[near])
            for pair in ends
            for near, far in (pair, pair[::-1])
        ],
    }


if __name__ == "__main__":
    main()
