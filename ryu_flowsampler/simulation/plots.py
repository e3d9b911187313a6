"""Draws a figure's points, with no display and no global matplotlib state."""

from __future__ import annotations

import math
from typing import Any

import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ryu_flowsampler.simulation.figures import Figure, Point

# A policy looks the same in every figure. Markers are hollow and differ in size, because the
# point of several figures is that two curves lie on top of each other.
_LOOKS: dict[str, dict[str, Any]] = {
    "uniform": {"color": "#D55E00", "marker": "s"},
    "order-statistic G=2": {"color": "#E69F00", "marker": "^"},
    "order-statistic G=3": {"color": "#CC79A7", "marker": "v"},
    "weighted": {"color": "#009E73", "marker": "D"},
    "whittle": {"color": "#0072B2", "marker": "o", "markersize": 9},
    "second-order": {"color": "#D55E00", "marker": "x"},
    "heuristic": {"color": "#009E73", "marker": "+", "markersize": 8},
    "optimal": {"color": "#E69F00", "marker": "x"},
    "lower bound": {"color": "#555555", "linestyle": "--"},
    "geometric, p = Pr(Z = 1)": {"color": "#D55E00", "marker": "o", "markersize": 4},
    "geometric, same mean": {"color": "#555555", "linestyle": ":"},
}


def draw(figure: Figure) -> matplotlib.figure.Figure:
    """Return the figure, ready for `savefig`."""
    panels = figure.panels() or [""]
    columns = 2 if len(panels) == 4 else len(panels)
    rows = math.ceil(len(panels) / columns)
    size = (7.5, 5.0) if len(panels) == 1 else (4.3 * columns, 3.4 * rows + 0.6)
    canvas = matplotlib.figure.Figure(figsize=size, dpi=130, constrained_layout=True)
    canvas.suptitle(figure.title)
    for place, panel in enumerate(panels, start=1):
        axes = canvas.add_subplot(rows, columns, place)
        _draw_panel(axes, [at for at in figure.points if at.panel == panel])
        axes.set(title=panel, xlabel=figure.x_label, ylabel=figure.y_label, ylim=(0, None))
        axes.set_axisbelow(True)
        axes.grid(color="#e5e5e5")
        axes.spines[["top", "right"]].set_visible(False)
        if place == 1 and figure.points:
            below: dict[str, Any] = {
                "loc": "upper center",
                "bbox_to_anchor": (0.5, -0.15),
                "ncol": 2,
            }
            axes.legend(frameon=False, fontsize=9, **(below if len(axes.lines) > 5 else {}))
    return canvas


def _draw_panel(axes: Axes, points: list[Point]) -> None:
    curves: dict[tuple[str, str], list[Point]] = {}
    for at in points:
        curves.setdefault((at.series, at.method), []).append(at)
    for (series, method), curve in curves.items():
        x, y = [at.x for at in curve], [at.y for at in curve]
        if method == "histogram":
            axes.bar(x, y, color="#9ecae1", label=series)
            last_visible = max(at.x for at in curve if at.y > max(y) / 200)
            axes.set_xlim(0.3, max(last_visible, 10) + 0.7)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        elif method == "fit":
            axes.plot(x, y, label=series, **_LOOKS[series])
        else:
            look = {"fillstyle": "none", "linewidth": 1.3, **_LOOKS[series]}
            if method == "closed form":
                look["marker"] = ""
            elif (series, "closed form") in curves:
                look["linestyle"] = ""
            axes.plot(x, y, label=f"{series} ({method})", **look)
