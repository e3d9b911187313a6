"""What the page says of a standby, of a second forwarder and of refused switches."""

from tests.support.browser import Page, chromium
from tests.support.large_api import large_api

MARKUP = "<img src=x onerror=alert(1)><b>&amp;"


def test_the_page_tells_of_other_controllers_and_refused_switches(tmp_path):
    with chromium(tmp_path) as browser, large_api() as api:
        api.rows.update(switches=api.rows["switches"][:10], links=[])
        peer = {"address": "192.0.2.11:19303", "role": "active", "problem": None}
        api.status.update(switches=10, links=0, role="standby", peer=peer)
        page = Page(browser, api.url)
        page.wait_for_text("#state", "Standby")
        assert "The live figures are at 192.0.2.11:19303" in page.text("#notices")

        refused = [{"address": f"192.0.2.{n}", "version": "1.0"} for n in range(1, 8)]
        api.status.update(
            role="active",
            standby_ready=False,
            peer={**peer, "role": None, "problem": "it does not answer"},
            other_forwarders=[MARKUP],
            refused_switches=refused,
        )
        page.wait_for_text("#state", "Live")
        for words in ("No standby is ready", MARKUP, "192.0.2.5 (OpenFlow 1.0) and more"):
            assert words in page.text("#notices")
        assert page.texts("#notices img") == []
