"""A controller that is behind with its work blames no switch, and puts its epochs first."""

import contextlib
import math
import threading
from types import SimpleNamespace

import pytest

from ryu_flowsampler.runtime import readers
from tests.support.model_network import line
from tests.support.world import World


def test_a_switch_is_not_silent_while_its_socket_waits_to_be_read():
    world = World(line(2))
    world.stream(1, 2, 20)
    world.run(2)
    network, switch = world.monitor.network, world.monitor.network.switches[2]
    world.switches[2].tamper, network.read_until = lambda message: [], world.now
    world.run(90)
    assert switch.channel is not None and switch.responsive
    network.read_until = math.inf
    world.run(65)
    assert switch.channel is None


def test_no_more_is_asked_for_while_the_replies_so_far_wait():
    world = World(line(2))
    world.stream(1, 2, 20)
    world.run(2)
    world.monitor.network.read_until = world.now
    world.run(4)
    reads, overruns = sum(world.metric("reads_total")), world.monitor.overruns
    world.run(5)
    assert (sum(world.metric("reads_total")), world.monitor.overruns) == (reads, overruns + 5)
    world.monitor.network.read_until = math.inf
    world.assert_final_totals()


@pytest.mark.parametrize(
    ("left", "in_loop", "waits"), [(4, False, False), (1, False, True), (1, True, False)]
)
def test_a_long_snapshot_waits_for_an_epoch_that_it_would_make_late(
    left, in_loop, waits, monkeypatch
):
    clock = SimpleNamespace(now=100.0)
    clock.monotonic = lambda: clock.now
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(readers, "time", clock)
    monitor = SimpleNamespace(epoch_due=102 + left, settings=SimpleNamespace(epoch=5))
    lock = readers.ReadersLock(contextlib.nullcontext(), monitor)
    lock.loop_thread = threading.get_ident() if in_loop else None
    with lock:
        clock.sleep(2)
    with lock:
        assert (clock.now > monitor.epoch_due) == waits
