"""Files that users wrote for release 1ad722c mean what they meant then."""

import json
from dataclasses import asdict
from pathlib import Path

from ryu_flowsampler.config import settings
from ryu_flowsampler.config.devices import DeviceFile

KEPT = Path(__file__).with_name("1ad722c")


def test_the_config_file_with_every_setting():
    found = json.loads(json.dumps(asdict(settings.load([KEPT / "flowsampler.conf"], {}))))
    assert found.pop("devices") == str(KEPT / "devices.csv")
    assert json.loads((KEPT / "settings.json").read_text()).items() <= found.items()


def test_the_devices_file():
    devices = DeviceFile(KEPT / "devices.csv").devices
    assert {n: (d.name, d.capacity, d.budget, d.accuracy) for n, d in devices.items()} == {
        1: ("Gateway", 10, None, None),
        0x2A: ("Pump room", 1, 0.5, 0.8),
        0x10B: ("Türsensor", 1, 0, None),
    }
