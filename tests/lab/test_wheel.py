"""A plain pip install, which has os-ken and no Ryu."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ryu_flowsampler
from mininet_topos import graphs
from mininet_topos.streams import Stream
from tests.support.labs import assert_final_totals, wait_epochs

pytestmark = pytest.mark.lab

PROJECT = Path(ryu_flowsampler.__file__).parents[1]


def install_wheel(folder):
    """Build from a copy, so that the clone gets no build folder. Return the new `bin`."""
    source, venv = folder / "source", folder / "venv"
    shutil.copytree(
        PROJECT, source, ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "*.so")
    )
    subprocess.run([sys.executable, "-m", "build", "--wheel", "-o", folder, source], check=True)
    shutil.rmtree(source)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin/python"]
    subprocess.run([*pip, "install", "-qq", "--no-compile", *folder.glob("*.whl")], check=True)
    return venv / "bin"


def test_an_installed_wheel_runs_on_os_ken_from_any_folder(make_lab, tmp_path):
    scripts = install_wheel(tmp_path)
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    found = subprocess.run(
        [scripts / "flowsampler", "doctor"], cwd=elsewhere, capture_output=True, text=True
    )
    assert "os-ken: flowsampler run" in found.stdout
    assert "the estimator is compiled" in found.stdout
    assert not (scripts / "ryu-manager").exists()

    lab = make_lab(graphs.grid(2, 3))
    controller = lab.controller(
        [scripts / "flowsampler", "run", "--idle-timeout", 2], cwd=elsewhere
    )
    controller.wait_for_links()
    traffic = lab.traffic([Stream("h1", "h6", 50, 400), Stream("h4", "h3", 50, 400, ipv6=True)])
    wait_epochs(controller, 10)
    matrix = controller.matrix()
    for key in traffic.received():
        assert matrix[key]["bytes_per_second"] == pytest.approx(50 * 400, rel=0.05)
    assert_final_totals(controller, traffic.stop())
    assert "<html" in controller.text("/")
    assert controller.stop() == 0
