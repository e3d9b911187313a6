"""Seeded mutations of real input, through every parser that the project wrote for the network."""

import random

import pytest

from fake_switch.frames import BROADCAST, arp, udp
from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.config.settings import load
from ryu_flowsampler.export.query import parse_query
from ryu_flowsampler.openflow import packets, probes
from ryu_flowsampler.openflow.wire import Malformed
from tests.support.model_network import line
from tests.support.world import World

MAC = bytes.fromhex("020000000001")
UDP = udp(MAC, bytes.fromhex("020000000003"), "10.0.0.1", "10.0.0.3", 60)
SOLICITATION = packets.who_has(packets.Packet(MAC, MAC, packets.IPV6, bytes(16), bytes(16)), MAC)
FRAMES = [
    UDP,
    UDP[:12] + b"\x81\0\0\5" + UDP[12:],
    arp(1, MAC, BROADCAST, "10.0.0.1", "10.0.0.3"),
    SOLICITATION,
    SOLICITATION[:20] + b"\0" + SOLICITATION[21:],
    probes.Signer(b"key", "west").frame(1, 2, 1000.0, True),
]


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at, way = rng.randrange(len(data) + 1), rng.randrange(5)
        if way == 0:
            del data[at:]
        elif way == 1:
            data[at:at] = rng.randbytes(rng.randint(1, 8))
        else:
            data[at : at + 1] = rng.choice([b"\0", b"\xff", b"\x2c", rng.randbytes(1)])
    return bytes(data)


def test_a_frame_is_parsed_or_refused_and_its_flow_key_can_be_read_back():
    rng, outcomes = random.Random(0), set()
    for _ in range(20_000):
        try:
            packet = packets.parse(mutated(rng, rng.choice(FRAMES)))
        except Malformed:
            outcomes.add("refused")
            continue
        outcomes.add(packet.is_traffic)
        if packet.is_traffic:
            key = packets.flow_fields(packet, five_tuple=True)
            assert packets.flow_fields(packets.from_fields(packets.match.decode(key)), True) == key
    assert outcomes == {"refused", True, False}


def test_a_host_that_sends_malformed_frames_disturbs_no_other():
    rng, world = random.Random(0), World(line(4), domain="east", max_packet_ins=10**6)
    world.stream(2, 4, 100)

    def babble():
        for _ in range(20):
            frame = mutated(rng, rng.choice(FRAMES))
            if frame[6:12] not in (world.hosts[2].mac, world.hosts[4].mac) and len(frame) > 23:
                world.hosts[1].send(frame)

    world.run(12, babble)
    assert world.faults("malformed_packet") > 100
    assert world.rate(2, 4) == pytest.approx(20_000, rel=0.05)
    assert len(world.rows("links")) == 6


@pytest.mark.parametrize("seed", range(3))
def test_a_switch_that_sends_malformed_messages_disturbs_no_other(seed):
    rng, world = random.Random(seed), World(line(4), idle_timeout=1)
    world.stream(3, 4, 100)
    world.stream(1, 2, 2, burst=4)
    world.stream(2, 1, 20)
    switch = world.switches[1]

    def corrupt(data):
        bodies = [mutated(rng, data[8:]) for _ in range(3)]
        return [data[:2] + (8 + len(b)).to_bytes(2, "big") + data[4:8] + b for b in bodies] + [data]

    def stir():
        if not switch.connected:
            world.connect(1)
        elif rng.random() < 0.02:
            world.disconnect(1)
        elif rng.random() < 0.1:
            switch.set_port(1, True)

    switch.tamper = corrupt
    world.run(40, stir)
    assert world.faults("malformed_message") > 100
    assert world.rate(3, 4) == pytest.approx(20_000, rel=0.05)
    assert " NaN" not in world.scrape()


def test_a_stream_may_be_cut_anywhere():
    rng, world = random.Random(0), World(line(3), flow_key="5-tuple")
    receive = world.monitor.dispatcher.receive

    def in_pieces(channel, data, now):
        while data:
            size = rng.choice([1, 7, 50, 400])
            receive(channel, data[:size], now)
            data = data[size:]

    world.monitor.dispatcher.receive = in_pieces
    for port in range(10):
        world.stream(1, 3, 20, port=port)
    world.run(10)
    world.assert_final_totals()
    assert not any(world.monitor.faults.counts.values())


def test_settings_and_queries_are_taken_or_refused_in_one_line(tmp_path):
    rng, path, refused = random.Random(0), tmp_path / "ryu.conf", 0
    config = b"[flowsampler]\nepoch = 0.5\nhttp = [::1]:80\nmax_flows = 10\ndevices = a.csv\n"
    for _ in range(1500):
        path.write_bytes(mutated(rng, config))
        query = mutated(rng, b"by=switch&limit=10&offset=5&q=%ff").decode("latin-1")
        for parse, arguments in ((load, ([path], {})), (parse_query, (query,))):
            try:
                parse(*arguments)
            except InputError as error:
                refused += 1
                assert "\n" not in str(error)
    assert 0 < refused < 3000
