"""Each policy, judged by the requests that real switches see."""

import collections
import itertools
import math
from pathlib import Path
from types import SimpleNamespace

import pytest
from scipy.stats import chisquare

from mininet_topos import graphs
from mininet_topos.streams import Stream
from mininet_topos.waiting import eventually
from tests.support.labs import ReadLog, assert_final_totals, wait_epochs, wait_for_arrivals

pytestmark = pytest.mark.lab

EXAMPLES = Path(__file__).parents[2] / "examples"
SIGMA = 0.6


@pytest.fixture
def one_flow(make_lab, tmp_path):
    """Runs one flow along a line, checks its total, and returns where it was read."""

    def run(policy, switches=4, epochs=30, epoch=0.1):
        lab = make_lab(graphs.line(switches))
        settings = {"policy": policy, "sigma": SIGMA, "epoch": epoch, "idle_timeout": 1}
        controller = lab.controller(settings=settings, env={"PYTHONPATH": str(EXAMPLES)})
        controller.wait_for_links()
        wait_epochs(controller, 3)
        log = ReadLog(lab, tmp_path)

        def counts():
            kinds = ("policy", "extra")
            return [round(controller.metric("reads_total", kind=kind)) for kind in kinds]

        before = [*counts(), controller.get("/api/v1/status")["epochs"]]
        traffic = lab.traffic([Stream("h1", f"h{switches}", rate=100)])
        wait_for_arrivals(traffic)
        wait_epochs(controller, epochs)
        assert_final_totals(controller, traffic.stop())

        # An extra read may come between the two looks, so both are taken again until they agree.
        def all_logged():
            after = [*counts(), controller.get("/api/v1/status")["epochs"]]
            own, extra, passed = (new - old for new, old in zip(after, before))
            reads = log.switches()
            assert len(reads) == own + extra
            # A switch whose counters once look stale has its probe rule read three times. That is
            # no audit, and does not grow with the policy's reads, so it has a bound of its own.
            trials = collections.Counter(log.switches(having="dl_type=0x88cc"))
            assert max(trials.values(), default=0) <= 2 * 3
            extra -= sum(trials.values())
            return SimpleNamespace(
                reads=reads, own=own, extra=extra, epochs=passed, log=controller.log
            )

        return eventually(all_logged, timeout=5)

    return run


def accuracies(switches):
    return [SIGMA ** (switches - place) for place in range(1, switches + 1)]


def index_order(index, switches, slots):
    """The paper's rule, with its counters starting at zero and ties going to the destination."""
    phi, n = accuracies(switches), [0] * switches
    for _ in range(slots):
        chosen = max(range(switches), key=lambda i: (round(index(n[i], phi[i]), 9), i))
        n = [0 if i == chosen else counter + 1 for i, counter in enumerate(n)]
        yield chosen + 1


def second_order(n, phi):
    return phi * (n + 1) * (n + 2) / 2


def assert_in_order(run, index, switches=4):
    """The policy's reads come in that order, with only the few extra ones between them."""
    assert 30 <= run.own <= run.epochs
    # A new flow costs four reads once: its rule and the table-miss rule, at both ends of its path.
    assert run.extra < 4 + run.own / 10
    seen = iter(run.reads)
    assert all(switch in seen for switch in index_order(index, switches, run.own)), run.reads


@pytest.mark.parametrize(
    ("policy", "index"),
    [
        ("second-order", second_order),
        # With no other flow p is 0, where these two are the second-order policy.
        ("whittle", second_order),
        ("heuristic", second_order),
        ("first-order", lambda n, phi: phi * (n + 1)),
        ("my_policies:OldestFirst", lambda n, phi: n),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_one_flow_is_read_once_an_epoch_in_the_order_of_the_index(one_flow, policy, index):
    assert_in_order(one_flow(policy), index)


@pytest.mark.parametrize(
    ("policy", "weights"),
    [
        ("uniform", [1, 1, 1, 1]),
        ("order-statistic", [1, 3, 5, 7]),
        ("weighted", [math.sqrt(phi) for phi in accuracies(4)]),
    ],
)
def test_a_random_policy_draws_from_its_distribution(one_flow, policy, weights):
    run = one_flow(policy, epochs=180, epoch=0.05)
    # Audits alone may take 8%, and the four reads that a new flow costs once come on top of them.
    assert run.extra < 4 + run.own / 10
    seen = [run.reads.count(switch) for switch in (1, 2, 3, 4)]
    expected = [sum(seen) * weight / sum(weights) for weight in weights]
    assert chisquare(seen, expected).pvalue > 1e-6, seen


def test_last_hop_reads_only_the_last_switch(one_flow):
    run = one_flow("last-hop")
    assert 30 <= run.own <= run.epochs
    assert run.reads.count(4) >= run.own
    assert run.extra < run.own / 10


def test_poll_all_reads_every_switch_in_every_epoch(one_flow):
    run = one_flow("poll-all")
    reads = collections.Counter(run.reads)
    assert all(30 <= reads[switch] <= run.epochs + run.extra for switch in (1, 2, 3, 4)), reads
    assert run.extra < run.own / 10


def cycle_cost(cycle, phi):
    """The paper's mean cost of reading these switches over and over."""
    n, total = [0] * len(phi), 0
    for slot, switch in enumerate(2 * list(cycle)):
        n = [0 if i + 1 == switch else counter + 1 for i, counter in enumerate(n)]
        if slot >= len(cycle):
            total += sum(each * counter for each, counter in zip(phi, n))
    return total / len(cycle)


def test_optimal_finds_the_best_cycle_on_a_short_path(one_flow):
    phi = accuracies(3)
    cycles = [c for size in range(3, 7) for c in itertools.product((1, 2, 3), repeat=size)]
    best = min(cycle_cost(cycle, phi) for cycle in cycles if len(set(cycle)) == 3)
    assert best < cycle_cost(list(index_order(second_order, 3, 120))[60:], phi) - 0.01

    reads = one_flow("optimal", switches=3, epochs=40).reads
    stretches = [reads[start : start + 12] for start in range(len(reads) - 12)]
    assert min(cycle_cost(each, phi) for each in stretches) == pytest.approx(best)


def test_optimal_gives_way_to_whittle_on_a_long_path_and_says_so(one_flow):
    run = one_flow("optimal", switches=6)
    assert_in_order(run, second_order, switches=6)
    assert run.log.count("using whittle") == 1
