"""The real controller in its own process, and a model network that reaches it over TCP."""

import contextlib
import json
import os
import selectors
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from pathlib import Path

from fake_switch.wire import message
from mininet_topos.waiting import wait_for
from tests.support.model_network import Network

BIN = Path(sys.executable).parent
RYU = [str(BIN / "ryu-manager"), "ryu_flowsampler.app"]
RUN = [str(BIN / "flowsampler"), "run"]
_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


@contextlib.contextmanager
def reserved_port():
    """Yield a port that no other test will be given, but that a server may still listen on."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


class Controller(contextlib.ExitStack):
    def __init__(self, folder, command=RYU, env=None, **settings):
        super().__init__()
        self.port, self.http_port = (self.enter_context(reserved_port()) for _ in range(2))
        self.url, self._log = f"http://127.0.0.1:{self.http_port}", folder / f"{self.port}.log"
        self.token = settings.get("http_token")
        settings = {"http": f"127.0.0.1:{self.http_port}", **settings}
        variables = {f"FLOWSAMPLER_{name.upper()}": str(each) for name, each in settings.items()}
        where = ["--ofp-listen-host", "127.0.0.1", "--ofp-tcp-listen-port", str(self.port)]
        lead = 1 if command[0] == RYU[0] else 2
        with open(self._log, "w") as log:
            self.process = subprocess.Popen(
                [*command[:lead], *where, *command[lead:]],
                env={**os.environ, **variables, **(env or {})},
                stdout=log,
                stderr=log,
                cwd=folder,
            )
        self.callback(self.process.wait)
        self.callback(self.process.kill)

    @property
    def log(self):
        return self._log.read_text()

    def wait_until_listening(self):
        wait_for(lambda: "listening for" in self.log or self.process.poll() is not None, "start-up")
        assert self.process.poll() is None, self.log
        return self

    def open(self, route, **options):
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        request = urllib.request.Request(self.url + route, **{"headers": headers, **options})
        return _opener.open(request, timeout=20)

    def get(self, route):
        with self.open("/api/v1/" + route) as response:
            return json.load(response)

    def wait_epochs(self, count):
        goal = self.get("status")["epochs"] + count
        wait_for(lambda: self.get("status")["epochs"] >= goal, f"{count} epochs")


class TcpNetwork(Network):
    """Runs in a thread, in real time. Hold `lock` to change it."""

    def __init__(self, edges, port):
        super().__init__(edges, now=time.monotonic())
        self.lock, self.sockets, self._port_number = threading.RLock(), {}, port
        self._selector, self._running = selectors.DefaultSelector(), True
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        for switch in self.switches.values():
            self.connect(switch)
        self._thread.start()
        return self

    def __exit__(self, *error):
        self._running = False
        self._thread.join()
        for each in self.sockets.values():
            each.close()
        self._selector.close()

    def connect(self, switch):
        with self.lock:
            self.sockets[switch] = socket.create_connection(("127.0.0.1", self._port_number))
            self._selector.register(self.sockets[switch], selectors.EVENT_READ, switch)
            switch.connect()
            switch.send(message(0, 0))

    def set_reading(self, switch, reading):
        with self.lock:
            if reading:
                self._selector.register(self.sockets[switch], selectors.EVENT_READ, switch)
            else:
                self._selector.unregister(self.sockets[switch])

    def _run(self):
        while self._running:
            time.sleep(0.005)
            with self.lock:
                self.advance(time.monotonic() - self.now)
                for key, _ in self._selector.select(0):
                    data = b""
                    with contextlib.suppress(ConnectionError):
                        data = key.fileobj.recv(1 << 20)
                    key.data.receive(data)
                    if not data:
                        key.data.connected = False
                        self._selector.unregister(key.fileobj)
                        self.sockets.pop(key.data).close()
                for switch, each in self.sockets.items():
                    data, switch.outgoing = b"".join(switch.outgoing), []
                    with contextlib.suppress(ConnectionError):
                        each.sendall(data)
