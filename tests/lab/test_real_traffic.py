"""Multicast, industrial frames, VLANs, routers and real IoT programs, on Open vSwitch."""

import contextlib
import socket
import subprocess
import time

import pytest

from fake_switch.frames import BROADCAST, arp, udp
from mininet_topos import graphs
from mininet_topos.buffers import force_receive_buffer
from mininet_topos.streams import Stream
from mininet_topos.waiting import wait_for
from tests.support.labs import assert_final_totals, running_lab, wait_for_arrivals
from tests.support.media import raw, tagged
from tests.support.port_queues import lengthen_port_queues

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def lab():
    with running_lab(graphs.grid(2, 2)) as lab:
        lab.controller(settings={"idle_timeout": 2}).wait_for_links()
        lengthen_port_queues(lab)
        yield lab


def mac(lab, host):
    return bytes.fromhex(lab.hosts[host].mac.replace(":", ""))


@contextlib.contextmanager
def wires(lab, *hosts):
    """A raw socket on each host."""
    with contextlib.ExitStack() as stack:
        ends = [
            stack.enter_context(lab.socket(h, socket.AF_PACKET, socket.SOCK_RAW)) for h in hosts
        ]
        for host, end in zip(hosts, ends):
            force_receive_buffer(end, 1 << 24)
            end.bind((lab.hosts[host].interface, 3))
            end.settimeout(0.5)
        yield ends


def pour(end, frames, rate, seconds):
    began = time.monotonic()
    for number in range(rate * seconds):
        time.sleep(max(began + number / rate - time.monotonic(), 0))
        for frame in frames:
            end.send(frame)
    return rate * seconds


def arrivals(end, size):
    count = 0
    with contextlib.suppress(socket.timeout):
        while True:
            # The kernel takes the outer tag off.
            count += len(end.recv(2000)) in (size, size - 4)
    return count


def final_packets(controller, src, dst):
    def rows():
        found = controller.get(f"/api/v1/matrix?src={src}&dst={dst}")["pairs"]
        return found and not any(row["flows"] for row in found) and found

    def final_rows():
        return rows() and not controller.get("/api/v1/status")["ending_flows"] and rows()

    return {row["vlan"]: row["packets"] for row in wait_for(final_rows, "the final counts")}


@pytest.mark.parametrize(
    ("group", "rate"), [("239.1.1.1", 2000), ("10.255.255.255", 300), ("ff05::fd", 300)]
)
def test_a_stream_reaches_each_listener_once_and_starves_no_new_flow(lab, group, rate):
    controller, others = lab.controllers[0], ("h3", "h4")
    before = controller.metric("packet_ins_total")
    traffic = lab.traffic(
        [Stream("h1", "h2", rate, 100, ":" in group, group=group, listeners=others)]
    )
    unicast = lab.traffic([Stream("h1", "h4", 50, count=100)])
    wait_for_arrivals(traffic, 3 * rate)
    received = traffic.stop()
    assert received == traffic.sent() == traffic.heard_by("h3") == traffic.heard_by("h4")
    assert unicast.stop() == unicast.sent()
    assert controller.metric("packet_ins_total") - before < rate / 2
    assert_final_totals(controller, received)


def test_profinet_at_2000_frames_a_second_is_a_flow_named_by_macs(lab):
    with wires(lab, "h2", "h3") as (sender, receiver):
        receiver.send(raw(mac(lab, "h3"), BROADCAST))
        time.sleep(0.2)
        sent = pour(sender, [raw(mac(lab, "h2"), mac(lab, "h3"), size=111)], 2000, 2)
        assert arrivals(receiver, 111) == sent
    ends = lab.hosts["h2"].mac, lab.hosts["h3"].mac
    assert final_packets(lab.controllers[0], *ends) == {None: pytest.approx(sent, rel=0.01)}


def test_vlans_are_kept_apart_and_two_tags_get_rules(lab):
    controller, twin = lab.controllers[0], b"\2twins"
    with wires(lab, "h1", "h2", "h3", "h4") as (sender, *receivers):
        frames = []
        for receiver, tags, size in zip(receivers, ([10], [20], [30, 5]), (300, 400, 500)):
            receiver.send(tagged(arp(1, twin, BROADCAST, "10.5.0.2", "10.5.0.2"), *tags))
            frames.append(tagged(udp(mac(lab, "h1"), twin, "10.5.0.1", "10.5.0.2", size), *tags))
        time.sleep(0.2)
        before = controller.metric("packet_ins_total")
        sent = pour(sender, frames, 100, 3)
        assert [arrivals(end, len(frame)) for end, frame in zip(receivers, frames)] == [sent] * 3
    assert controller.metric("packet_ins_total") - before < 60
    found = final_packets(controller, "10.5.0.1", "10.5.0.2")
    assert found == pytest.approx({10: sent, 20: sent, 30: sent}, rel=0.01)


def test_packets_through_a_router_are_counted_once(lab):
    for host, addresses in (("h1", [1]), ("h2", [1, 2]), ("h4", [2])):
        for subnet in addresses:
            lab.run(f"ip address add 192.168.{subnet}.{host[1]}/24 dev {host}-eth0", host)
    lab.run(["sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"], "h2")
    lab.run("ip route add default dev h2-eth0", "h2")
    lab.run("ip route add 192.168.2.0/24 via 192.168.1.2", "h1")
    lab.run("ip route add default via 192.168.2.2", "h4")
    traffic = lab.traffic([Stream("h1", "h4", 250, count=1000, dst_address="192.168.2.4")])
    wait_for(lambda: traffic.finished, "the packets")
    (count,) = traffic.stop().values()
    assert count.packets == 1000
    assert_final_totals(lab.controllers[0], traffic.received())


def test_mqtt_and_coap_work_and_are_counted(lab, tmp_path):
    controller, quiet = (
        lab.controllers[0],
        {"stdout": subprocess.DEVNULL, "stderr": subprocess.STDOUT},
    )
    (tmp_path / "broker.conf").write_text("user root\nlistener 1883\nallow_anonymous true\n")
    lab.popen(["mosquitto", "-c", tmp_path / "broker.conf"], "h3", **quiet)
    lab.run("ip route add 224.0.0.0/4 dev h2-eth0", "h2")
    for host in ("h3", "h4"):
        lab.run(f"ip route add 224.0.0.0/4 dev {host}-eth0", host)
        lab.popen("coap-server-notls -g 224.0.1.187", host, **quiet)
    wait_for(lambda: ":1883" in lab.run("ss -ltn", "h3"), "the broker")
    lab.run("mosquitto_pub -h 10.0.0.3 -t plant/pump -m on -r -q 1", "h2")
    assert lab.run("mosquitto_sub -h 10.0.0.3 -t plant/pump -C 1", "h4") == "on\n"
    lab.run("mosquitto_pub -h 10.0.0.3 -t plant/level -m 42 -q 1 --repeat 50", "h2")
    for _ in range(20):
        assert "libcoap" in lab.run("coap-client-notls coap://10.0.0.4/", "h2")
    asking = [
        lab.popen("coap-client-notls -N -B 7 coap://224.0.1.187/", "h2", stdout=subprocess.PIPE)
        for _ in range(6)
    ]
    assert [each.communicate()[0].count(b"test server") for each in asking] == [2] * 6
    assert final_packets(controller, "10.0.0.2", "224.0.1.187") == {None: 6}
    assert final_packets(controller, "10.0.0.2", "10.0.0.4") == {None: 20}
    assert final_packets(controller, "10.0.0.4", "10.0.0.2") == {None: 26}
    assert final_packets(controller, "10.0.0.2", "10.0.0.3")[None] > 50
