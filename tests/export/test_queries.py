"""Filters, and the forms of an answer."""

import csv

import pytest

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.config.devices import Device
from ryu_flowsampler.export import formats
from tests.support.model_network import line
from tests.support.world import World


@pytest.fixture(scope="module")
def world():
    world = World(line(3))
    world.monitor.sampler.set_devices({3: Device(name="Gate")})
    for src, dst in ((1, 3), (2, 3), (3, 1)):
        world.stream(src, dst, 10)
    world.run(5)
    return world


@pytest.mark.parametrize(
    ("route", "query", "count"),
    [
        ("matrix", {"src": "10.0.0.0/24"}, 3),
        ("matrix", {"src": "10.0.0.3/31", "dst": "10.0.0.3"}, 1),
        ("flows", {"dst": "10.0.0.3/32"}, 2),
        ("matrix", {"src": "fd00::/8"}, 0),
        ("matrix", {"by": "switch", "src": "s2"}, 1),
        ("matrix", {"by": "switch", "dst": "gate"}, 2),
        ("flows", {"by": "switch", "dst": "0x3"}, 2),
        ("links", {"src": "2"}, 2),
        ("switches", {"q": "gate"}, 1),
    ],
)
def test_prefixes_and_names_select(world, route, query, count):
    assert len(world.rows(route, **query)) == count


@pytest.mark.parametrize(
    ("route", "query", "cause"),
    [
        ("matrix", {"src": "s2"}, "by=switch"),
        ("flows", {"src": "10.0.0.0/33"}, "no host"),
        ("matrix", {"by": "switch", "src": "10.0.0.1"}, "no switch"),
        ("switches", {"src": "s1"}, "has no src"),
    ],
)
def test_what_could_never_match_is_refused(world, route, query, cause):
    with pytest.raises(InputError, match=cause):
        world.rows(route, **query)


@pytest.mark.parametrize("route", ["matrix", "flows", "switches", "links", "ledger"])
def test_every_list_has_its_rows_in_csv_and_its_rates_in_bits(world, route):
    rows = world.rows(route)
    read = list(csv.DictReader("".join(formats.as_csv(rows)).splitlines()))
    assert [list(row) for row in read] == [list(row) for row in rows]
    for row in (each for each in rows if "bytes_per_second" in each):
        assert row["bits_per_second"] == pytest.approx(8 * row["bytes_per_second"], abs=0.01)
