"""How far the estimates are from the truth, and whether their stated errors hold.

    .venv/bin/python benchmarks/scorecard.py [--seeds N] [--first-seed N] [CASE ...]

The whole monitor runs against fake switches in simulated time. The truth is what the model's hosts
received. A seed decides the rates, the moments of changes, and where the counters' steps fall.
"""

from __future__ import annotations

import argparse
import logging
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from scorecard_cases import CASES
from scorecard_trial import FIGURES, Sample, Trial
from tables import markdown

HEAD = (
    "Case", "Figure", "Samples", "Unknown", "Median", "95th", "Worst", "Past 1%", "Exact",
    "Inside", "Stated",
)  # fmt: skip


def run(case: str, seed: int) -> list[Sample]:
    trial = Trial(seed)
    CASES[case](trial)
    trial.finish()
    return trial.samples


def summary(samples: list[Sample]) -> list[str]:
    """Return the cells of one figure's row. Errors are percent of the truth, or points of loss."""
    known = [each for each in samples if each.found is not None]
    head = [str(len(samples)), f"{1 - len(known) / len(samples):.0%}"]
    if not known:
        return head + [""] * 7
    off = np.array([abs(each.found - each.truth) for each in known if each.found is not None])
    scale = np.array([each.scale for each in known])
    cells = [f"{each:.2%}" for each in np.percentile(off / scale, [50, 95, 100])]
    cells += [f"{np.mean(off > scale / 100):.1%}", f"{np.mean(off < 1e-6):.0%}"]
    stated = np.array([each.error for each in known], float)
    if np.isnan(stated).all():
        return [*head, *cells, "", ""]
    return [
        *head,
        *cells,
        f"{np.mean(off <= stated + 1e-6):.1%}",
        f"{np.median(stated / scale):.2%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.cases) - CASES.keys():
        parser.error(f"there is no case called {', '.join(sorted(unknown))}")
    seeds, rows = range(args.first_seed, args.first_seed + args.seeds), []
    with ProcessPoolExecutor(initializer=logging.disable) as pool:
        runs = {case: pool.map(run, [case] * len(seeds), seeds) for case in args.cases or CASES}
        for case, results in runs.items():
            samples = [sample for each in results for sample in each]
            for figure in FIGURES:
                if some := [each for each in samples if each.figure == figure]:
                    rows.append([case, figure, *summary(some)])
    print(markdown(HEAD, rows))


if __name__ == "__main__":
    main()
