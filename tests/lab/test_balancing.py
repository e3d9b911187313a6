"""Load, budgets and the devices file, on a mesh of 50 real switches."""

import json
import os
import time
from types import SimpleNamespace

import numpy as np
import pytest

from mininet_topos import graphs, streams
from mininet_topos.waiting import eventually, wait_for
from ryu_flowsampler.cli.main import main
from tests.support.labs import ReadLog, flow_of, pair, running_lab, switch_numbers, wait_epochs

pytestmark = pytest.mark.lab

EPOCH = 0.1
MESH = graphs.mesh(50, gateways=2, seed=1)
DEMANDS = MESH.graph["demands"]


@pytest.fixture(scope="module")
def lab():
    with running_lab(MESH) as lab:
        yield lab


@pytest.fixture
def start(lab):
    """Starts a controller, and returns it once each sensor's flow is being read."""
    started = []

    def start(**settings):
        started.append(controller := lab.controller(settings={"epoch": EPOCH, **settings}))
        controller.wait_for_links()
        started.append(lab.traffic([streams.telemetry(f"h{a}", f"h{b}") for a, b in DEMANDS]))
        wait_for(lambda: controller.get("/api/v1/status")["flows"] == len(DEMANDS), "the flows")
        wait_epochs(controller, 10)
        return controller

    yield start
    for each in reversed(started):
        each.stop()


def switches(controller):
    return {int(row["dpid"], 16): row for row in controller.get("/api/v1/switches")["switches"]}


def tally(controller):
    """The policy's reads, and each switch's entries."""
    entries = [row["entries_read"] for _, row in sorted(switches(controller).items())]
    return np.array([controller.metric("reads_total", kind="policy"), *entries])


def write_devices(path, rows):
    path.with_suffix(".new").write_text("dpid;name;budget\n" + "".join(f"{row}\n" for row in rows))
    os.replace(path.with_suffix(".new"), path)


@pytest.mark.parametrize("policy", ["second-order", "balanced"])
def test_measured_load_agrees_with_the_simulator(start, policy, tmp_path, capsys):
    controller = start(policy=policy)
    before = tally(controller)
    wait_epochs(controller, 100)
    gained = tally(controller) - before
    # Each flow is read once an epoch, which dates both tallies.
    epochs, entries = gained[0] / len(DEMANDS), gained[1:]
    assert 95 <= epochs < 200

    paths = [switch_numbers(flow["path"]) for flow in controller.get("/api/v1/flows")["flows"]]
    file = tmp_path / "paths.csv"
    file.write_text("".join(",".join(map(str, path)) + "\n" for path in paths))
    main(["simulate", "network", "--paths", str(file), "--policy", policy, "--json"])
    result = json.loads(capsys.readouterr().out)
    simulated = np.array([result["reads"][str(dpid)] for dpid in sorted(MESH)])
    print(
        f"{policy}: busiest {entries.max() / epochs:.2f} measured, "
        f"{simulated.max():.2f} simulated; "
        f"all switches {entries.sum() / epochs:.1f} measured, {simulated.sum():.1f} simulated"
    )
    assert entries.max() / epochs == pytest.approx(simulated.max(), rel=0.1)
    assert abs(entries / epochs - simulated).sum() <= 0.1 * simulated.sum()


def test_a_devices_file_is_obeyed_and_reloaded(lab, start, tmp_path):
    devices = tmp_path / "devices.csv"
    write_devices(devices, ["1;North gateway;7,5", "0x2;South gateway;0"])
    controller = start(devices=devices)
    assert [switches(controller)[dpid]["name"] for dpid in (1, 2)] == [
        "North gateway",
        "South gateway",
    ]
    assert 'name="North gateway"' in controller.text("/metrics")

    # The switches' own logs of requests are the truth here.
    seen = ReadLog(SimpleNamespace(graph=[1, 2], popen=lab.popen), tmp_path)
    wait_for(lambda: 1 in seen.switches(), "the dump of its table at connection to be repaid")
    began, before = time.monotonic(), seen.switches().count(1)
    wait_epochs(controller, 40)
    assert (
        20 <= seen.switches().count(1) - before <= 7.5 * (time.monotonic() - began + 3 * EPOCH) + 1
    )
    assert 2 not in seen.switches()

    key = pair(lab, *(f"h{dpid}" for dpid in next(d for d in DEMANDS if d[1] == 1)))
    spared = switch_numbers(flow_of(controller, key)["path"])
    write_devices(devices, ["2;Renamed;", *(f"{dpid};;0" for dpid in spared)])

    def reloaded():
        assert switches(controller)[2]["name"] == "Renamed"
        assert 2 in seen.switches()
        assert flow_of(controller, key)["readable"] is False
        row = controller.matrix()[key]
        assert (row["unreadable"], row["bytes_per_second"]) == (1, None)
        assert controller.metric("unreadable_flows") >= 1

    eventually(reloaded)
    wait_epochs(controller, 2)
    before = seen.switches().count(1)
    devices.write_text("dpid;budget\n1;plenty\n")
    wait_for(lambda: controller.metric("devices_file_ok") == 0, "the bad file to be noticed")
    wait_epochs(controller, 10)
    assert seen.switches().count(1) == before
    assert "row 2" in controller.log
