"""A secret that is named is in force, and the API answers only to its own names."""

import pytest

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.config import settings
from ryu_flowsampler.config.devices import DeviceFile
from ryu_flowsampler.export.access import Access


def load(tmp_path, text, **environ):
    (tmp_path / "a.conf").write_text(text)
    return settings.load([tmp_path / "a.conf"], environ)


@pytest.mark.parametrize("name", ["http_token", "domain_key", "HTTP-Token"])
@pytest.mark.parametrize(
    ("written", "secret"),
    [("#s3cret", "#s3cret"), (";x ; why", ";x"), ("a#b # why", "a#b"), ('"#a"', "#a")],
)
def test_a_secret_may_begin_like_a_comment(tmp_path, name, written, secret):
    chosen = load(tmp_path, f"[flowsampler]\n{name} = {written}\nepoch = 2 # seconds\n")
    assert (getattr(chosen, name.lower().replace("-", "_")), chosen.epoch) == (secret, 2)


@pytest.mark.parametrize(
    ("text", "environ", "cause"),
    [
        ("[flowsampler]\nhttp_token = # to do\n", {}, "http_token is not valid"),
        ("[http]\nhttp_token = x\n", {}, "move it to"),
        ("[flowsampler]\nhttp_token = x\n", {"FLOWSAMPLER_HTTP_TOKEN": ""}, "would undo"),
    ],
)
def test_a_secret_that_would_not_be_in_force_stops_start_up(tmp_path, text, environ, cause):
    with pytest.raises(InputError, match=cause):
        load(tmp_path, text, **environ)


def test_kubernetes_variables_pass_and_typos_do_not():
    links = {
        "SERVICE_HOST": "10.96.0.7",
        "SERVICE_PORT": "6653",
        "SERVICE_PORT_HTTP": "19303",
        "PORT": "tcp://10.96.0.7:6653",
        "PORT_6653_TCP": "tcp://10.96.0.7:6653",
        "PORT_6653_TCP_ADDR": "10.96.0.7",
        "METRICS_SERVICE_HOST": "10.96.0.8",
    }
    environ = {settings.PREFIX + name: text for name, text in links.items()}
    assert settings.load([], environ) == settings.Settings()
    for typo in ("PORT", "HTTP_PORT", "EPOC"):
        with pytest.raises(InputError, match="unknown setting"):
            settings.load([], {settings.PREFIX + typo: "8080"})


def test_on_loopback_only_addresses_and_listed_names_are_answered():
    access = Access(settings.Settings(http_hosts=("flows.example",)), "127.0.0.1")
    for host in (None, "localhost:19303", "127.0.0.1", "[::1]:19303", "Flows.Example.:443"):
        assert access.knows(host)
    for host in ("other.example", "localhost.other.example", "127.0.0.1.other.example", ""):
        assert not access.knows(host)


@pytest.mark.parametrize(
    ("address", "token", "warns"), [("0.0.0.0", None, 1), ("0.0.0.0", "x", 0), ("::1", None, 0)]
)
def test_listening_beyond_loopback_with_no_token_is_warned_of(caplog, address, token, warns):
    access = Access(settings.Settings(http_token=token), address)
    assert caplog.text.count("set http_token") == warns
    assert access.knows("any.example") == (address == "0.0.0.0")


@pytest.mark.parametrize(
    ("title", "budget"),
    [
        ("Max budget", 5),
        ("budget_per_s", 5),
        ("Read-Budget", 5),
        ("budget_per_hour", None),
        ("quota", None),
    ],
)
def test_a_column_of_the_devices_file_is_taken_or_named(tmp_path, caplog, title, budget):
    (tmp_path / "devices.csv").write_text(f"Switch DPID,{title}\n1,5\n")
    assert DeviceFile(tmp_path / "devices.csv").devices[1].budget == budget
    assert (f"{title!r} is ignored" in caplog.text) == (budget is None)
