"""A program under measurement, seen from outside: its CPU time, its memory and its output."""

from __future__ import annotations

import gzip
import os
import resource
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

SCRAPE_SECONDS = 15

_NO_PROXY = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def cpu_seconds(pid: int) -> float:
    """Return the user and system time of all threads of a process, and of its children."""
    # The clock that clock_getcpuclockid(3) names. /proc/PID/stat has steps of 10 ms.
    seconds = time.clock_gettime(~pid << 3 | 2)
    stat = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    seconds += (int(stat[13]) + int(stat[14])) / os.sysconf("SC_CLK_TCK")
    for children in Path(f"/proc/{pid}/task").glob("*/children"):
        # A thread may end at any moment, and so may a child.
        with suppress(OSError):
            seconds += sum(cpu_seconds(int(child)) for child in children.read_text().split())
    return seconds


def allow_many_sockets() -> None:
    """Each switch is a socket, here and in the controller, and the usual limit is 1,024."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))


_given_ports: set[int] = set()


def free_port() -> int:
    """Return a port that is free, and that no earlier caller may be about to listen on."""
    while True:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        if port not in _given_ports:
            _given_ports.add(port)
            return port


def fetch(port: int, route: str) -> str:
    """Get a route from loopback, offering gzip as Prometheus and browsers do."""
    headers = {"Accept-Encoding": "gzip"}
    request = urllib.request.Request(f"http://127.0.0.1:{port}{route}", headers=headers)
    with _NO_PROXY.open(request, timeout=120) as answer:
        body = answer.read()
        return (gzip.decompress(body) if answer.headers["Content-Encoding"] else body).decode()


def sleep_until(when: float) -> None:
    time.sleep(max(0.0, when - time.monotonic()))


def say(step: str) -> None:
    print(step, file=sys.stderr, flush=True)


class Program:
    """A controller that listens for switches on `port`."""

    def __init__(self, process: subprocess.Popen[bytes], port: int, log: Path) -> None:
        self.process = process
        self.port = port
        self.log = log

    def cpu_seconds(self) -> float:
        return cpu_seconds(self.process.pid)

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6

    def output(self) -> str:
        return self.log.read_text(errors="replace")

    def listens(self, port: int) -> bool:
        # Read from the kernel's list, since a trial connection would be taken for a switch.
        return f":{port:04X} 00000000:0000 0A" in Path("/proc/net/tcp").read_text()

    def wait(
        self, what: str, done: Callable[[], object], seconds: float = 60, every: float = 0.05
    ) -> None:
        deadline = time.monotonic() + seconds
        while self.process.poll() is None and time.monotonic() < deadline:
            if done():
                return
            time.sleep(every)
        raise RuntimeError(f"gave up waiting for {what}. The output ends:\n{self.output()[-3000:]}")


@contextmanager
def launch(
    manager: Path, apps: Sequence[str], environment: Mapping[str, str], port: int
) -> Iterator[Program]:
    """Run apps under Ryu's or os-ken's manager, on loopback, with no setting but those given."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith("FLOWSAMPLER_")}
    command = [manager, "--ofp-listen-host=127.0.0.1", f"--ofp-tcp-listen-port={port}", *apps]
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(
            list(map(str, command)), env={**inherited, **environment}, stdout=log, stderr=log
        )
        program = Program(process, port, Path(log.name))
        try:
            program.wait("the controller to listen", lambda: program.listens(port))
            yield program
        except Exception:
            closed = [line for line in program.output().splitlines() if "closing" in line]
            say("\n".join(closed[:5]))
            raise
        finally:
            process.kill()
            process.wait()


RYU_MANAGER = Path(sys.executable).with_name("ryu-manager")
