import json

import numpy as np
import pytest

from ryu_flowsampler.cli.main import main
from ryu_flowsampler.energy.relays import Relays
from ryu_flowsampler.monitor import control_model
from tests.support.model_network import ring
from tests.support.tap import TappedWorld

# A packet each second from 2 and from 3, three quarters of the way through it.
ROWS = [(0.25, 2, 1, 50), *((t + 1.0, src, 1, 1000) for t in range(59) for src in (2, 3))]
CLEAN = "seconds,src,dst,bytes\n" + "".join(",".join(map(str, row)) + "\n" for row in ROWS)


@pytest.fixture
def run(tmp_path, capsys):
    def run(text, *words, encoding="utf-8"):
        (tmp_path / "trace.csv").write_bytes(text.encode(encoding))
        status = main(
            ["simulate", "network", "--trace", str(tmp_path / "trace.csv"), "--json", *words]
        )
        out, err = capsys.readouterr()
        return err if status else json.loads(out)

    return run


def test_a_trace_gives_reads_and_lag(run):
    each_epoch, paced = run(CLEAN), run(CLEAN, "--max-age", "30")
    assert each_epoch["total_reads"] == 2 * 59
    assert each_epoch["lag_seconds"] == pytest.approx(0.25, abs=0.001)
    # At 1 kB/s a flow is worth a read every 4.5 s, and the nearest interval is 3.75.
    assert paced["total_reads"] == pytest.approx(2 * 59 / 3.75, rel=0.2)
    assert paced["lag_seconds"] == pytest.approx(3.75 / 2, rel=0.3)
    assert paced["battery_days"] > 2 * each_epoch["battery_days"]


def test_a_trace_is_routed_over_a_topology(run):
    result = run(CLEAN.replace(",3,", ",h5,"), "--topo", "line,5", "--policy", "poll-all")
    assert result["reads"] == {"s1": 2, "s2": 2, "s3": 1, "s4": 1, "s5": 1}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "Süd plant;;\r\n" + CLEAN.upper().replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "Time\tSource\tDestination\tLength\n" + CLEAN.replace(",", "\t").split("\n", 1)[1],
        "dst,bytes,src,seconds\n"
        + "".join(f'{d},"{b:,}", {s},{t}\n' for t, s, d, b in ROWS[::-1]).replace(
            '"1,000"', "1 000"
        ),
    ],
    ids=["semicolons", "other titles", "reordered"],
)
def test_a_trace_may_come_from_a_spreadsheet(run, text, encoding):
    assert run(text, encoding=encoding) == run(CLEAN)


@pytest.mark.parametrize(
    ("text", "words", "cause"),
    [
        ("1,2,3\n", "", "no header row"),
        ("seconds,src,dst\n", "", "no packets"),
        ("seconds,src,dst\nsoon,2,1\n", "", "row 2: seconds must be a number"),
        ("seconds,src,dst\n1,2\n", "", "row 2: a packet needs a src and a dst"),
        ("seconds,src,dst\n1,\x1b[2J,1\n", "", "is not a name for a switch"),
        ("seconds,src,dst\n0,2,1\n1e12,2,1\n", "", "lasts over 1,000,000 epochs"),
        ("seconds,src,dst\n" + "1,2,1\n" * 1_100_000, "", "up to 1,000,000 packets"),
        (CLEAN, "--topo line,2", "names '3', which is no switch"),
        (CLEAN, "--max-age 0.5", "--max-age must be at least the epoch"),
        (CLEAN, "--churn 0.1", "do not go with --trace"),
    ],
    ids=range(10),
)
def test_a_bad_trace_gets_one_line(run, text, words, cause):
    (line,) = run(text, *words.split()).splitlines()
    assert cause in line


@pytest.mark.parametrize(("probe_interval", "seconds"), [(2, 20), (None, 320)])
def test_the_battery_estimates_upkeep_is_what_the_controller_sends(probe_interval, seconds):
    world = TappedWorld(ring(4), probe_interval=probe_interval)
    world.run(10 if probe_interval else 330)
    since = world.now
    world.run(seconds)
    links = np.array([2])
    (each,), _, (rounds,) = control_model.upkeep(links, links, Relays(1), probe_interval, False)
    assert sum(world.wire.sizes(since)) == pytest.approx(4 * each * seconds, rel=0.05)
    assert len({time // 0.5 for time in world.wire.times(1, since)}) == rounds * seconds
