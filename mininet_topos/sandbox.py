"""Private network, process and mount namespaces, used from an ordinary process outside them."""

from __future__ import annotations

import ctypes
import json
import os
import pickle
import socket
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

# A memory file system of the lab's own is mounted here, so no file outlives it.
PRIVATE = "/dev/shm"
# The variables that say where an Open vSwitch keeps its files.
OVS_FOLDERS = ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR")

_libc = ctypes.CDLL(None, use_errno=True)


class LabError(RuntimeError):
    """Something in the lab could not be started, or a command in it failed."""


def search_path() -> str:
    """Where tools are looked for: beside this Python first, and in the system's folders last."""
    folders = [os.path.dirname(sys.executable), os.environ.get("PATH", os.defpath)]
    return os.pathsep.join([*folders, "/usr/sbin", "/sbin"])


class Sandbox:
    """The namespaces of one `keeper` process, and whatever was started in them."""

    def __init__(self) -> None:
        # The machine's own settings must reach neither the lab's switches nor its controllers.
        self._environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith(("OVS_", "FLOWSAMPLER_"))
        }
        self._environment["PATH"] = search_path()
        for name in OVS_FOLDERS:
            self._environment[name] = PRIVATE
        self._children: list[subprocess.Popen] = []
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        unshare = ["unshare", "--net", "--pid", "--mount", "--fork", "--kill-child"]
        self._keeper = subprocess.Popen(
            [*unshare, sys.executable, "-m", "mininet_topos.keeper"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            env=self._environment,
            start_new_session=True,  # Ctrl-C is for the owner, who may want a last look
        )
        try:
            self.pid: int = self._answer()
        except BaseException:
            self.close()
            raise

    def ask(self, request: object) -> Any:
        """Send the keeper a request, and return its answer."""
        assert self._keeper.stdin
        pickle.dump(request, self._keeper.stdin)
        self._keeper.stdin.flush()
        return self._answer()

    def network_of(self, inner_pid: int) -> str:
        """Return the path of a process's network namespace, given its pid inside the lab."""
        return f"/proc/{self.pid}/root/proc/{inner_pid}/ns/net"

    def popen(
        self,
        command: Sequence[str],
        network: str,
        env: Mapping[str, str] | None = None,
        cwd: str | os.PathLike | None = None,
        **options: Any,
    ) -> subprocess.Popen:
        """Start a child of this process inside the lab, so its pid and signals work as usual."""
        enter = ["nsenter", f"--mount=/proc/{self.pid}/ns/mnt", f"--net={network}"]
        # `env` changes folder after the mounts are entered; nsenter's --wd would do it before.
        folder = ["env", f"--chdir={os.path.abspath(cwd or '.')}"]
        options.setdefault("stdin", subprocess.DEVNULL)

        def start() -> subprocess.Popen:
            child = subprocess.Popen(
                [*enter, *folder, *command],
                env={**self._environment, **(env or {})},
                start_new_session=True,
                **options,
            )
            self._children.append(child)
            return child

        self._children = [child for child in self._children if child.poll() is None]
        return _within(f"/proc/{self.pid}/ns/pid", start)

    def socket(self, network: str, *arguments: int) -> socket.socket:
        """Open a socket in a network namespace, where it stays whoever uses it."""
        return _within(network, lambda: socket.socket(*arguments))

    def close(self) -> None:
        """End everything in the lab, and return when it is gone."""
        assert self._keeper.stdin and self._keeper.stdout
        self._keeper.stdin.close()
        # The keeper cannot finish exiting until the lab's other processes have been reaped.
        for child in self._children:
            child.wait()
        self._keeper.wait()
        self._keeper.stdout.close()
        self._errors.close()

    def _answer(self) -> Any:
        assert self._keeper.stdout
        line = self._keeper.stdout.readline()
        if not line:
            self._errors.seek(0)
            said = self._errors.read().decode(errors="replace").strip()
            raise LabError(f"the lab could not be built: {said}")
        return json.loads(line)


def _within(namespace: str, action: Callable[[], T]) -> T:
    """Run `action` in a namespace. Only a thread of its own joins, so the caller's never moves."""

    def joined() -> T:
        with open(namespace, "rb") as file:
            if _libc.setns(file.fileno(), 0):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), namespace)
        return action()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(joined).result()
