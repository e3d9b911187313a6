"""What the tests of observe mode on real Mininet share."""

from mininet_topos.waiting import eventually
from tests.support.labs import flow_of, switch_numbers

QUICK = {"epoch": 0.25, "idle_timeout": 1, "dump_interval": 4}


def rules_of(lab, switch):
    return lab.ofctl("dump-flows", f"s{switch}").splitlines()[1:]


def assert_spread(controller, key, path):
    """The flow has this path, and each switch on it bears a fair part of its reads."""

    def check():
        flow = flow_of(controller, key)
        assert switch_numbers(flow["path"]) == path
        assert min(flow["reads"]) >= max(3, sum(flow["reads"]) / len(path) / 3)

    eventually(check)
