"""`flowsampler reproduce`: the paper's results figures, as plots and CSV."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn, TimeElapsedColumn
from rich.table import Table

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import printable
from ryu_flowsampler.simulation.claims import Claim, claims
from ryu_flowsampler.simulation.figures import FIGURES, FULL, QUICK, Effort, Figure
from ryu_flowsampler.simulation.plots import draw


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="the folder to write to, made if missing"
    )
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="(default: 0)")
    parser.add_argument(
        "--quick", action="store_true", help="rough figures from much shorter simulations"
    )


def run(args: argparse.Namespace) -> int:
    if args.seed < 0:
        raise InputError(f"--seed must be 0 or more, not {args.seed}")
    out = Path(args.out)
    try:
        out.mkdir(parents=True, exist_ok=True)
        found = claims(_write_figures(out, QUICK if args.quick else FULL, args.seed))
        _write_csv(out / "claims.csv", Claim._fields, found)
    except OSError as error:
        raise InputError(
            f"cannot write {error.filename or out}: {error.strerror}; --out needs a writable folder"
        ) from None
    table = Table("Fig.", "Quantity", "The paper", "Here", box=None, pad_edge=False)
    for claim in found:
        table.add_row(*map(str, claim))
    Console(markup=False).print(table)
    print(
        f"\nWrote {len(FIGURES)} figures as PNG and CSV, and claims.csv, to {printable(args.out)}"
    )
    return 0


def _write_figures(out: Path, effort: Effort, seed: int) -> dict[int, Figure]:
    figures: dict[int, Figure] = {}
    console = Console(stderr=True, highlight=False)
    columns = (SpinnerColumn(), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    # The bar needs a terminal. The lines above it show progress in a log as well.
    with Progress(*columns, console=console, transient=True) as progress:
        for number, (subject, compute) in progress.track(FIGURES.items()):
            name = f"fig{number:02}-{subject}"
            console.print(f"{len(figures) + 1}/{len(FIGURES)} {name}")
            figure = figures[number] = compute(effort, seed)
            draw(figure).savefig(out / f"{name}.png")
            _write_csv(
                out / f"{name}.csv",
                ("panel", "series", "method", figure.x_label, figure.y_label, "error"),
                (
                    (at.panel, at.series, at.method, *map(_number, (at.x, at.y, at.error)))
                    for at in figure.points
                ),
            )
    return figures


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.6g}"


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
