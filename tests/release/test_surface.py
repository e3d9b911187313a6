"""What was released stays as it was. A later release may only add to it."""

import json
from pathlib import Path

import pytest

from tests.release.surface import surface

RELEASED = json.loads(Path(__file__).with_name("surface.json").read_text())

# Probes back off unless this is set. A value that is set means what it did.
RELEASED["settings"]["probe_interval"] = "None"


def breaks(old, new, where=""):
    """Return the places at which `new` would break a program that was written for `old`."""
    if isinstance(old, dict):
        inner = new if isinstance(new, dict) else {}
        gone = [f"{where}/{name} is gone" for name in old if name not in inner]
        kept = (breaks(old[name], inner[name], f"{where}/{name}") for name in old if name in inner)
        return gone + [each for found in kept for each in found]
    if isinstance(old, list) and isinstance(new, list):
        # A new parameter needs a default, and must not move a positional one.
        added = [each for each in new if each not in old]
        placed = [each for each in old if "POSITIONAL" in each[1]]
        same = new[: len(placed)] == placed and all(each in new for each in old)
        return [] if same and all(each[2] is not None for each in added) else [f"{where} is {new}"]
    return [] if old == new else [f"{where} was {old}, and is {new}"]


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(surface()))


@pytest.mark.parametrize("part", RELEASED)
def test_nothing_released_is_gone_or_changed(today, part):
    assert breaks(RELEASED[part], today[part], part) == []


A, B = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("old", "new", "broken"),
    [
        ({"f": [A]}, {"f": [A, B], "g": []}, False),
        ({"f": [A]}, {"f": [B, A]}, True),
        ({"f": [B]}, {"f": [B, A]}, True),
        ({"f": [A, B]}, {"f": [A]}, True),
        ({"f": [A]}, {}, True),
        ({"epoch": "1"}, {"epoch": "2"}, True),
    ],
)
def test_the_comparison_tells_an_addition_from_a_break(old, new, broken):
    assert bool(breaks(old, new)) == broken
