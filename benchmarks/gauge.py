"""Measures Faucet's Gauge, exporting flow tables to Prometheus, on a few emulated switches."""

from __future__ import annotations

import json
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from emulator.control import Emulator
from processes import SCRAPE_SECONDS, Program, fetch, free_port, launch

SWITCHES = 10
POLL_SECONDS = 6


@dataclass(frozen=True)
class Gauge:
    """Figures for one poll of `switches` switches, with a fifteenth of a scrape."""

    switches: int
    entries: int
    cpu_seconds: float
    scrape_cpu_seconds: float
    peak_megabytes: float


def measure_gauge(manager: Path, emulator: Emulator, all_switches: int) -> Gauge:
    switches = range(all_switches)[:: max(1, all_switches // SWITCHES - 1)][:SWITCHES]
    entries = emulator.rules(switches)
    http_port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        environment = _configure(Path(folder), switches, http_port)
        with launch(manager, ["faucet.gauge"], environment, free_port()) as program:
            program.wait("Gauge's configuration", lambda: program.listens(http_port))
            start = emulator.counts().entries
            emulator.connect(program.port, switches)
            # The first poll creates the series, which later ones only update.
            cpu, read = _rest_after(program, emulator, start + entries)
            later_cpu, later_read = _rest_after(program, emulator, read + entries)
            exported = fetch(http_port, "/metrics").count("\nflow_byte_count_")
            scrape = program.cpu_seconds() - later_cpu
            emulator.disconnect()
            peak = program.peak_megabytes()
    if exported != entries:
        raise RuntimeError(f"the tables hold {entries} rules, but Gauge exported {exported}")
    poll = (later_cpu - cpu) * entries / (later_read - read)
    return Gauge(len(switches), entries, poll + scrape / SCRAPE_SECONDS, scrape, peak)


def _rest_after(program: Program, emulator: Emulator, entries: int) -> tuple[float, int]:
    """Return Gauge's CPU time and the entries sent, once it has digested at least `entries`."""
    state = (0.0, 0)

    def at_rest() -> bool:
        nonlocal state
        cpu, read = state = program.cpu_seconds(), emulator.counts().entries
        time.sleep(0.2)
        return entries <= read == emulator.counts().entries and program.cpu_seconds() - cpu < 0.002

    program.wait("Gauge to finish a poll", at_rest, 120)
    return state


def _configure(folder: Path, switches: range, http_port: int) -> dict[str, str]:
    interfaces = {"host": {"number": 1, "native_vlan": "hosts"}}
    dps = {f"s{s + 1}": {"dp_id": s + 1, "interfaces": interfaces} for s in switches}
    watcher = {"all_dps": True, "db": "exporter"}
    exporter = {"type": "prometheus", "prometheus_addr": "127.0.0.1", "prometheus_port": http_port}
    gauge = {
        "faucet_configs": [str(folder / "faucet.yaml")],
        "watchers": {
            "flows": {**watcher, "type": "flow_table", "interval": POLL_SECONDS},
            # Only this watcher starts the exporter. It is given no time to poll in.
            "ports": {**watcher, "type": "port_stats", "interval": 10**9},
        },
        "dbs": {"exporter": exporter},
    }
    # JSON is YAML.
    (folder / "faucet.yaml").write_text(json.dumps({"vlans": {"hosts": {"vid": 1}}, "dps": dps}))
    (folder / "gauge.yaml").write_text(json.dumps(gauge))
    return {
        "GAUGE_CONFIG": str(folder / "gauge.yaml"),
        "GAUGE_LOG": "STDERR",
        "GAUGE_EXCEPTION_LOG": "STDERR",
        "GAUGE_LOG_LEVEL": "WARNING",
    }
