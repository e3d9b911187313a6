"""Real controllers that are set up as a pair, rightly and wrongly, say what is amiss."""

import pytest

from mininet_topos.waiting import wait_for
from tests.support.scripted import Controller, reserved_port


def wait_for_problem(controller, words):
    controller.wait_until_listening()
    wait_for(lambda: words in (controller.get("status")["peer"]["problem"] or ""), words)
    wait_for(lambda: words in controller.log, "a line in the log")
    assert "Traceback" not in controller.log


def test_a_peer_with_another_token_or_with_no_peer_or_at_another_port(tmp_path):
    with Controller(tmp_path, http_token="one") as other:
        other.wait_until_listening()
        assert other.get("status")["role"] is None
        for port, token, words in (
            (other.http_port, "two", "give both the same http_token"),
            (other.http_port, "one", "it has no peer set"),
            (other.port, "one", "it does not"),
        ):
            with Controller(tmp_path, peer=f"127.0.0.1:{port}", http_token=token) as controller:
                wait_for_problem(controller, words)
                assert controller.get("status")["role"] == "standby"


def test_a_peer_that_is_the_controller_itself(tmp_path):
    with reserved_port() as port:
        address = f"127.0.0.1:{port}"
        with Controller(tmp_path, http=address, peer=address) as controller:
            controller.url = f"http://{address}"
            wait_for_problem(controller, "this controller's own")


@pytest.mark.parametrize(
    ("settings", "words"),
    [({"peer": "other"}, "HOST:PORT"), ({"peer": "127.0.0.1:1", "mode": "observe"}, "unset peer")],
)
def test_a_bad_peer_stops_start_up(tmp_path, settings, words):
    with Controller(tmp_path, **settings) as controller:
        assert controller.process.wait(30) == 2
        assert words in controller.log
