"""What the tests of observe mode on real Mininet share."""

from mininet_topos.waiting import eventually, wait_for
from tests.support.labs import flow_of, switch_numbers

QUICK = {"epoch": 0.25, "idle_timeout": 1, "dump_interval": 4}
COUNTING = {**QUICK, "mode": "observe", "counting_rules": "on", "dump_interval": 2}


def our_rules(lab, switch):
    """A switch's counting rules."""
    return lab.ofctl("dump-flows", f"s{switch}", "cookie=0xf5a30000000000c0/-4").splitlines()[1:]


def wait_for_counting(lab):
    wait_for(
        lambda: all("".join(our_rules(lab, each)).count("learn(") >= 3 for each in lab.graph),
        "the counting rules",
    )


def rules_of(lab, switch):
    return lab.ofctl("dump-flows", f"s{switch}").splitlines()[1:]


def assert_spread(controller, key, path):
    """The flow has this path, and each switch on it bears a part of its reads."""

    def check():
        flow = flow_of(controller, key)
        assert switch_numbers(flow["path"]) == path
        # The index spares a switch that other flows read often. A first switch that is another
        # flow's last gets a fifth of an even share, and an audit now and then.
        assert min(flow["reads"]) >= max(3, sum(flow["reads"]) / len(path) / 8), flow

    eventually(check)
