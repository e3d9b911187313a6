"""What `auto` makes of the other apps in the process."""

import importlib
import sys

import pytest

from ryu_flowsampler.runtime.mode import choose_mode

HEAD = "from ryu.base.app_manager import RyuApp\n"


def apps_in(name):
    module = importlib.import_module(name)
    base = importlib.import_module("ryu.base.app_manager").RyuApp
    found = [each for each in vars(module).values() if isinstance(each, type)]
    apps = [each for each in found if issubclass(each, base) and each.__module__ == name]
    assert apps
    return [*apps, *(context for app in apps for context in app._CONTEXTS.values())]


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("ryu.app.simple_switch_13", "observe"),
        ("ryu.app.simple_switch_stp_13", "observe"),
        ("ryu.app.simple_monitor_13", "observe"),
        ("ryu.app.rest_router", "observe"),
        ("ryu.topology.switches", "forward"),
        ("ryu.app.ofctl_rest", "forward"),
        ("ryu.app.ofctl.service", "forward"),
        ("ryu.app.rest_topology", "forward"),
        ("ryu.app.gui_topology.gui_topology", "forward"),
        ("examples.announcing_router", "observe"),
        ("examples.top_talker", "forward"),
    ],
)
def test_ryus_own_apps_and_the_examples(name, mode):
    chosen, why = choose_mode("auto", apps_in(name), "ryu")
    assert chosen == mode
    assert (name in why) == (mode == "observe")


@pytest.mark.parametrize(
    ("source", "mode"),
    [
        ("import my_rules\nclass App(RyuApp):\n def go(self, dp): my_rules.add(dp)", "observe"),
        ("from my_rules import Table\nclass App(RyuApp):\n def go(self): Table()", "observe"),
        (
            "class App(RyuApp):\n def go(self, dp):\n  from my_rules import add\n  add(dp)",
            "observe",
        ),
        (
            "def timed(f):\n def inner(*a): return f(*a)\n return inner\n"
            "class App(RyuApp):\n @timed\n def go(self, p): [p.OFPPacketOut() for _ in 'a']",
            "observe",
        ),
        ("import my_rules\nclass App(RyuApp):\n def go(self): my_rules.describe()", "forward"),
        ("class App(RyuApp):\n def go(self, p): p.OFPPortStatsRequest()", "forward"),
        (
            "class App(RyuApp):\n def announce(self): pass\n def go(self): self.announce()",
            "forward",
        ),
        ("class App(RyuApp):\n def go(self, speaker): speaker.announce()", "forward"),
        (
            "class App(RyuApp):\n def send_flow_mod(s): pass\n def go(s): s.send_flow_mod()",
            "forward",
        ),
        ("class App(RyuApp):\n def send_flow_mod(s, dp): dp.send_flow_mod()", "observe"),
        (
            "from ryu_flowsampler.api import announce as a\nclass App(RyuApp):\n def go(s): a()",
            "observe",
        ),
    ],
)
def test_a_users_app_is_judged_with_its_helpers(source, mode, tmp_path, monkeypatch):
    (tmp_path / "my_app.py").write_text(HEAD + source)
    (tmp_path / "my_rules.py").write_text(
        "def add(dp): dp.ofproto_parser.OFPFlowMod(dp)\ndef describe(): return 'rules'\n"
        "class Table:\n @staticmethod\n def put(dp): add(dp)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    try:
        importlib.import_module("my_rules")
        assert choose_mode("auto", apps_in("my_app"), "ryu")[0] == mode
    finally:
        del sys.modules["my_app"], sys.modules["my_rules"]


def test_the_setting_has_the_last_word():
    assert choose_mode("observe", [], "ryu")[0] == "observe"
    assert choose_mode("forward", apps_in("ryu.app.simple_switch_13"), "ryu")[0] == "forward"
