"""The controller benchmark's figures, as tables or JSON, and the targets that they must meet."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from baseline import PollAll
from gauge import Gauge
from tables import markdown
from trial import Result, Steady

DEFAULT_POLICY = "second-order"
# Growth counts as linear while a later flow costs at most this many times an earlier one.
LINEAR = 1.5

Row = tuple[str, Callable[[Result], str]]

FIGURES: tuple[Row, ...] = (
    ("Entries read an epoch", lambda r: f"{r.steady.entries:,.0f}"),
    ("Time to find all links", lambda r: f"{r.discovery.seconds:.1f} s"),
    ("New flows a second", lambda r: f"{r.set_up.flows_per_second:,.0f}"),
    ("CPU for a new flow", lambda r: f"{r.set_up.cpu_seconds_per_flow * 1e6:.0f} µs"),
    ("A scrape", lambda r: f"{r.serving.scrape_seconds * 1e3:.0f} ms"),
    ("A page load", lambda r: f"{r.serving.page_seconds * 1e3:.0f} ms"),
    (
        "Overruns: set-up, steady, serving",
        lambda r: f"{r.set_up.overruns}, {r.steady.overruns}, {r.serving.overruns}",
    ),
    ("Failed link: flows on it", lambda r: f"{r.failure.flows:,}"),
    (
        "Failed link: flow-mods for them, for others",
        lambda r: f"{r.failure.flow_mods:,}, {r.failure.other_flow_mods:,}",
    ),
    ("Failed link: time to reroute", lambda r: f"{r.failure.seconds:.2f} s"),
    ("Failed link: extra CPU", lambda r: f"{r.failure.cpu_seconds * 1e3:.0f} ms"),
    ("Matrix error: bytes so far", lambda r: f"{r.errors.bytes:.2%}"),
    ("Matrix error: rates", lambda r: f"{r.errors.rate:.2%}"),
    ("Matrix error: final bytes", lambda r: f"{r.final_error:.4%}"),
    ("Links that flapped", lambda r: str(r.flaps)),
    (
        "Faults and cap hits",
        lambda r: ", ".join(f"{kind} {n:,.0f}" for kind, n in r.faults.items()) or "none",
    ),
    (
        "Emulator's share of a core: set-up, steady",
        lambda r: f"{r.set_up.emulator_busy:.0%}, {r.steady.emulator_busy:.0%}",
    ),
)


@dataclass(frozen=True)
class Report:
    switches: int
    results: dict[str, Result]
    poll_all: PollAll
    gauge: Gauge | None

    def targets(self, result: Result) -> dict[str, bool]:
        steady = result.steady
        met = {
            "25 times less CPU than ryu-poll-all": self.poll_all.cpu_seconds
            >= 25 * steady.cpu_seconds,
            "3 times fewer control bytes": self.poll_all.control_bytes >= 3 * steady.control_bytes,
            "Every flow read each epoch, within 2%": steady.entries >= 0.98 * steady.flows,
            "Under 500 MB": result.peak_megabytes < 500,
            "2,000 new flows a second": result.set_up.flows_per_second >= 2000,
            "All links within 10 s": result.discovery.seconds <= 10,
            "No link flaps": not result.flaps,
            "A failed link touches only its own flows": not result.failure.other_flow_mods,
            "No late epoch from a scrape or page load": not (
                steady.overruns or result.serving.overruns
            ),
            "Final totals within 1%": result.final_error <= 0.01,
        }
        if len(result.stages) > 1:
            met["CPU grows linearly"] = _linear(result.stages, lambda s: s.cpu_seconds)
            met["Memory grows linearly"] = _linear(result.stages, lambda s: s.peak_megabytes)
        return met

    def as_json(self) -> dict[str, Any]:
        named = {_name(policy): result for policy, result in self.results.items()}
        cpu = {name: result.steady.cpu_seconds for name, result in named.items()}
        sent = {name: result.steady.control_bytes for name, result in named.items()}
        return {
            "cpu_seconds_per_epoch": {**cpu, "ryu-poll-all": self.poll_all.cpu_seconds},
            "control_bytes_per_epoch": {**sent, "ryu-poll-all": self.poll_all.control_bytes},
            "switches": self.switches,
            "flows": self._flows(),
            "targets_met": {name: self.targets(result) for name, result in named.items()},
            **{name: asdict(result) for name, result in named.items()},
            "ryu-poll-all": asdict(self.poll_all),
            "gauge": asdict(self.gauge) if self.gauge else None,
        }

    def as_text(self) -> str:
        names = [f"`{policy}`" for policy in self.results]
        results = list(self.results.values())
        figures = [[label, *map(show, results)] for label, show in FIGURES]
        verdicts = [self.targets(result) for result in results]
        targets = [[t, *("met" if v[t] else "missed" for v in verdicts)] for t in verdicts[0]]
        parts = [
            f"{self.switches:,} switches, {self._flows():,} flows, "
            f"{self.poll_all.entries:,} rules.",
            self._monitors(),
            markdown(["", *names], figures),
        ]
        if len(results[0].stages) > 1:
            head = ["Flows", *(f"{name}: CPU an epoch, peak memory" for name in names)]
            parts.append(markdown(head, [_growth(s) for s in zip(*(r.stages for r in results))]))
        return "\n\n".join([*parts, markdown(["Target", *names], targets)])

    def _flows(self) -> int:
        return next(iter(self.results.values())).steady.flows

    def _monitors(self) -> str:
        base = self.poll_all
        rows = [
            [
                f"`{policy}`",
                f"{result.steady.cpu_seconds:.3f} s",
                f"1/{base.cpu_seconds / result.steady.cpu_seconds:.1f}",
                f"{result.steady.control_bytes / 1e6:.2f} MB",
                f"{result.peak_megabytes:.0f} MB",
            ]
            for policy, result in self.results.items()
        ]
        sent, peak = f"{base.control_bytes / 1e6:.2f} MB", f"{base.peak_megabytes:.0f} MB"
        rows.append(["`ryu-poll-all`", f"{base.cpu_seconds:.3f} s", "1", sent, peak])
        if gauge := self.gauge:
            size = f"Gauge, on {gauge.switches} switches with {gauge.entries:,} rules"
            rows.append(
                [size, f"{gauge.cpu_seconds:.3f} s", "", "", f"{gauge.peak_megabytes:.0f} MB"]
            )
            whole = gauge.cpu_seconds * base.entries / gauge.entries
            ratio = f"{whole / base.cpu_seconds:.1f}"
            rows.append(["Gauge, extrapolated to all rules", f"{whole:.0f} s", ratio, "", ""])
        head = ["Monitor", "CPU an epoch", "Ratio", "Control bytes an epoch", "Peak memory"]
        return markdown(head, rows)


def _name(policy: str) -> str:
    return "flowsampler" if policy == DEFAULT_POLICY else f"flowsampler-{policy}"


def _growth(stages: tuple[Steady, ...]) -> list[str]:
    cells = (f"{stage.cpu_seconds:.3f} s, {stage.peak_megabytes:.0f} MB" for stage in stages)
    return [f"{stages[0].flows:,}", *cells]


def _linear(stages: list[Steady], cost: Callable[[Steady], float]) -> bool:
    """Compare slopes, so that what is spent with no flows at all cannot hide a curve."""
    early, late = ((cost(b) - cost(a)) / (b.flows - a.flows) for a, b in zip(stages, stages[1:]))
    return late <= LINEAR * early
