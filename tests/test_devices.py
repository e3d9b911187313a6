import logging
import os

import pytest

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.config import watched
from ryu_flowsampler.config.devices import Device, DeviceFile

CLEAN = "dpid,name,capacity,budget,accuracy\n1,Gateway Süd,4,,1\n0x2a,Café,0.5,2.5,0.25\n"
EXPECTED = {1: Device("Gateway Süd", 4, None, 1), 42: Device("Café", 0.5, 2.5, 0.25)}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "devices.csv"


def load(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return DeviceFile(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace(";", "\t"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace(",", " , ").rstrip(),
        CLEAN.replace("\n", "\n,,,,\n\n"),
        CLEAN.replace("dpid,name,capacity,budget", "DPID,Name,CAPACITY,Budget (entries/s)"),
        CLEAN.replace("0.25", "25%").replace("0.5", '"0,5"').replace("0x2a", "0X2A"),
        CLEAN.replace("\n", ",room\n"),
        "Devices, by dpid, at the plant\n\n# kept by facilities\n" + EUROPEAN,
        "name,accuracy,dpid,budget,capacity\nGateway Süd,1,1,,4\nCafé,.25,42,25e-1,0.5\n",
    ],
)
def test_a_spreadsheets_many_forms_give_one_result(path, text, encoding):
    assert load(path, text, encoding).devices == EXPECTED


@pytest.mark.parametrize("name", ["CAFÉ’s", "„Fuß“"])
def test_windows_1252_that_happens_to_look_like_utf8_is_not_taken_for_it(path, name):
    assert load(path, f"dpid,name\n1,{name}\n2,Süd\n", "cp1252").devices[1].name == name


def test_a_row_added_in_another_encoding_spoils_no_other(path, caplog):
    first, second = CLEAN.split("0x2a")
    path.write_bytes(first.encode() + b"0x2a" + second.encode("cp1252"))
    assert DeviceFile(path).devices == EXPECTED
    assert not caplog.records


@pytest.mark.parametrize(("name", "encoding"), [("Насос", "cp1251"), ("水泵房", "gbk")])
def test_another_code_page_keeps_its_numbers_and_is_warned_of_once(path, caplog, name, encoding):
    file = load(path, f"dpid,name,budget\n1,{name},2\n", encoding)
    file.refresh()
    assert file.devices[1].budget == 2
    (warning,) = caplog.messages
    assert "line 2: save it as UTF-8" in warning


@pytest.mark.parametrize(
    ("text", "dpid"),
    [
        ("16", 16),
        ("16.0", 16),
        ("0x10", 16),
        ("0000000000000010", 16),
        ("'0000000000000010", 16),
        ("00:00:00:00:00:00:00:10", 16),
        ("00:00:00:00:01:0A", 266),
        ("FFFFFFFFFFFFFFFF", 2**64 - 1),
        ("18446744073709551615", 2**64 - 1),
    ],
)
def test_a_dpid_may_be_spelt_in_several_ways(path, text, dpid):
    assert load(path, f"dpid\n{text}\n").devices == {dpid: Device()}


@pytest.mark.parametrize(
    ("text", "budget"),
    [
        ("dpid,budget\n1,1.250\n", 1.25),
        ("dpid;budget\n1;1,250\n", 1.25),
        ("dpid;budget\n1;1.250,5\n", 1250.5),
        ("dpid;budget\n1;1\u00a0250\n", 1250),
        ("dpid;budget\n1;1.250\n2;0,5\n", 1250),
        ("dpid;budget\n1;1.250\n2;0.5\n", 1.25),
        ('dpid,budget\n1,"1,250"\n2,0.5\n', 1250),
    ],
)
def test_the_file_shows_whether_a_mark_is_decimal(path, text, budget):
    assert load(path, text).devices[1].budget == budget


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("s7,a,1,1,1", "dpid must be"),
        (",a,1,1,1", "dpid must be"),
        ("1.2E+15,a,1,1,1", "dpid must be"),
        ("18446744073709551616", "dpid must be"),
        ("7,a,0,1,1", "capacity must be"),
        ("7,a,nan,1,1", "capacity must be"),
        ("7,a,1,-1,1", "budget must be"),
        ("7,a,1,#DIV/0!,1", "budget must be"),
        ("7,a,1,1,1.5", "accuracy must be"),
        ("7,a,0,5,1,1", "more cells than the header"),
        ("42,other", "is in row 3 too"),
        ("7," + "x" * 201, "up to 200 characters"),
    ],
)
def test_a_bad_row_is_named(path, row, cause):
    with pytest.raises(InputError, match=f"devices.csv: row 5: .*{cause}"):
        load(path, f"{CLEAN}\n{row}\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "header with a dpid column"),
        ("1,gateway,4\n", "header with a dpid column"),
        ("dpid,budget,Budget\n", "two columns are named budget"),
        ("dpid;budget\n1;1.250\n", "row 2: '1.250' could be 1.25 or 1250"),
        ("dpid\n" + "1\n" * 2_000_000, "larger than the limit"),
    ],
    ids=range(5),
)
def test_a_bad_file_is_refused_with_the_cause(path, text, cause):
    with pytest.raises(InputError, match=cause):
        load(path, text)


def test_a_misspelt_column_is_warned_of(path, caplog):
    load(path, "dpid,budjet\n1,0\n")
    assert "'budjet' is ignored" in caplog.text


def test_rows_that_match_no_switch_are_described(path):
    assert load(path, CLEAN).unmatched([1, 2]) == ["row 3 (dpid 000000000000002a)"]


@pytest.mark.parametrize("timestamp_step", [2, 0])
def test_a_change_takes_effect_once(path, monkeypatch, timestamp_step):
    monkeypatch.setattr(watched, "_TIMESTAMP_STEP", timestamp_step)
    file = load(path, CLEAN)
    assert not file.refresh()
    path.with_suffix(".new").write_text(CLEAN.replace("2.5", "7.5"), encoding="utf-8")
    os.replace(path.with_suffix(".new"), path)
    assert [file.refresh(), file.refresh()] == [True, False]
    assert file.devices[42].budget == 7.5


@pytest.mark.parametrize("spoil", [os.unlink, lambda path: path.write_text("dpid\nnonsense\n")])
def test_the_last_good_file_stays_in_force(path, caplog, spoil):
    file = load(path, CLEAN)
    spoil(path)
    assert not (file.refresh() or file.refresh() or file.ok)
    assert file.devices == EXPECTED
    assert [record.levelno for record in caplog.records] == [logging.WARNING]
    path.write_text(CLEAN, encoding="utf-8")
    assert not file.refresh() and file.ok


def test_a_file_caught_half_written_never_takes_effect(path):
    file, data = load(path, CLEAN), CLEAN.encode()
    for size in range(len(data)):
        path.write_bytes(data[:size])
        assert not file.refresh()
        path.write_bytes(data)
        assert not file.refresh()
        assert file.devices == EXPECTED and file.ok


def test_a_row_that_stays_deleted_goes(path):
    file = load(path, CLEAN)
    path.write_text("dpid,budget\n1,3\n")
    assert [file.refresh(), file.refresh()] == [False, True]
    assert file.devices == {1: Device(budget=3)}
