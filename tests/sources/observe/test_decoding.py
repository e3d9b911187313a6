"""Flow-mods, packet-outs and matches: as Ryu writes them, and damaged at random."""

import contextlib
import random

import pytest

from fake_switch.frames import udp
from ryu_flowsampler.openflow import flow_mods, headers
from ryu_flowsampler.openflow.flow_mods import ActionKind
from ryu_flowsampler.openflow.headers import Header
from ryu_flowsampler.openflow.wire import Malformed
from ryu_flowsampler.rules.classifier import Classifier
from tests.support.model_network import line
from tests.support.pipeline import DATAPATH, Observed, encoded, flow_mod, ofp, out, parser

MATCH = {
    "in_port": 2,
    "eth_type": 0x0800,
    "vlan_vid": 0x1005,
    "ipv4_src": ("10.1.0.0", "255.255.0.0"),
    "ipv4_dst": "10.0.0.2",
    "reg0": 3,
}
ACTIONS = [
    parser.OFPActionDecNwTtl(),
    parser.OFPActionPopVlan(),
    parser.OFPActionSetField(eth_dst="02:00:00:00:00:09"),
    parser.OFPActionGroup(4),
    out(3, 99),
]
RULE = flow_mod(
    MATCH,
    ACTIONS,
    priority=77,
    goto=5,
    write=[parser.OFPActionPushMpls()],
    more=[parser.OFPInstructionWriteMetadata(6, 7), parser.OFPInstructionMeter(1)],
    cookie=9,
    table_id=0,
    idle_timeout=3,
    hard_timeout=4,
    flags=1,
)
FRAME = udp(b"\2\0\0\0\0\1", b"\2\0\0\0\0\2", "10.0.0.1", "10.0.0.2", 64)
PACKET = encoded(parser.OFPPacketOut(DATAPATH, ofp.OFP_NO_BUFFER, 1, ACTIONS, FRAME))


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        data[rng.randrange(8, len(data))] = rng.choice([0, 1, 4, 8, 255, rng.randrange(256)])
    return bytes(data[: rng.randrange(8, len(data))] if rng.random() < 0.2 else data)


def header(**match):
    return headers.parse(flow_mods.flow_mod(flow_mod(match)).fields)


def test_a_flow_mod_is_read_as_ryu_wrote_it():
    mod = flow_mods.flow_mod(RULE)
    assert mod[:10] == (9, 0, 0, ofp.OFPFC_ADD, 3, 4, 77, ofp.OFPP_ANY, ofp.OFPG_ANY, 1)
    instructions = mod.instructions
    kinds = [ActionKind.POP_VLAN, ActionKind.SET_FIELD, ActionKind.GROUP, ActionKind.OUTPUT]
    assert [action.kind for action in instructions.applied] == kinds
    assert instructions.applied[-1][1:3] == (3, 99)
    assert headers.text(instructions.applied[1].field) == "eth_dst=02:00:00:00:00:09"
    assert (instructions.written[0].kind, instructions.metadata, instructions.goto) == (
        ActionKind.UNKNOWN,
        (6, 7),
        5,
    )
    assert headers.text(mod.fields) == (
        "oxm_0x1_0=0x00000003,in_port=2,eth_type=0x0800,vlan_vid=0x1005,"
        "ipv4_src=10.1.0.0/255.255.0.0,ipv4_dst=10.0.0.2"
    )
    assert flow_mods.packet_out(PACKET) == (1, instructions.applied, FRAME)


def test_matches_that_a_switch_would_write_alike_are_equal():
    assert header(ipv4_src=("10.0.0.1", "255.255.255.255")) == header(ipv4_src="10.0.0.1")
    assert header(ipv4_src=("10.0.0.1", "0.0.0.0")) == header()
    assert header(vlan_vid=(0x1005, 0x1FFF)) == header(vlan_vid=0x1005)
    assert header(reg0=1) != header(reg0=2)


@pytest.mark.parametrize("seed", range(3))
def test_damaged_messages_raise_malformed_and_nothing_else(seed):
    rng, decoded = random.Random(seed), 0
    for _ in range(2000):
        with contextlib.suppress(Malformed):
            flow_mods.packet_out(damaged(PACKET, rng))
        with contextlib.suppress(Malformed):
            fields = flow_mods.flow_mod(damaged(RULE, rng)).fields
            headers.parse(fields)
            decoded += bool(headers.text(fields))
    assert 200 < decoded < 1800


@pytest.mark.parametrize("seed", range(3))
def test_damaged_orders_and_replies_do_not_stop_the_monitor(seed):
    rng, world = random.Random(seed), Observed(line(3), dump_interval=0.5)
    monitor, plain = world.monitor, flow_mod(world.ips(1, 2), [ACTIONS[2], out(2)], goto=1)
    world.switches[2].tamper = lambda data: [
        data[:16] + damaged(data, rng)[16:].ljust(len(data) - 16, b"\0") if data[1] == 19 else data
    ]
    world.route([1, 2], world.ips(1, 2), outside=True)
    for _ in range(300):
        switch = monitor.network.switches[rng.choice([1, 2])]
        monitor.observer.app_sends(switch, damaged(rng.choice([RULE, plain]), rng), world.now)
        monitor.observer.app_sends(switch, damaged(PACKET, rng), world.now)
        world.run(0.05)
        world.rows("unattributed")
    assert world.faults("malformed_message") > 50
    world.switches[2].tamper = None
    world.run(5)
    world.route([3, 2, 1], world.ips(3, 1))
    world.stream(3, 1, 100)
    world.run(10)
    assert world.rate(3, 1) == pytest.approx(20_000, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_the_classifier_agrees_with_trying_every_packet(seed):
    rng, classifier, held = random.Random(seed), Classifier(), []

    def draw():
        mask = rng.randrange(64)
        return Header(rng.randrange(64) & mask, mask)

    def packets(of):
        return {packet for packet in range(64) if packet & of.mask == of.value}

    for _ in range(500):
        if held and rng.random() < 0.4:
            classifier.remove(*held.pop(rng.randrange(len(held))))
        else:
            held.append((draw(), rng.randrange(20)))
            classifier.add(*held[-1])
        asked = draw()
        assert set(classifier.overlapping(asked)) == {
            t for h, t in held if packets(h) & packets(asked)
        }
        assert set(classifier.within(asked)) == {t for h, t in held if packets(h) <= packets(asked)}
