"""One run of a scorecard's case: a model network, and samples of the figures beside the truth."""

from __future__ import annotations

import math
import random
from bisect import bisect_right
from collections import defaultdict
from typing import Any, NamedTuple

from tests.support.model_network import line
from tests.support.pipeline import Observed
from tests.support.world import World

FIGURES = RATE, RUNNING, FINAL, LOSS = "rate", "running total", "final total", "loss"
STEP = 0.5


class Sample(NamedTuple):
    """A figure, its stated error, the truth, and what the difference is a share of."""

    figure: str
    found: float | None
    error: float | None
    truth: float
    scale: float


class _Stepping:
    """Steps a world's counters between its ticks, and keeps what its hosts had received when."""

    now: float
    bytes: dict[tuple[str, str], int]
    switches: dict[int, Any]

    def __init__(self, edges: list[tuple[int, int]], seed: int, **options: Any) -> None:
        self._random = random.Random(f"steps {seed}")
        # Switches of one process step together. Otherwise each has a phase of its own.
        self._together = seed % 2
        # A busy switch steps unevenly. An idle one keeps time, and drifts past the reads.
        self._uneven = 0.2 * (seed // 2 % 2)
        self._steps: dict[int, float] = {}
        self._period = STEP * self._random.uniform(1, 1.02)
        self.received: dict[tuple[str, str], list[tuple[float, int]]] = defaultdict(list)
        super().__init__(edges, seed=seed, step=math.inf, **options)  # type: ignore[call-arg]

    def advance(self, seconds: float) -> None:
        end = self.now + seconds
        for dpid in [0] if self._together else self.switches:
            self._steps.setdefault(dpid, self.now + self._random.random() * STEP)
        while (due := min(self._steps.values())) <= end:
            dpid = min(self._steps, key=self._steps.__getitem__)
            self._pass(max(due - self.now, 0))
            for switch in [self.switches[dpid]] if dpid else self.switches.values():
                switch.step()
            self._steps[dpid] += self._period * (1 - self._uneven * self._random.random())
        self._pass(end - self.now)

    def _pass(self, seconds: float) -> None:
        super().advance(seconds)  # type: ignore[misc]
        for pair, size in self.bytes.items():
            self.received[pair].append((self.now, size))

    def received_by(self, pair: tuple[str, str], time: float) -> int:
        # The API rounds an age to a millisecond.
        at = bisect_right(self.received[pair], (time + 1e-3, math.inf))
        return self.received[pair][at - 1][1] if at else 0


class _Forwarded(_Stepping, World):
    pass


class _Observed(_Stepping, Observed):
    pass


class Trial:
    """What a case is given: it builds a world, changes it, and says when to take samples."""

    def __init__(self, seed: int) -> None:
        self.seed, self.random = seed, random.Random(f"case {seed}")
        self.samples: list[Sample] = []
        self.world: Any = None

    def start(self, edges: Any = 4, observe: bool = False, **options: Any) -> Any:
        """Build a world from its edges, or as a line of so many switches."""
        edges = line(edges) if isinstance(edges, int) else edges
        self.world = (_Observed if observe else _Forwarded)(edges, self.seed, **options)
        self.wait(1, 2)
        return self.world

    def wait(self, least: float, most: float) -> None:
        self.world.run(self.random.uniform(least, most))

    def stream(self, src: int, dst: int, rate: float, **options: Any) -> Any:
        """Start a stream of about this rate, which then fits no epoch or step evenly."""
        return self.world.stream(src, dst, rate * self.random.uniform(0.8, 1.25), **options)

    def watch(self, looks: int, *figures: str, every: float = 1, steady: bool = True) -> None:
        """Take samples. A `steady` rate is held to what is sent less the loss, and not to luck."""
        for _ in range(looks):
            self.world.run(every)
            rows = {(row["src"], row["dst"]): row for row in self.world.rows("matrix")}
            for stream in self.world.streams:
                pair = stream.src.ip, stream.dst.ip
                if pair in rows and RUNNING in figures:
                    self._running_total(pair, rows[pair])
                if pair in rows and RATE in figures:
                    self._rate(stream, rows[pair], steady)
            if LOSS in figures:
                self._loss()

    def finish(self) -> None:
        """Stop the traffic, and take each pair's total once all flows have ended."""
        world = self.world
        world.streams.clear()
        world.run(world.settings.idle_timeout + 6 + 2 * world.settings.dump_interval)
        rows = {(row["src"], row["dst"]): row for row in world.rows("matrix")}
        for pair, truth in world.bytes.items():
            row = rows.get(pair, {"bytes": 0})
            self.samples.append(Sample(FINAL, row["bytes"], row.get("bytes_error"), truth, truth))

    def _running_total(self, pair: tuple[str, str], row: dict[str, Any]) -> None:
        if truth := self.world.received_by(pair, self.world.now - row["age_seconds"]):
            self.samples.append(Sample(RUNNING, row["bytes"], row.get("bytes_error"), truth, truth))

    def _rate(self, stream: Any, row: dict[str, Any], steady: bool) -> None:
        world, pair = self.world, (row["src"], row["dst"])
        truth = scale = stream.rate * stream.size
        if steady:
            # The lossy cases are lines, on which host N is at switch N.
            src, dst = (int(end.rpartition(".")[2]) for end in pair)
            way = 1 if dst > src else -1
            links = [(at, at + way) for at in range(src, dst, way)] if self._lossy else []
            truth = scale = truth * math.prod(1 - world.wires[each].loss for each in links)
        else:
            end, window = world.now - row["age_seconds"], world.settings.window
            truth = (world.received_by(pair, end) - world.received_by(pair, end - window)) / window
        found = row["bytes_per_second"], row.get("bytes_per_second_error")
        self.samples.append(Sample(RATE, *found, truth, scale))

    @property
    def _lossy(self) -> bool:
        return any(wire.loss for wire in self.world.wires.values())

    def _loss(self) -> None:
        for row in self.world.rows("links"):
            if row["flows"]:
                truth = self.world.wires[int(row["src"], 16), int(row["dst"], 16)].loss
                self.samples.append(Sample(LOSS, row["loss"], row.get("loss_error"), truth, 1))
