"""The model gives the same figures compiled and interpreted, and only a fresh build is used."""

import importlib
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from mininet_topos.waiting import wait_for
from ryu_flowsampler.estimate import state
from tests.support.chaos import Chaos, random_event, random_streams
from tests.support.model_network import grid, line
from tests.support.scripted import RUN, Controller, TcpNetwork
from tests.support.world import World

PROJECT, MODEL = Path(__file__).parents[2], "ryu_flowsampler.estimate.model"


def figures(seed):
    world = World(grid(3), seed=seed, idle_timeout=4)
    chaos, found = Chaos(world, seed), []
    world.wires[4, 5].loss = world.wires[5, 2].loss = 0.2
    random_streams(chaos)
    for _ in range(10):
        random_event(chaos)
        rows = world.rows("matrix") + world.rows("links")
        found += [e for row in rows for e in row.values() if isinstance(e, (int, float))]
    return found


@pytest.mark.parametrize("seed", range(4))
def test_both_forms_give_the_same_figures(seed, monkeypatch):
    assert state.model.__file__.endswith(".so"), "run scripts/setup, which compiles the model"
    fast = figures(seed)
    monkeypatch.setattr(state, "model", importlib.import_module(MODEL))
    # C multiplies two single-precision columns in single precision, and Python in double.
    assert figures(seed) == pytest.approx(fast, rel=1e-4, abs=1e-3)


def python_in(folder, code):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout


def test_an_edit_is_never_hidden_by_the_build_from_before_it(tmp_path):
    shutil.copytree(PROJECT / "ryu_flowsampler", tmp_path / "ryu_flowsampler")
    ask = "from ryu_flowsampler.estimate import state; print(state.FLOW_POINTS, state.model)"
    assert python_in(tmp_path, ask).startswith("24 <module 'ryu_flowsampler.estimate.model_")
    source = tmp_path / "ryu_flowsampler/estimate/model/columns.py"
    source.write_text(source.read_text().replace("(Index, 24)", "(Index, 30)"))
    assert python_in(tmp_path, ask).startswith("30 <module 'ryu_flowsampler.estimate.model' ")


def test_with_no_compiler_it_installs_and_runs_and_says_so(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(PROJECT, source, ignore=shutil.ignore_patterns(".*", "*.egg-info", "*.so"))
    build = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, source]
    subprocess.run(build, check=True, env={**os.environ, "CC": str(tmp_path / "no-compiler")})
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(site)
    assert list(site.rglob("*.so")) == []

    env = {"PYTHONPATH": str(site)}
    doctor = subprocess.run(
        [RUN[0], "doctor"], env=os.environ | env, capture_output=True, text=True
    )
    assert "the estimator runs interpreted" in doctor.stdout
    with Controller(tmp_path, RUN, env, epoch=0.2) as controller:
        controller.wait_until_listening()
        with TcpNetwork(line(3), controller.port) as network:
            wait_for(lambda: controller.get("status")["links"] == 4, "the links")
            with network.lock:
                network.stream(1, 3, 100)
            wait_for(lambda: controller.get("status")["bytes_per_second"] > 10_000, "a rate")
        assert "the estimator runs interpreted" in controller.log
