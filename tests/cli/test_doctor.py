import os
import socket
import subprocess
import sys

import pytest

from ryu_flowsampler.cli import doctor
from ryu_flowsampler.cli.main import main


@pytest.mark.lab
def test_a_machine_that_was_set_up_lacks_nothing(capsys):
    assert main(["doctor"]) == 0
    assert "missing" not in capsys.readouterr().out


def test_a_missing_tool_is_named_with_its_package(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(doctor, "search_path", lambda: str(tmp_path))
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    assert main(["doctor"]) == 1
    lines = [line.strip() for line in capsys.readouterr().out.splitlines()]
    after = lines[lines.index("missing  nft not found") + 1]
    assert after == "to mend it: sudo apt-get install nftables"


def test_a_ryu_that_cannot_start_is_reported_with_the_cause(tmp_path):
    (tmp_path / "ryu").mkdir()
    (tmp_path / "ryu/__init__.py").write_text("raise ImportError('no ALREADY_HANDLED')")
    done = subprocess.run(
        [sys.executable, "-m", "ryu_flowsampler", "doctor"],
        env={**os.environ, "PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1
    assert "ryu-manager cannot start: ImportError: no ALREADY_HANDLED" in done.stdout


def test_a_bad_setting_and_a_taken_port_are_reported(capsys, monkeypatch):
    monkeypatch.setenv("FLOWSAMPLER_EPOCH", "soon")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr(doctor, "_OPENFLOW_PORTS", (port,))
        assert main(["doctor"]) == 1
    output = capsys.readouterr().out
    assert "epoch is 'soon' in FLOWSAMPLER_EPOCH" in output
    assert f"port {port} is in use" in output
