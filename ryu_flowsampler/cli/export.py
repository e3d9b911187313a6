"""`flowsampler export`: a history file as CSV, NumPy matrices or SNDlib demands."""

from __future__ import annotations

import argparse
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.config import settings
from ryu_flowsampler.config.hosts import HostFile
from ryu_flowsampler.export.formats import as_csv
from ryu_flowsampler.history import matrices, reader
from ryu_flowsampler.history.file import reading
from ryu_flowsampler.history.span import Span, iso_time, parse_span
from ryu_flowsampler.history.tables import COLUMNS, Tables

_FORMATS = {"csv": "csv", "numpy": "numpy", "npz": "numpy", "sndlib": "sndlib"}


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", nargs="?", metavar="FILE", help="the history (default: the history setting)")
    add("--history", metavar="FILE", help="the same as FILE")
    add("--format", choices=_FORMATS, type=str.lower, help="default: numpy for .npz, else csv")
    add("--out", "--output", "-o", metavar="PATH", help="default: standard output")
    by = ("host", "switch", "group")
    add("--by", choices=by, type=str.lower, help="default: host, or for sndlib switch")
    add("--table", choices=COLUMNS, default="traffic", type=str.lower, help="for csv")
    times = "Unix seconds, 2026-01-31T12:00Z, or a length of time ago such as 2h"
    add("--from", dest="start", default="", metavar="TIME", help=times)
    add("--to", dest="end", default="", metavar="TIME", help="default: all of the file")
    about = "such as 60, 5m or 1h (default: as stored). For sndlib, one file a step in --out"
    add("--step", default="", metavar="LENGTH", help=about)
    add("--hosts", metavar="FILE", help="names and groups, in place of those in the history")
    add("--config-file", action="append", default=[], metavar="FILE", help="for its history")


def run(args: argparse.Namespace) -> int:
    given = args.file or args.history or settings.load(args.config_file, os.environ).history
    if not given:
        raise InputError("name the history file: flowsampler export FILE")
    path, out = Path(given), Path(args.out) if args.out not in (None, "-") else None
    form = _FORMATS[args.format or ("npz" if out and out.suffix.lower() == ".npz" else "csv")]
    if form != "csv" and args.table != "traffic":
        raise InputError(f"--table {args.table} can be exported only as csv")
    if out is None and (form == "numpy" or (form == "sndlib" and args.step)):
        raise InputError("give --out: a file for numpy, or a folder for sndlib with --step")
    if out and out.exists() and path.exists() and out.samefile(path):
        raise InputError(f"--out is the history itself: {out}")
    span = parse_span(args.start, args.end, args.step, time.time())
    by = args.by or ("switch" if form == "sndlib" else "host")
    rows = HostFile(args.hosts).entries if args.hosts else None
    with reading(path) as file:
        names = reader.read_names(file)
        names.set_rows(names.rows if rows is None else rows)
        tables = Tables(file, span, by, names)
        if not tables.points and args.table != "events":
            held = reader.points(file, Span())
            ends = [iso_time(held[0].time), iso_time(held[-1].time)] if held else []
            about = f"in that time: they run from {' to '.join(ends)}" if held else "yet"
            raise InputError(f"{path} has no steps {about}")
        if form == "csv":
            _write(out, as_csv(tables.rows(args.table), COLUMNS[args.table]))
        elif form == "numpy":
            arrays = matrices.as_arrays(tables)
            with _output(out) as output:
                np.savez_compressed(output, **arrays)
        else:
            _write_sndlib(tables, out, with_links=by == "switch", each_step=bool(args.step))
    return 0


def _write_sndlib(tables: Tables, out: Path | None, with_links: bool, each_step: bool) -> None:
    sndlib = matrices.Sndlib(tables, with_links)
    if out is None or not each_step:
        _write(out, sndlib.lines(tables.whole()))
        return
    for point in tables.points:
        _write(out / matrices.file_name(point), sndlib.lines(point))


def _write(out: Path | None, pieces: Iterable[str]) -> None:
    with _output(out) as output:
        output.writelines(piece.encode() for piece in pieces)


@contextmanager
def _output(out: Path | None) -> Iterator[BinaryIO]:
    """An export that fails leaves an earlier file of that name as it was."""
    if out is None:
        try:
            yield sys.stdout.buffer
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise SystemExit(141) from None
        return
    # A device or a pipe cannot be replaced.
    direct = out.exists() and not out.is_file()
    part = out if direct else out.resolve().with_name(f".{out.name}.{os.getpid()}")
    try:
        part.parent.mkdir(parents=True, exist_ok=True)
        with part.open("wb") as output:
            yield output
        if not direct:
            part.replace(out.resolve())
    except OSError as error:
        raise InputError(f"cannot write {out}: {error.strerror}") from None
    finally:
        if not direct and part.is_file():
            part.unlink()
