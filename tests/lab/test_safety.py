"""Hosts that lie, switches that speak the wrong version, and TLS."""

import socket
import subprocess

import pytest

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import wait_for
from tests.support.labs import assert_final_totals, wait_epochs, wait_for_arrivals

pytestmark = pytest.mark.lab

LLDP = 0x88CC


def test_hosts_cannot_invent_a_link_with_forged_or_replayed_probes(make_lab):
    lab = make_lab(graphs.line(4))
    controller = lab.controller(settings={"probe_interval": 0.2, "epoch": 0.2}).wait_for_links()
    wait_epochs(controller, 5)
    traffic = lab.traffic([Stream("h1", "h4"), Stream("h4", "h1")])
    wait_for_arrivals(traffic, 5)

    def links():
        return sorted((x["src"], x["dst"]) for x in controller.get("/api/v1/links")["links"])

    def tap(host):
        raw = lab.socket(host, socket.AF_PACKET, socket.SOCK_RAW)
        raw.bind((lab.hosts[host].interface, LLDP))
        raw.settimeout(20)
        return raw

    real = links()
    with tap("h1") as one, tap("h4") as other:
        for _ in range(3):
            heard_by_one, heard_by_other = one.recv(2000), other.recv(2000)
            # Each host plays the other's fresh probe, as if a cable joined their ports.
            other.send(heard_by_one)
            one.send(heard_by_other)
            one.send(heard_by_one)
        for place in range(14, len(heard_by_one)):
            forged = bytearray(heard_by_one)
            forged[place] ^= 5  # among others, this makes it claim to be from switch 4
            one.send(forged)
            other.send(forged)
    wait_for(lambda: controller.metric("faults_total", kind="refused_probe") >= 50, "refusals")
    wait_epochs(controller, 5)
    assert links() == real
    assert controller.metric("link_failures_total") == 0
    assert traffic.stop() == traffic.sent()


def test_a_switch_without_openflow_13_is_named_in_the_log_and_the_rest_work(make_lab):
    lab = make_lab(graphs.line(3))
    lab.run("ovs-vsctl set Bridge s3 protocols=OpenFlow10")
    controller = lab.controller(settings={"idle_timeout": 2})
    wait_for(lambda: "does not speak OpenFlow 1.3" in controller.log, "a line about it")
    wait_for(lambda: controller.get("/api/v1/status")["links"] == 2, "the other link")
    traffic = lab.traffic([Stream("h1", "h2", 100)])
    wait_for_arrivals(traffic, 100)
    assert controller.get("/api/v1/status")["switches"] == 2
    assert_final_totals(controller, traffic.stop())


def certificate(folder, name, *signing):
    key, cert = folder / f"{name}.key", folder / f"{name}.pem"
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
    subprocess.run(
        [*command, "-keyout", key, "-out", cert, *signing], check=True, capture_output=True
    )
    return key, cert


def test_several_switches_are_measured_over_tls(make_lab, tmp_path):
    authority_key, authority = certificate(tmp_path, "authority")
    signing = ("-CA", authority, "-CAkey", authority_key)
    key, cert = certificate(tmp_path, "controller", *signing)
    lab = make_lab(graphs.grid(2, 3))
    lab.run(["ovs-vsctl", "set-ssl", *certificate(tmp_path, "switch", *signing), authority])
    flags = ["--ctl-privkey", key, "--ctl-cert", cert, "--ca-certs", authority]
    controller = lab.controller(
        ["ryu-manager", *flags, "ryu_flowsampler.app"], {"idle_timeout": 2}, tls=True
    ).wait_for_links()
    traffic = lab.traffic([Stream("h1", "h6", 100), Stream("h4", "h3", 100, ipv6=True)])
    wait_for_arrivals(traffic, 300)
    assert controller.metric("switch_entries_read_total") > 0
    assert_final_totals(controller, traffic.stop())
