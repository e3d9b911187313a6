"""Other people's forwarders, set up on a lab."""

import json
import signal
import urllib.request

from mininet_topos.faucet import install_faucet
from mininet_topos.waiting import wait_for


class Faucet:
    """Faucet as the lab's first controller, with every host in one VLAN and tagged links."""

    def __init__(self, lab, folder):
        self._lab, self._config, self._log = lab, folder / "faucet.yaml", folder / "faucet.log"
        self._write()
        env = {
            "FAUCET_CONFIG": str(self._config),
            "FAUCET_LOG": str(self._log),
            "FAUCET_EXCEPTION_LOG": str(folder / "exceptions.log"),
            "FAUCET_PROMETHEUS_ADDR": "127.0.0.1",
            "PYTHONPATH": "",
        }
        self.controller = lab.controller([install_faucet(), "faucet.faucet"], env=env)
        self.wait_for_rules()

    @property
    def log(self):
        return self._log.read_text()

    def wait_for_rules(self):
        for switch in self._lab.graph:
            wait_for(
                lambda s=switch: "in_port=1" in self._lab.ofctl("dump-flows", f"s{s}", "table=0"),
                "Faucet's rules",
                timeout=60,
            )

    def reload(self, **changes):
        before = self.log.count("Reloading configuration")
        self._write(**changes)
        self.controller.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log.count("Reloading configuration") > before, "Faucet to reload")

    def _write(self, note="", blocked=None):
        """With `blocked`, an ACL at each host's port drops what is sent to that address."""
        config = {"vlans": {"office": {"vid": 100}}, "dps": {}}
        if blocked:
            drop = {"dl_type": 0x800, "ipv4_dst": blocked, "actions": {"allow": 0}}
            config["acls"] = {"block": [{"rule": drop}, {"rule": {"actions": {"allow": 1}}}]}
        # This is YAML in its flow style, in which a port's number needs no quotes.
        for switch in self._lab.graph:
            host = {"native_vlan": "office", "description": note or "host"}
            ports = {"@1": {**host, **({"acls_in": ["block"]} if blocked else {})}}
            for other in self._lab.graph[switch]:
                ports[f"@{self._lab.port(f's{switch}', f's{other}')}"] = {
                    "tagged_vlans": ["office"]
                }
            about = {"dp_id": switch, "hardware": "Open vSwitch", "interfaces": ports}
            config["dps"][f"s{switch}"] = about
        text = json.dumps(config)
        for number in range(1, 10):
            text = text.replace(f'"@{number}"', str(number))
        self._config.write_text(text)


def set_up_rest_router(lab):
    """Route between h1 and h5 of a line of five, each in a /30 of its own."""
    port = lab.expose(8080)

    def post(switch, **body):
        url = f"http://127.0.0.1:{port}/router/{switch:016x}"
        with urllib.request.urlopen(url, json.dumps(body).encode(), timeout=10) as answer:
            assert json.load(answer)[0]["command_result"][0]["result"] == "success"

    for host, switch, gateway in (("h1", 1, "10.0.0.2"), ("h5", 5, "10.0.0.6")):
        each = lab.hosts[host]
        lab.run(f"ip -4 addr flush dev {each.interface}", host)
        lab.run(f"ip addr add {each.ipv4}/30 dev {each.interface}", host)
        lab.run(f"ip route add default via {gateway}", host)
        post(switch, address=f"{gateway}/30")
    for left in range(1, 5):
        post(left, address=f"172.16.{left}.1/24")
        post(left + 1, address=f"172.16.{left}.2/24")
    for left in range(1, 5):
        post(left, destination="10.0.0.4/30", gateway=f"172.16.{left}.2")
        post(left + 1, destination="10.0.0.0/30", gateway=f"172.16.{left}.1")
