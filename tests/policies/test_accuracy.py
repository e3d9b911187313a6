"""The sampling preferences."""

from math import nan

import pytest

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.policies.accuracy import PREFERENCES, path_accuracy


def test_destination_gives_the_papers_example():
    assert path_accuracy("destination", 0.8, 3) == pytest.approx([0.64, 0.8, 1])


def test_ends_fall_away_towards_the_middle():
    assert path_accuracy("ends", 0.5, 5) == [1, 0.5, 0.25, 0.5, 1]
    assert path_accuracy("ends", 0.5, 4) == [1, 0.5, 0.5, 1]


@pytest.mark.parametrize(
    ("round_trips", "expected"),
    [
        ([0.004, 0.001, 0.002], [0.25, 1, 0.5]),
        ([nan, 0.001, 0.002], [0.5, 1, 0.5]),
        ([0.0, 0.0, 0.5], [1, 1, 0.01]),
        ([nan, nan, nan], [1, 1, 1]),
        (None, [1, 1, 1]),
    ],
)
def test_nearest_follows_the_round_trips(round_trips, expected):
    assert path_accuracy("nearest", 0.8, 3, round_trips=round_trips) == expected


def test_loss_uses_what_is_measured_and_sigma_for_the_rest():
    found = path_accuracy("loss", 0.5, 5, survival=[0, 0.9, nan, 1.02, 1])
    assert found == [0.01, 0.9, 0.25, 1, 1]


def test_measurements_do_not_touch_another_preference():
    found = path_accuracy("destination", 0.5, 2, round_trips=[1, 9], survival=[0.1, 0.1])
    assert found == [0.5, 1]


@pytest.mark.parametrize("preference", PREFERENCES)
def test_a_given_accuracy_overrides_the_preference(preference):
    found = path_accuracy(
        preference, 0.5, 3, round_trips=[1, 1, 1], survival=[1, 1, 1], given=[0.3, 0, nan]
    )
    assert found == [0.3, 0, 1]


def test_changing_a_result_does_not_change_the_next():
    path_accuracy("destination", 0.5, 2)[0] = 7
    assert path_accuracy("destination", 0.5, 2) == [0.5, 1]


@pytest.mark.parametrize(
    ("preference", "sigma", "message"),
    [("middle", 0.8, "destination, ends"), *(("ends", s, "sigma") for s in (0, 1.1, nan))],
)
def test_bad_values_are_refused(preference, sigma, message):
    with pytest.raises(InputError, match=message):
        path_accuracy(preference, sigma, 3)
