"""The Python API that other apps call."""

import pytest

from ryu_flowsampler import api
from tests.support.model_network import line
from tests.support.pipeline import Observed
from tests.support.world import World

DIAMOND = [(1, 2), (2, 4), (1, 3), (3, 4)]
TO_4 = {"eth_type": 0x0800, "ipv4_dst": "10.0.0.4"}


@pytest.fixture
def load(monkeypatch):
    """Joins the API to a world's monitor, as the app does when it loads."""
    monkeypatch.setattr(api, "_controller", api._Controller())
    return lambda world: api._controller.attach(
        world.views, lambda *told: world.monitor.announce(*told, world.now)
    )


@pytest.mark.parametrize("outside", [False, True], ids=["flow-mods", "other-means"])
@pytest.mark.parametrize("early", [False, True], ids=["after-loading", "before-loading"])
def test_an_announced_flow_is_read_by_cookie_along_its_path(load, early, outside):
    world = Observed(DIAMOND, dump_interval=1000)
    world.route([1, 2, 4], TO_4, cookie=7, outside=outside)
    for step in ("announce", "load") if early else ("load", "announce"):
        if step == "load":
            load(world)
        else:
            api.announce("10.0.0.1", "10.0.0.4", [1, 2, 4], 7)
    world.stream(1, 4, 100)
    # It takes this long for steps of half a second to hide less than 5% of loss.
    world.run(25)
    assert world.path(1, 4) == [1, 2, 4]
    assert min(world.flow(1, 4)["reads"]) > 1
    assert {read.kind for read in world.switches[2].reads[-3:]} == {"cookie"}
    assert api.matrix()["10.0.0.1", "10.0.0.4"].bytes_per_second == pytest.approx(20_000, rel=0.05)
    assert world.link_loss()[1, 2] == 0
    world.assert_final_totals()
    assert world.rows("unattributed") == []


def test_announcing_again_reroutes_and_withdrawing_ends(load):
    world = Observed(DIAMOND)
    load(world)
    world.stream(1, 4, 100)
    for via in (2, 3):
        api.announce("10.0.0.1", "10.0.0.4", (1, via, 4), 7)
        world.route([1, via, 4], TO_4, cookie=7)
        world.run(5)
        assert world.path(1, 4) == [1, via, 4]
    world.streams.clear()
    api.withdraw(7)
    api.withdraw(7)
    world.run(0.1)
    assert world.rows("flows") == []
    world.assert_totals()


def test_a_flow_that_is_both_announced_and_traceable_is_counted_once(load):
    world = Observed(line(4))
    load(world)
    world.route([1, 2, 3, 4], world.ips(1, 4), cookie=7)
    world.stream(1, 4, 100)
    for announced in (True, False, True):
        world.run(4)
        api.announce("10.0.0.1", "10.0.0.4", [1, 2, 3, 4], 7) if announced else api.withdraw(7)
    world.run(4)
    assert world.rate(1, 4) == pytest.approx(20_000, rel=0.05)
    world.assert_totals()


def test_the_matrix_is_empty_until_the_app_loads_and_works_in_forward_mode(load):
    assert api.matrix() == {}
    world = World(line(2))
    load(world)
    world.hosts[1].send_to(world.hosts[2], 3, size=100)
    world.run(10)
    assert api.matrix()["10.0.0.1", "10.0.0.2"][:2] == (300, 3)
    assert api.matrix(by="switch")["0000000000000001", "0000000000000002"].packets == 3
    with pytest.raises(api.InputError, match="set mode to observe"):
        api.announce("10.0.0.1", "10.0.0.2", [1, 2], 1)
    with pytest.raises(api.InputError, match="host or switch"):
        api.matrix(by="port")


def test_addresses_may_be_in_any_spelling(load):
    world = Observed(DIAMOND)
    load(world)
    world.route([1, 2, 4], TO_4, cookie=7)
    api.announce("02-00-00-00-00-AB", " FD00:0::4", iter([1, 2, 4]), 7)
    world.run(1)
    assert list(api.matrix()) == [("02:00:00:00:00:ab", "fd00::4")]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"src": "h1"}, "IP or MAC address"),
        ({"dst": None}, "IP or MAC address"),
        ({"path": []}, "1 to 255 dpids"),
        ({"path": [1, 2, 1]}, "each once"),
        ({"path": "12"}, "list of dpids"),
        ({"path": 3}, "list of dpids"),
        ({"path": ["1"]}, "a dpid must be"),
        ({"path": [-1]}, "a dpid must be"),
        ({"cookie": 0}, "a cookie must be"),
        ({"cookie": 1.5}, "a cookie must be"),
        ({"cookie": 2**64}, "a cookie must be"),
    ],
)
def test_a_bad_announcement_is_refused_with_its_cause(load, change, cause):
    with pytest.raises(api.InputError, match=cause):
        api.announce(**{"src": "10.0.0.1", "dst": "10.0.0.2", "path": [1], "cookie": 1, **change})


def test_an_announced_switch_that_has_not_connected_is_reported(load, caplog):
    world = Observed(DIAMOND)
    load(world)
    world.route([1, 2, 4], TO_4, cookie=7)
    api.announce("10.0.0.1", "10.0.0.4", [1, 99, 4], 7)
    world.stream(1, 4, 100)
    world.run(12)
    assert world.faults("unknown_dpid") == 1
    assert "has the dpid 0000000000000063, which has not connected" in caplog.text
    world.assert_final_totals()
