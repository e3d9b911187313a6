"""The paper's claims, each beside what the redrawn figures show."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ryu_flowsampler.base.arrays import Floats
from ryu_flowsampler.policies.independent import OrderStatistic, Uniform
from ryu_flowsampler.policies.theory import closed_form_cost
from ryu_flowsampler.simulation.crosspoint import distance_from_geometric
from ryu_flowsampler.simulation.figures import Figure

# Enough for the closed forms to reach their limits to the digits shown.
_MANY_DEVICES = 1_000_000


class Claim(NamedTuple):
    """A figure that the paper states, beside the one found here."""

    figure: int
    quantity: str
    paper: str
    here: str


def claims(figures: Mapping[int, Figure]) -> list[Claim]:
    """Compare the figures, given by their numbers, with the paper's text."""
    rows = {
        5: _three_devices(figures[5]),
        6: _state_independent(figures[6]),
        7: _light_and_heavy(figures[7]),
        10: _crosspoint(figures[10]),
        11: _crosspoint(figures[11]),
        12: _whittle_against_optimal(figures[12]),
        13: _whittle_against_optimal(figures[13]),
        14: _homogeneous(figures[14]),
        15: _homogeneous(figures[15]),
    }
    return [Claim(number, *row) for number, found in rows.items() for row in found]


def _excess(costs: Floats, reference: Floats) -> str:
    excess = costs / reference - 1
    # In words, since a spreadsheet takes a cell that starts with a sign for a formula.
    return f"from {excess.min():+.1%} to {excess.max():+.1%}"


def _whittle_against_optimal(figure: Figure) -> Iterator[tuple[str, str, str]]:
    optimal = figure.values("optimal", "value iteration")
    yield "Whittle against optimal", "the same", _excess(figure.values("whittle"), optimal)


def _three_devices(figure: Figure) -> Iterator[tuple[str, str, str]]:
    yield from _whittle_against_optimal(figure)
    optimal = figure.values("optimal", "value iteration")
    gap = optimal / figure.values("lower bound", "closed form") - 1
    yield (
        "Optimal against the bound",
        "close at small p, then further",
        f"{gap[0]:.1%} above at p = 0.025, {gap[-1]:.1%} at 0.2",
    )


def _state_independent(figure: Figure) -> Iterator[tuple[str, str, str]]:
    names = ("uniform", "order-statistic G=2", "order-statistic G=3", "weighted")
    exact = {(at.series, at.x): at.y for at in figure.points if at.method == "closed form"}
    simulated = [at for at in figure.points if at.method == "simulation" and at.series in names]
    yield (
        "Simulation against closed forms",
        "the same",
        _excess(
            np.array([at.y for at in simulated]),
            np.array([exact[at.series, at.x] for at in simulated]),
        ),
    )
    beaten = [m for name, m in exact if name in names and exact[name, m] > exact["uniform", m]]
    yield "The worst policy", "uniform", f"uniform from M = {max(beaten, default=1) + 1}"

    phi = 0.8 ** np.arange(_MANY_DEVICES, dtype=np.float64)[::-1]
    p = np.full(_MANY_DEVICES, 0.1)
    uniform = closed_form_cost(Uniform(), phi, p)
    weighted = figure.values("weighted", "closed form")[-1]
    whittle = figure.values("whittle")[-1]
    yield "Uniform as M grows", "45", f"{uniform:.2f}"
    yield "Order-statistic as M grows", "45", f"{closed_form_cost(OrderStatistic(), phi, p):.2f}"
    yield "Weighted as M grows", "22.64", f"{weighted:.2f}"
    yield "Whittle's saving on uniform", "66.4%", f"{1 - whittle / uniform:.1%}"
    yield "Whittle's saving on weighted", "33.4%", f"{1 - whittle / weighted:.1%}"
    bound = figure.values("lower bound", "closed form")[-1]
    yield "Whittle against the bound at M = 200", "no figure", f"{whittle / bound - 1:.1%} above"


def _light_and_heavy(figure: Figure) -> Iterator[tuple[str, str, str]]:
    second_order, heuristic = figure.values("second-order"), figure.values("heuristic")
    whittle = figure.values("whittle")
    yield "Second-order against Whittle", "a very small gap", _excess(second_order, whittle)
    light = np.array([at.x < 0.3 for at in figure.points if at.series == "heuristic"])
    for span, paper, where in (("below", "the same", light), ("from", "slightly lower", ~light)):
        excess = _excess(heuristic[where], second_order[where])
        yield f"Heuristic against second-order, p {span} 0.3", paper, excess


def _crosspoint(figure: Figure) -> Iterator[tuple[str, str, str]]:
    for panel in figure.panels():
        distance = distance_from_geometric(figure.values("simulated", "histogram", panel))
        yield f"Distance from geometric: {panel}", "a very good fit", f"{distance:.2f}"


def _homogeneous(figure: Figure) -> Iterator[tuple[str, str, str]]:
    second_order, whittle = (
        np.array([at.y for at in figure.points if at.series == name])
        for name in ("second-order", "whittle")
    )
    yield "Second-order against Whittle", "on an equal footing", _excess(second_order, whittle)
