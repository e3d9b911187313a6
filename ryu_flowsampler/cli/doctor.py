"""`flowsampler doctor`: what is missing on this machine, and the command that mends it."""

from __future__ import annotations

import argparse
import importlib.util
import os
import shlex
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mininet_topos.sandbox import search_path
from ryu_flowsampler.base import compiled
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import printable
from ryu_flowsampler.config import settings

# The clone that this package runs from, if it does.
PROJECT = Path(__file__).resolve().parents[2]

# The lab's programs, by Debian package.
_LAB_TOOLS = {
    "mininet": ("mnexec", "ifconfig"),
    "openvswitch-switch": ("ovs-vswitchd", "ovs-vsctl", "ovs-ofctl", "ovsdb-server", "ovsdb-tool"),
    "iproute2": ("ip",),
    "util-linux": ("unshare", "nsenter"),
    "ethtool": ("ethtool",),
    "nftables": ("nft",),
}
_OPENFLOW_PORTS = (6653, 6633)


class Finding(NamedTuple):
    """The result of one check."""

    text: str
    remedy: str | None = None  # None when all is well


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if the controller or the demo lacks something."


def run(args: argparse.Namespace) -> int:
    ready = _report("The controller", [_runtime(), _settings()], "missing")
    ready &= _report("The demo and the lab", lab_findings(), "missing")
    _report("Good to know", list(_notes()), "note")
    return 0 if ready else 1


def lab_findings() -> list[Finding]:
    """Check all that a lab needs, apart from being root."""
    findings = [tools(package, *names) for package, names in _LAB_TOOLS.items()]
    if error := _failure([sys.executable, "-c", "import mininet.net"]):
        findings.append(Finding(f"Mininet does not load: {error}", _pip("mininet", "setuptools")))
    else:
        findings.append(Finding("Mininet's Python package"))
    if not os.path.exists("/dev/net/tun"):
        findings.append(Finding("/dev/net/tun is absent", "sudo modprobe tun"))
    if not os.path.exists("/proc/sys/net/ipv6"):
        findings.append(Finding("the kernel has no IPv6", "boot without ipv6.disable=1"))
    unshare = shutil.which("unshare", path=search_path())
    if unshare and os.geteuid() == 0:
        error = _failure([unshare, "--net", "--pid", "--fork", "--mount-proc", "/bin/true"])
        remedy = "use a virtual machine, or start the container with --privileged"
        findings.append(Finding(error, remedy) if error else Finding("namespaces"))
    return findings


def tools(package: str, *names: str) -> Finding:
    """Look for the programs of a Debian package."""
    absent = [name for name in names if not shutil.which(name, path=search_path())]
    if not absent:
        return Finding(", ".join(names))
    return Finding(f"{', '.join(absent)} not found", _setup() or f"sudo apt-get install {package}")


def _runtime() -> Finding:
    if importlib.util.find_spec("ryu"):
        if error := _failure([sys.executable, "-c", "import ryu.cmd.manager"]):
            remedy = _setup() or f"{shlex.quote(sys.executable)} -m pip uninstall ryu"
            return Finding(f"Ryu is installed, but ryu-manager cannot start: {error}", remedy)
        return Finding("Ryu: ryu-manager ryu_flowsampler.app")
    if importlib.util.find_spec("os_ken"):
        return Finding("os-ken: flowsampler run")
    remedy = _pip("os-ken") if sys.version_info >= (3, 10) else "use Python 3.10 or later"
    return Finding("neither Ryu nor os-ken is installed", _setup() or remedy)


def _settings() -> Finding:
    try:
        settings.load([], os.environ)
    except InputError as error:
        return Finding(str(error), "correct or unset that variable")
    return Finding(f"{settings.PREFIX}* settings")


def _notes() -> Iterator[Finding]:
    if compiled.all_built():
        yield Finding("the estimator is compiled")
    else:
        yield Finding(compiled.INTERPRETED, _setup() or compiled.REMEDY)
    if os.geteuid() != 0:
        yield Finding("the demo and the lab need root", "run them with sudo")
    http_port = settings.Settings().http[1]
    for port, flag in {
        **dict.fromkeys(_OPENFLOW_PORTS, "--ofp-tcp-listen-port PORT"),
        http_port: "--http HOST:PORT",
    }.items():
        try:
            socket.create_server(("", port)).close()
        except OSError:
            yield Finding(
                f"port {port} is in use, which the demo does not mind", f"flowsampler run {flag}"
            )
    yield tools("prometheus", "prometheus", "promtool")
    if importlib.util.find_spec("topohub"):
        yield Finding("topohub")
    else:
        yield Finding("topohub, for real networks, is not installed", _pip("topohub"))


def _report(title: str, findings: list[Finding], fault: str) -> bool:
    print(title)
    for text, remedy in findings:
        print(f"  {fault if remedy else 'ok':8} {printable(text)}")
        if remedy:
            print(f"{'':11}to mend it: {remedy}")
    return not any(finding.remedy for finding in findings)


def _failure(command: list[str]) -> str | None:
    """Run a command, and return its last line of error if it fails."""
    done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    if done.returncode == 0:
        return None
    return done.stderr.strip().rpartition("\n")[2] or f"exit status {done.returncode}"


def _setup() -> str | None:
    """The set-up script, if this is the environment that it looks after."""
    if Path(sys.prefix).resolve() == PROJECT / ".venv":
        return f"sudo {shlex.quote(str(PROJECT / 'scripts/setup'))}"
    return None


def _pip(*packages: str) -> str:
    return shlex.join([sys.executable, "-m", "pip", "install", *packages])
