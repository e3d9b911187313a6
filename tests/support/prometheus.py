"""A real Prometheus inside a lab, run from deploy/prometheus."""

import json
import subprocess
import time
import urllib.parse
import urllib.request
from pathlib import Path

import yaml

from mininet_topos.waiting import wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"
PORT = 9090  # of the lab's own loopback


class Prometheus:
    """Scrapes each of the lab's controllers. Only the intervals are shorter than a user's."""

    def __init__(self, lab, folder):
        config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
        config["global"].update(scrape_interval="1s", evaluation_interval="1s")
        config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
        # The first controller has the default address, which the file must already name.
        targets = config["scrape_configs"][0]["static_configs"][0]["targets"]
        targets += [f"127.0.0.1:{19303 + rank}" for rank in range(1, len(lab.controllers))]
        (folder / "prometheus.yml").write_text(yaml.safe_dump(config))
        command = [
            "prometheus",
            f"--config.file={folder}/prometheus.yml",
            f"--storage.tsdb.path={folder}/data",
            f"--web.listen-address=127.0.0.1:{PORT}",
            "--log.level=warn",
        ]
        lab.popen(command, stdin=subprocess.DEVNULL)
        self._url = f"http://127.0.0.1:{lab.expose(PORT)}/api/v1"
        self._opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        wait_for(lambda: self._scraped() == len(targets), "the first scrapes", 60, 0.3)

    def get(self, route, **query):
        address = f"{self._url}/{route}?{urllib.parse.urlencode(query)}"
        with self._opener.open(address, timeout=30) as answer:
            return json.load(answer)["data"]

    def query(self, expr, *labels):
        """The present values of `expr`, by the values of `labels`."""
        rows = self.get("query", query=expr)["result"]
        found = {
            tuple(row["metric"].get(label) for label in labels): float(row["value"][1])
            for row in rows
        }
        assert len(found) == len(rows), f"{labels} do not tell the rows of {expr} apart"
        return found

    def history(self, expr):
        """The series of `expr` over the last minute."""
        now = time.time()
        return self.get("query_range", query=expr, start=now - 60, end=now, step=1)["result"]

    def _scraped(self):
        try:
            return sum(self.query("up", "instance").values())
        except OSError:
            return 0


def by_edge_switch(received):
    """The receivers' counts by dpids. In a lab, 10.0.0.N and fd00::N hang on switch N."""

    def dpid(address):
        return f"{int(address.replace(':', '.').rpartition('.')[2]):016x}"

    totals = {}
    for (src, dst), count in received.items():
        pair = totals.setdefault((dpid(src), dpid(dst)), {"bytes": 0, "packets": 0})
        pair["bytes"] += count.bytes
        pair["packets"] += count.packets
    return totals
