import numpy as np
import pytest

from tests.support.model_network import grid, line
from tests.support.tap import TappedWorld, from_api


def eventful():
    world = TappedWorld(grid(3), max_age=4)
    world.switches[5].capacity = 5
    for src, dst in ((1, 9), (3, 7), (2, 8), (4, 6)):
        world.stream(src, dst, 20)
    world.run(6)
    world.set_link(1, 2, False)
    world.disconnect(7)
    world.run(2)
    world.connect(7)
    world.streams.clear()
    world.run(70)
    return world


def test_the_ledger_is_what_a_tap_sees():
    world = eventful()
    seen = world.wire.ledger()
    assert from_api(world.rows("ledger")) == seen
    assert len({purpose for _, purpose, _ in seen}) == 5
    assert world.faults("table_full")
    assert sum(world.metric("ledger_bytes_total")) == sum(world.wire.sizes())
    assert sum(world.metric("ledger_messages_total")) == len(world.wire.sizes())
    assert sum(world.metric("switch_control_bytes_total")) == sum(world.wire.sizes())
    for row in world.rows("switches"):
        times = np.array(world.wire.times(int(row["dpid"], 16)))
        assert row["wake_ups"] == 1 + (np.diff(times) > 0.1).sum()
        assert row["awake_seconds"] == len(set(times // 1))


@pytest.mark.parametrize(("max_age", "figure"), [(None, "poll_all"), (8, "poll_all_at_max_age")])
def test_the_figure_for_poll_all_is_what_poll_all_spends(max_age, figure):
    worlds = [
        TappedWorld(line(5), idle_timeout=30, probe_interval=8, **settings)
        for settings in ({"max_age": max_age}, {"policy": "poll-all", "epoch": max_age or 1})
    ]
    for world in worlds:
        for src, dst in ((1, 4), (2, 4), (4, 2), (3, 1)):
            world.stream(src, dst, 1)
        world.run(150)
    ours, poll_all = worlds
    sizes = poll_all.wire.sizes(poll_all.now - 120)
    stated = ours.views.status()["control"][figure]
    assert (stated["messages_per_second"], stated["bytes_per_second"]) == pytest.approx(
        (len(sizes) / 120, sum(sizes) / 120), rel=0.06
    )
