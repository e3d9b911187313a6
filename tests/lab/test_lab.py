"""The lab itself, under Ryu's own learning switch."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from mininet_topos import graphs, streams
from mininet_topos.sandbox import LabError
from mininet_topos.streams import Stream
from mininet_topos.waiting import eventually, wait_for
from ryu_flowsampler.base.errors import InputError
from tests.support.labs import pair, running_lab

pytestmark = pytest.mark.lab


@pytest.fixture(scope="module")
def lab():
    with running_lab(graphs.line(3)) as lab:
        lab.controller("ryu-manager ryu.app.simple_switch_13")
        for host in ("h1", "h2"):
            wait_for(
                lambda host=host: (
                    " 0% packet loss" in lab.run("ping -c2 -i.2 -W1 10.0.0.3", host, False)
                ),
                "the learning switch",
            )
        yield lab


def send(lab, *some):
    traffic = lab.traffic(some)
    wait_for(lambda: traffic.finished, "the streams to end")
    traffic.stop()
    return traffic


@pytest.mark.parametrize("ipv6", [False, True])
def test_receivers_count_bytes_as_a_switch_does(lab, ipv6):
    match = "udp6" if ipv6 else "udp"
    lab.ofctl("add-flow", "s3", f"priority=9,{match},tp_dst=7000,actions=output:1")
    traffic = send(lab, Stream("h1", "h3", rate=200, size=333, ipv6=ipv6, count=50, port=7000))
    assert list(traffic.received().values()) == [(50, 50 * 333)]

    def check():
        assert "n_packets=50, n_bytes=16650," in lab.ofctl("dump-flows", "s3", match)

    eventually(check)


def test_loss_drops_its_share_in_one_direction_until_it_is_mended(lab):
    there, back = pair(lab, "h1", "h3"), pair(lab, "h3", "h1")
    lab.set_loss("s1", "s2", 0.4)
    received = send(
        lab, Stream("h1", "h3", 1000, count=2000), Stream("h3", "h1", 50, count=100)
    ).received()
    assert received[there].packets == pytest.approx(1200, abs=110)  # five standard deviations
    assert received[back].packets == 100
    lab.set_loss("s1", "s2", 0)
    assert send(lab, Stream("h1", "h3", 200, count=100)).received()[there].packets == 100


def test_a_stream_keeps_its_rate_and_follows_a_change(lab):
    stream = streams.camera("h2", "h3", rate=0)
    traffic = lab.traffic([stream])
    began, stream.rate = time.monotonic(), 150
    time.sleep(2)
    ended, stream.rate = time.monotonic(), 0
    time.sleep(1)
    (count,) = traffic.stop().values()
    assert count.packets == pytest.approx(150 * (ended - began), rel=0.15)


def test_mistakes_are_named(lab):
    with pytest.raises(InputError, match="no host h9"):
        lab.traffic([Stream("h1", "h9")])
    with pytest.raises(InputError, match="no link from s1 to s3"):
        lab.set_link("s1", "s3", up=False)
    with pytest.raises(InputError, match="size must be from 64 to 1514"):
        Stream("h1", "h2", size=9000)
    with pytest.raises(LabError, match="s9"):
        lab.ofctl("show", "s9")
    with pytest.raises(LabError, match="no_such_app"):
        lab.controller([sys.executable, "-c", "exit('no_such_app')"])


OWNER = """
import sys, time
from mininet_topos import graphs
from mininet_topos.lab import Lab
with Lab(graphs.line(2)) as lab:
    lab.popen("sleep 1000", "h1")
    print(lab.vswitchd_pid, flush=True)
    time.sleep(1000)
"""


def members(namespace):
    """The live processes in a pid namespace."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        try:
            zombie = (process / "stat").read_text().rpartition(")")[2].split()[0] == "Z"
            if os.readlink(process / "ns/pid") == namespace and not zombie:
                found.append(process.name)
        except OSError:
            continue
    return found


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_nothing_outlives_its_owner(ending, tmp_path):
    def machine():
        mounts = Path("/proc/self/mounts").read_text()
        return sorted(os.listdir("/sys/class/net")), mounts, os.path.exists("/dev/shm/conf.db")

    before = machine()
    with subprocess.Popen(
        [sys.executable, "-c", OWNER],
        stdout=subprocess.PIPE,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as owner:
        try:
            # Held open, so that another lab cannot be given the same namespace number.
            with open(f"/proc/{int(owner.stdout.readline())}/ns/pid") as held:
                namespace = os.readlink(f"/proc/self/fd/{held.fileno()}")
                assert len(members(namespace)) >= 8
                assert machine() == before
                owner.send_signal(ending)
                wait_for(lambda: not members(namespace), "the lab's processes to end")
        finally:
            owner.kill()
    assert machine() == before
    assert not list(tmp_path.iterdir())
