"""A network simulation's results as JSON-ready figures, as tables and as a plot."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import printable
from ryu_flowsampler.energy import model as energy
from ryu_flowsampler.simulation.network import Outcome
from ryu_flowsampler.simulation.network_limits import Limits
from ryu_flowsampler.simulation.scenario import Scenario

Result = dict[str, Any]

_BUSIEST_SHOWN = 10


def summarise(
    policy: str,
    scenario: Scenario,
    outcome: Outcome,
    limits: Limits,
    battery_limit: float | None,
) -> Result:
    network = scenario.network
    days = energy.days(scenario.joules, outcome.milliwatts)
    first_flat = int(days.argmin())
    goes_flat = math.isfinite(days[first_flat])
    unmonitored = energy.days(scenario.joules, scenario.unmonitored).min()

    def by_switch(values: np.ndarray) -> dict[str, float]:
        return dict(zip(network.labels, values.tolist()))

    return {
        "policy": policy,
        "network": network.title,
        "flows": len(network.flows),
        "epochs": scenario.epochs,
        "seed": scenario.seed,
        "limit": limits.load,
        "limit_exact": limits.exact,
        "busiest": float((outcome.entries / scenario.capacities()).max()),
        "burst": int(outcome.burst.max()),
        "accuracy": None if math.isnan(outcome.accuracy) else outcome.accuracy,
        "best_accuracy": limits.accuracy,
        "cost": outcome.cost,
        "deferred": outcome.deferred,
        "unreadable": outcome.unreadable,
        "max_age": scenario.max_age or scenario.epoch_seconds,
        "total_reads": round(float(outcome.entries.sum()) * scenario.epochs),
        "lag_seconds": None if math.isnan(outcome.lag) else outcome.lag,
        "battery_days": float(days[first_flat]) if goes_flat else None,
        "first_flat": network.labels[first_flat] if goes_flat else None,
        "battery_days_unmonitored": _finite(unmonitored),
        "battery_days_limit": _finite(battery_limit),
        "energy": asdict(scenario.costs),
        "milliwatts": by_switch(outcome.milliwatts),
        "days_left": dict(zip(network.labels, map(_finite, days))),
        "relayed_bytes": by_switch(outcome.relayed_bytes),
        "reads": by_switch(outcome.entries),
        "requests": by_switch(outcome.requests),
        "wakes": by_switch(outcome.wakes),
        "other_bytes": by_switch(outcome.other_bytes),
        "other_wakes": by_switch(outcome.other_wakes),
        "bursts": by_switch(outcome.burst),
        "capacities": by_switch(scenario.capacities()),
        "names": {network.labels[s]: d.name for s, d in network.devices.items() if d.name},
    }


def _finite(days: float | None) -> float | None:
    return float(days) if days is not None and math.isfinite(days) else None


def describe(results: list[Result]) -> Iterator[RenderableType]:
    first = results[0]
    heading = (
        f"{first['network']}: {len(first['reads']):,} switches, {first['flows']:,} flows, "
        f"{first['epochs']:,} epochs\nLeast possible load on the busiest switch: "
        f"{'' if first['limit_exact'] else 'at least '}{first['limit']:.4g} entries an epoch"
    )
    if first["best_accuracy"] is not None:
        heading += f"\nBest accuracy within the slack above that: {first['best_accuracy']:.3f}"
    if first["battery_days_unmonitored"] is not None:
        heading += "\nDays until the first battery is flat, by the model: "
        heading += f"{_figure(first['battery_days_unmonitored'])} with no monitor"
        if first["battery_days_limit"] is not None:
            heading += f", and at most {_figure(first['battery_days_limit'])} with one"
    yield Text("\n".join(map(printable, heading.split("\n"))) + "\n")
    yield _policies(results)
    if len(results) == 1:
        yield Text()
        yield _switches(first)
    yield Text(
        "\nbusiest  the highest mean load: entries an epoch, over capacity\n"
        "burst    the most entries that a switch answered in one epoch\n"
        "awake    the switches asked in a mean epoch, or the epochs in which one was\n"
        "battery  days until the first is flat, under the energy model in --help"
    )
    if first["lag_seconds"] is not None:
        yield Text("lag      the mean seconds from a byte's arrival to the reading that shows it")
    unreadable = max(result["unreadable"] for result in results)
    if unreadable:
        yield Text(f"Flows with no switch that may be read: {unreadable:.6g}")


def plot(results: list[Result], path: str) -> None:
    """Draw the policies side by side. The file's ending gives its format."""
    from matplotlib.figure import Figure

    panels = {
        "Busiest switch\n(entries an epoch, over capacity)": [r["busiest"] for r in results],
        "Mean accuracy": [r["accuracy"] or 0 for r in results],
        "Switches awake\nin a mean epoch": [sum(r["wakes"].values()) for r in results],
        "Days until the first\nbattery is flat": [r["battery_days"] or 0 for r in results],
    }
    figure = Figure(figsize=(12, 1.7 + 0.3 * len(results)), dpi=110, constrained_layout=True)
    all_axes = figure.subplots(1, len(panels), sharey=True)
    for axes, (title, values) in zip(all_axes, panels.items()):
        bars = axes.barh(range(len(results)), values, color="#0072B2", height=0.6)
        axes.bar_label(bars, [_figure(value or None) for value in values], padding=4, fontsize=9)
        axes.set_title(title, fontsize=10)
        axes.set_xlim(0, 1.2 * max(values) or 1)
        axes.spines[["top", "right"]].set_visible(False)
    first = results[0]
    all_axes[0].axvline(first["limit"], color="#D55E00", linestyle="--", linewidth=1)
    all_axes[0].set_xlabel(f"dashed: the limit, {_figure(first['limit'])}", color="#D55E00")
    all_axes[0].set_yticks(range(len(results)), [result["policy"] for result in results])
    all_axes[0].invert_yaxis()
    # A dollar sign would start mathematics.
    title = printable(first["network"]).replace("$", r"\$")
    figure.suptitle(f"{title}: {len(first['reads']):,} switches, {first['flows']:,} flows")
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _policies(results: list[Result]) -> Table:
    columns = ["busiest", "/ limit", "accuracy", "burst", "awake", "battery"]
    defers = any(result["deferred"] for result in results)
    traced = results[0]["lag_seconds"] is not None
    table = _table("policy", *columns, *["deferred"] * defers, *["reads", "lag"] * traced)
    for result in results:
        figures = [
            result["busiest"],
            result["busiest"] / result["limit"] if result["limit"] else None,
            result["accuracy"],
            result["burst"],
            sum(result["wakes"].values()),
            result["battery_days"],
            *[result["deferred"]] * defers,
            *[result["total_reads"], result["lag_seconds"]] * traced,
        ]
        table.add_row(Text(printable(result["policy"])), *map(_figure, figures))
    return table


def _switches(result: Result) -> Table:
    reads, capacities = result["reads"], result["capacities"]
    shown = sorted(reads, key=lambda label: -reads[label] / capacities[label])[:_BUSIEST_SHOWN]
    table = _table("busiest switches", "capacity", "entries", "requests", "burst", "awake")
    for label in shown:
        name = f"{label} ({result['names'][label]})" if label in result["names"] else label
        figures = (result[key][label] for key in ("reads", "requests", "bursts"))
        awake = f"{result['wakes'][label]:.0%}"
        table.add_row(
            Text(printable(name)), f"{capacities[label]:g}", *map(_figure, figures), awake
        )
    return table


def _table(first: str, *others: str) -> Table:
    table = Table(first, box=None, pad_edge=False)
    for title in others:
        table.add_column(title, justify="right")
    return table


def _figure(value: float | None) -> str:
    if value is None:
        return "-"
    if isinstance(value, int) or value >= 100:
        return f"{value:,.0f}"
    return f"{value:#.3g}"
