"""Policies by name, built in and the user's own."""

import subprocess
import sys
from math import inf, nan

import pytest

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.policies import PolicyOptions
from ryu_flowsampler.policies.registry import POLICY_NAMES, make_policy

MINE = """
from ryu_flowsampler.policies import IndexPolicy
from ryu_flowsampler.policies import Policy

class Good(IndexPolicy):
    def index(self, n, phi, p):
        return n

class NoIndex(IndexPolicy): pass
class NoChoose(Policy): pass
class Stranger: pass

class NoOptions(Good):
    def __init__(self): pass
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "Lab"
    folder.mkdir()
    (folder / "mine.py").write_text(MINE)
    (folder / "broken.py").write_text("raise RuntimeError('first\\nsecond')")
    monkeypatch.syspath_prepend(tmp_path)
    yield
    for name in ("Lab", "Lab.mine"):
        sys.modules.pop(name, None)


def test_each_name_in_any_case_gives_its_own_policy_with_the_options():
    options = PolicyOptions(draws=5)
    policies = [make_policy(f" {name.title()} ", options) for name in POLICY_NAMES]
    assert len({type(policy) for policy in policies}) == 12
    assert all(policy.options is options for policy in policies)


@pytest.mark.parametrize("name", ["Lab.mine:Good", "Lab.mine.Good"])
def test_a_users_class_is_found_by_either_spelling(package, name):
    policy = make_policy(name, PolicyOptions(threshold=0.5))
    assert type(policy).__name__ == "Good"
    assert policy.options.threshold == 0.5
    assert not policy.separable


@pytest.mark.parametrize(
    ("name", "message"),
    [
        *((name, "use one of second-order, whittle") for name in ("witle", "", ":A", "a\nb:C")),
        ("Lab/mine.py:Good", "package.module:Class"),
        ("Lab.absent:Good", "No module named 'Lab.absent'.*PYTHONPATH"),
        ("Lab.broken:Good", "RuntimeError: first"),
        ("Lab.mine:Absent", "no attribute 'Absent'"),
        ("Lab.mine:Stranger", "subclass"),
        ("Lab.mine:__name__", "subclass"),
        ("Lab.mine:NoIndex", "must define index"),
        ("Lab.mine:NoChoose", "must define choose"),
        ("Lab.mine:NoOptions", "must take a PolicyOptions"),
    ],
)
def test_a_bad_name_gets_one_line_with_the_cause(package, name, message):
    with pytest.raises(InputError, match=message) as raised:
        make_policy(name)
    assert "\n" not in str(raised.value)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("draws", (0, 1.5, 10**7)),
        ("counter_cap", (0, 1001)),
        ("threshold", (-0.1, 1.1, nan)),
        ("slack", (-1, inf, nan)),
    ],
)
def test_options_out_of_range_are_refused(name, values):
    for value in values:
        with pytest.raises(InputError, match=f"{name} must be"):
            PolicyOptions(**{name: value})


def test_no_policy_loads_a_heavy_library():
    code = (
        "import sys; from ryu_flowsampler.policies.registry import *;"
        "[make_policy(name) for name in POLICY_NAMES]; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"scipy", "matplotlib", "networkx", "rich"} & set(loaded)
