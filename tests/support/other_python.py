"""Checks that the `flowsampler` of another Python measures a model network, and simulates."""

import os
import subprocess
import tempfile
from pathlib import Path

from mininet_topos.waiting import wait_for
from tests.support.model_network import line
from tests.support.scripted import Controller, TcpNetwork


def main(command):
    subprocess.run(
        [command, "simulate", "network", "--topo", "linear,4"], check=True, capture_output=True
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        Controller(Path(folder), [command, "run"], epoch=0.2) as controller,
    ):
        controller.wait_until_listening()
        with TcpNetwork(line(3), controller.port) as network:
            wait_for(lambda: controller.get("status")["links"] == 4, "the links")
            with network.lock:
                network.stream(1, 3, 100)
            wait_for(
                lambda: any(p["packets"] > 200 for p in controller.get("matrix")["pairs"]),
                "traffic",
            )
        assert "Traceback" not in controller.log, controller.log
    print(f"{command} works")


if __name__ == "__main__":
    main(os.environ.pop("FLOWSAMPLER_UNDER_TEST"))
