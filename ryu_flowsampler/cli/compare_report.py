"""The table, the CSV file and the plot of `flowsampler compare`."""

from __future__ import annotations

from pathlib import Path

from matplotlib.figure import Figure
from rich.table import Table
from rich.text import Text

from ryu_flowsampler.base.text import printable
from ryu_flowsampler.cli.compare_trial import Result
from ryu_flowsampler.export.formats import as_csv

# Each figure's field, title and format.
_SHOWN = (
    ("error", "Error while running", "{:.2%}"),
    ("final_error", "Final error", "{:.2%}"),
    ("busiest_entries_per_second", "Busiest switch, entries/s", "{:.1f}"),
    ("entries_per_second", "All switches, entries/s", "{:.1f}"),
    ("control_bytes_per_second", "Control bytes/s", "{:,.0f}"),
    ("wake_ups_per_second", "Wake-ups/s", "{:.1f}"),
)
_PLOTTED = (_SHOWN[0], _SHOWN[2], _SHOWN[4], _SHOWN[5])


def table(results: list[Result]) -> Table:
    made = Table(box=None, pad_edge=False)
    made.add_column("Policy")
    for _, title, _ in _SHOWN:
        made.add_column(title, justify="right")
    for result in results:
        cells = (form.format(getattr(result, field)) for field, _, form in _SHOWN)
        made.add_row(Text(printable(result.policy)), *cells)
    return made


def write_csv(results: list[Result], path: Path) -> None:
    rows = (
        {name: round(v, 6) if isinstance(v, float) else v for name, v in each._asdict().items()}
        for each in results
    )
    path.write_bytes("".join(as_csv(rows, Result._fields)).encode())


def plot(results: list[Result], title: str, path: Path) -> None:
    figure = Figure(figsize=(12, 1.4 + 0.45 * len(results)), dpi=130, constrained_layout=True)
    # A dollar sign in a name would start a formula.
    figure.suptitle(title.replace("$", r"\$"))
    places = range(len(results))
    for axes, (field, about, form) in zip(figure.subplots(1, len(_PLOTTED), sharey=True), _PLOTTED):
        values = [getattr(each, field) for each in results]
        bars = axes.barh(places, values, color="#0072B2")
        axes.bar_label(bars, list(map(form.format, values)), padding=3)
        axes.set(title=about, xticks=[], xlim=(0, 1.3 * max(values) or 1))
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.axes[0].set_yticks(places, [each.policy for each in results])
    figure.axes[0].invert_yaxis()
    figure.savefig(path)
