"""A lab whose switches reach the controller only through the gateway and each other.

Each switch has a network namespace, an `ovsdb-server` and an `ovs-vswitchd` of its own. Open
vSwitch carries the control connections by its hidden in-band rules, which flood as a learning
bridge does, so RSTP keeps them from going round the network's loops.
"""

from __future__ import annotations

import os
import socket
import subprocess
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import networkx as nx

from mininet_topos.controller import Controller
from mininet_topos.lab import OPENFLOW_PORT, Command, Lab
from mininet_topos.link_capture import ALL_TYPES, CONTROLLER, LinkCapture
from mininet_topos.sandbox import OVS_FOLDERS, PRIVATE
from mininet_topos.tap import CableTap
from mininet_topos.waiting import wait_for
from mininet_topos.wiring import NOWHERE
from ryu_flowsampler.base.errors import InputError

# Each switch takes two processes and about 30 MB.
MAX_SWITCHES = 50
CONTROLLER_MAC = "02:00:01:01:00:00"
# The controller's end of its cable to the gateway.
_CABLE = "control"
_PREFIX = 15


class InBandLab(Lab):
    """Used as `Lab` is. A switch's name, such as `s3`, is also a `host` for `run` and `socket`."""

    controller_address = "172.17.0.1"

    def __init__(self, graph: nx.Graph, gateway: int = 1, *, all_at_once: bool = False) -> None:
        """Switches are given a controller hop by hop from the gateway, unless `all_at_once`.

        All at once is as after a power cut, and slower: far switches fail at first, and back off.
        """
        if len(graph) > MAX_SWITCHES:
            raise InputError(
                f"an in-band lab takes up to {MAX_SWITCHES} switches, not {len(graph)}"
            )
        if gateway not in graph:
            raise InputError(f"the gateway must be one of the switches, not {gateway!r}")
        if not nx.is_connected(graph):
            raise InputError("in an in-band lab, every switch needs a path to the gateway")
        self.gateway, self._all_at_once = gateway, all_at_once
        self._vswitchds: dict[str, subprocess.Popen] = {}
        super().__init__(graph)

    @staticmethod
    def address(switch: int) -> str:
        """Return the address of a switch's local port, from which it calls the controller."""
        return "172.16.{}.{}".format(*divmod(switch, 256))

    @staticmethod
    def mac(switch: int) -> str:
        """Return the MAC of a switch's local port. Of equal paths, RSTP takes the lowest MAC's."""
        return "02:00:01:00:{:02x}:{:02x}".format(*divmod(switch, 256))

    def popen(self, command: Command, host: str | None = None, **options: Any) -> subprocess.Popen:
        if host in self._switches:
            folders = dict.fromkeys(OVS_FOLDERS, f"{PRIVATE}/{host}")
            options["env"] = {**folders, **(options.get("env") or {})}
        return super().popen(command, host, **options)

    def controller(
        self,
        command: Command = "ryu-manager ryu_flowsampler.app",
        settings: Mapping[str, object] | None = None,
        **options: Any,
    ) -> Controller:
        """Start a controller of all the switches, on a machine that is cabled to the gateway."""
        if options.get("switches") is not None:
            raise InputError("an in-band switch relays only for its own controllers: give it all")
        if options.get("delay"):
            raise InputError("in-band control is as slow as the links: use set_delay")
        return super().controller(command, settings, **options)

    def tap(self) -> CableTap:
        tap = CableTap(
            self.socket(None, socket.AF_PACKET, socket.SOCK_DGRAM), OPENFLOW_PORT, _CABLE
        )
        self._cleanup.callback(tap.close)
        return tap

    def capture(self) -> LinkCapture:
        """Start recording what each switch gets from the others, and from the controller."""
        neighbours = {self._interface(f"s{self.gateway}", _CABLE): CONTROLLER}
        for near, far in self.graph.to_directed().edges:
            neighbours[self._interface(f"s{near}", f"s{far}")] = far
        kind = socket.AF_PACKET, socket.SOCK_RAW, ALL_TYPES
        capture = LinkCapture(
            {each: self.socket(f"s{each}", *kind) for each in self.graph},
            neighbours,
            {each: self.address(each) for each in self.graph},
            range(OPENFLOW_PORT, OPENFLOW_PORT + max(len(self.controllers), 1)),
        )
        self._cleanup.callback(capture.close)
        return capture

    def stop_switch(self, switch: str, *, carrier: bool = False) -> None:
        """Cut a switch's power. It loses its rules, its connections and what it has learnt.

        With `carrier` its links stay up, so that its neighbours see only silence, as over radio.
        """
        self._check_switch(switch)
        if switch not in self._vswitchds:
            raise InputError(f"{switch} is stopped already")
        vswitchd = self._vswitchds.pop(switch)
        vswitchd.kill()
        vswitchd.wait()
        self._batch(switch, [f"link delete {switch}"])
        if not carrier:
            self._batch(switch, [f"link set {each} down" for each in self._interfaces(switch)])

    def start_switch(self, switch: str) -> None:
        """Start a stopped switch from its database, with all its links up."""
        self._check_switch(switch)
        if switch in self._vswitchds:
            raise InputError(f"{switch} is running already")
        self._batch(switch, [f"link set {each} up" for each in self._interfaces(switch)])
        self._vswitchds[switch] = self._start_vswitchd(switch)
        self._address_local_port(switch)

    def restart_switch(self, switch: str, *, carrier: bool = False) -> None:
        """Stop a switch and start it at once."""
        self.stop_switch(switch, carrier=carrier)
        self.start_switch(switch)

    def add_segment(
        self, switches: Sequence[str], hosts: Sequence[str] = (), kind: str = "bridge"
    ) -> NoReturn:
        raise InputError("an in-band lab has no segments")

    def _unplug(self, switch: str, neighbour: str, bound_for: str) -> NoReturn:
        raise InputError("the cables of an in-band lab cannot be moved")

    def _introduce(self, controller: Controller) -> None:
        nearer = 0
        for layer in nx.bfs_layers(self.graph, self.gateway):
            if not self._all_at_once and nearer:
                controller.wait_for_switches(count=nearer)
            for switch in layer:
                self._add_controller(f"s{switch}", controller, [switch])
            nearer += len(layer)

    def _usable_links(self, graph: nx.Graph) -> int:
        """RSTP blocks all but a tree, to probes and hosts' traffic too."""
        return len(graph) - 1

    def _place(self, switch: str) -> str:
        self._check_switch(switch)
        return switch

    def _network(self, host: str | None) -> str:
        if host in self._switches:
            return self._sandbox.network_of(self._pids[host])
        return super()._network(host)

    def _build(self) -> None:
        self._build_mininet(None)
        self._cable_controller()
        for number in self.graph:
            switch = f"s{number}"
            # In user space the kernel hears a switch's ports too, and would answer ARP on them.
            quiet = [f"link set {each} arp off" for each in self._interfaces(switch)]
            self._batch(switch, [*quiet, f"link add {NOWHERE} type veth"])
            os.mkdir(f"/proc/{self._sandbox.pid}/root{PRIVATE}/{switch}")
            self._start_database(switch, f"{PRIVATE}/{switch}")
            self.run(self._bridge_command(number), switch)
            self._vswitchds[switch] = self._start_vswitchd(switch)
        for switch in self._vswitchds:
            self._address_local_port(switch)

    def _cable_controller(self) -> None:
        gateway = f"s{self.gateway}"
        self._ports[gateway, _CABLE] = len(self._interfaces(gateway)) + 1
        far_end = self._interface(gateway, _CABLE)
        peer = f"peer name {far_end} netns {self._pids[gateway]}"
        self.run(f"ip link add {_CABLE} address {CONTROLLER_MAC} up type veth {peer}")
        self.run(f"ip address add {self.controller_address}/{_PREFIX} dev {_CABLE}")
        # The userspace datapath fills in no checksums.
        self.run(f"ethtool -K {_CABLE} tx off")
        self.run(f"ip link set {far_end} up", gateway)

    def _bridge_command(self, number: int) -> list[str]:
        switch = f"s{number}"
        words = f"""ovs-vsctl --no-wait add-br {switch} -- set Bridge {switch} datapath_type=netdev
            protocols=OpenFlow13 fail_mode=secure rstp_enable=true
            other_config:datapath-id={number:016x} other_config:hwaddr={self.mac(number)}
            other_config:rstp-address={self.mac(number)}"""
        if number == self.gateway:
            words += " other_config:rstp-priority=4096"
        for (near, far), port in self._ports.items():
            if near == switch:
                name = self._interface(near, far)
                # A link that loses a few BPDUs must not be taken for a host's, and so close a loop.
                role = "auto-edge=false" if far in self._switches else "admin-edge=true"
                words += f" -- add-port {switch} {name} other_config:rstp-port-{role}"
                words += f" -- set Interface {name} ofport_request={port}"
        return words.split()

    def _address_local_port(self, switch: str) -> None:
        number = int(switch[1:])
        wait_for(
            lambda: self.mac(number) in self.run(f"ip link show {switch}", switch, check=False),
            f"the local port of {switch}",
        )
        # A real switch's local port speaks IPv6 of its own accord, unless it is told not to.
        self.run(f"sysctl -qe -w net.ipv6.conf.{switch}.disable_ipv6=0", switch)
        address = f"address add {self.address(number)}/{_PREFIX} dev {switch}"
        self._batch(switch, [address, f"link set {switch} up"])

    def _interfaces(self, switch: str) -> list[str]:
        return [self._interface(near, far) for near, far in self._ports if near == switch]

    def _batch(self, switch: str, commands: Sequence[str]) -> None:
        """Run several `ip` commands on a switch, in one process."""
        self.run(["sh", "-c", 'printf "%s\\n" "$@" | ip -batch -', "ip", *commands], switch)
