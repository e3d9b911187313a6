"""The scorecard's cases. Each ends with its traffic running, and final totals are taken after."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from scorecard_trial import LOSS, RATE, RUNNING, Trial

from fake_switch.profile import OPEN_VSWITCH, PROFILES, Profile
from mininet_topos import graphs, streams
from ryu_flowsampler.config.devices import Device
from tests.support.chaos import Chaos, random_event, random_routing, random_streams
from tests.support.model_network import grid
from tests.support.pipeline import LearningSwitch

ALL = RATE, RUNNING, LOSS
Losses = dict[tuple[int, int], float]


def steady(trial: Trial, hops: int = 4, rate: float = 100, age: float = 20, **options: Any) -> None:
    world = trial.start(hops, **options)
    trial.stream(1, hops, rate)
    world.run(age)
    trial.watch(20, *ALL, every=max(1, age / 20))


def young(trial: Trial) -> None:
    world = trial.start()
    trial.stream(1, 4, 100)
    world.run(3)
    trial.watch(12, *ALL)


def bursty(trial: Trial) -> None:
    world = trial.start(idle_timeout=15)
    trial.stream(1, 4, 20, burst=trial.random.randrange(5, 100))
    world.run(20)
    trial.watch(30, *ALL, steady=False)


def wandering(trial: Trial) -> None:
    """The rate takes a new value every few seconds."""
    trial.start()
    stream = trial.stream(1, 4, 100)
    for turn in range(16):
        stream.rate = trial.random.uniform(20, 180)
        trial.watch(trial.random.randrange(1, 6), *(ALL if turn > 5 else ()), steady=False)


def changing(trial: Trial, factor: float) -> None:
    trial.start()
    stream = trial.stream(1, 4, 100)
    trial.wait(25, 30)
    stream.rate *= factor
    trial.watch(11, RUNNING, LOSS)
    trial.watch(15, *ALL)


def lossy(trial: Trial, before: Losses, after: Losses | None = None, hops: int = 4) -> None:
    """With `after`, the samples are of 12 to 26 s after the loss changes to that."""
    world = trial.start(hops)
    for link, loss in before.items():
        world.wires[link].loss = loss
    trial.stream(1, hops, 300)
    trial.wait(25, 30)
    if after is not None:
        for link in {*before, *after}:
            world.wires[link].loss = after.get(link, 0)
        world.run(11)
    trial.watch(15, *ALL)


def shared_loss(trial: Trial) -> None:
    """Six flows share links, one of which loses a little."""
    world = trial.start()
    world.wires[2, 3].loss = 0.058
    for src, dst in ((1, 2), (1, 3), (1, 4), (2, 3), (2, 4), (3, 4)):
        trial.stream(src, dst, 20)
    world.run(10)
    trial.watch(30, *ALL)


def overloaded(trial: Trial, **options: Any) -> None:
    """A camera sends a third more than a radio link carries, from the flow's first second on."""
    world = trial.start(**options)
    stream = trial.stream(1, 4, 42, size=1000)
    world.wires[trial.random.choice([(1, 2), (2, 3), (3, 4)])].capacity = 750 * stream.rate
    trial.watch(12, RUNNING)
    trial.watch(18, RATE, RUNNING, steady=False)


def radio_mesh(trial: Trial, **options: Any) -> None:
    """The lab's `lowpan,10` and its traffic, whose camera overloads a link, for the first 30 s."""
    graph = graphs.lowpan(10)
    world = trial.start(list(graph.edges), idle_timeout=10, **options)
    for ends, wire in world.wires.items():
        wire.loss, wire.capacity = graph.edges[ends]["loss"], graph.edges[ends]["bandwidth"] / 8
    world.run(15)
    mix = {(each.src, each.dst): each for each in streams.iot_mix(graph, trial.seed)[::-1]}
    mix |= {(e.src, e.dst): e for e in streams.iot_mix(graph, trial.seed) if e.size > 1000}
    for (src, dst), each in mix.items():
        world.stream(int(src[1:]), int(dst[1:]), each.rate, size=each.size, burst=each.burst)
    trial.watch(30, RUNNING)


def paced(trial: Trial, loss: float = 0) -> None:
    world = trial.start(max_age=30, idle_timeout=15)
    world.wires[2, 3].loss = loss
    for src, dst, rate in ((1, 4, 0.3), (2, 4, 3), (4, 1, 30)):
        trial.stream(src, dst, rate)
    world.run(150)
    trial.watch(12, *ALL, every=7)


def of_profile(trial: Trial, profile: Profile) -> None:
    world = trial.start(3, profile=profile, table=profile.first_table)
    trial.stream(1, 3, 2000)
    trial.stream(3, 2, 100, size=700)
    world.run(25 + (20 if profile.unevenness else 4) * profile.counter_seconds)
    trial.watch(15, *ALL, every=1 + profile.counter_seconds / 5)


def observed(trial: Trial) -> None:
    world = trial.start(observe=True, app=LearningSwitch())
    world.wires[2, 3].loss = 0.2
    trial.stream(1, 4, 300)
    trial.stream(4, 2, 50)
    world.run(25)
    trial.watch(15, *ALL)


def random_events(trial: Trial, profile: Profile = OPEN_VSWITCH) -> None:
    policy = ["second-order", "whittle", "balanced", "poll-all"][trial.seed // 4 % 4]
    world = trial.start(grid(3), policy=policy, idle_timeout=4, profile=profile)
    chaos = Chaos(world, trial.seed)
    random_streams(chaos)
    world.run(5)
    for _ in range(10):
        random_event(chaos)
    world.run(20 + 4 * profile.counter_seconds)
    trial.watch(5, RATE, RUNNING)


def observed_events(trial: Trial) -> None:
    random_routing(trial.start(grid(3), observe=True), trial.seed)


CASES: dict[str, Callable[[Trial], None]] = {
    "steady": steady,
    "steady-12-hops": partial(steady, hops=12),
    "last-hop": partial(steady, policy="last-hop", age=12),
    "young": young,
    "slow": partial(steady, rate=0.7, idle_timeout=10),
    "bursty": bursty,
    "wandering": wandering,
    "rate-doubles": partial(changing, factor=2),
    "rate-falls": partial(changing, factor=0.7),
    "loss-50": partial(lossy, before={(2, 3): 0.5}),
    "loss-6-shared": shared_loss,
    "loss-begins": partial(lossy, before={}, after={(1, 2): 0.1, (2, 3): 0.3}),
    "loss-begins-6-hops": partial(lossy, before={}, after={(3, 4): 0.4, (5, 6): 0.5}, hops=6),
    "loss-ends": partial(lossy, before={(2, 3): 0.4}, after={}),
    "overloaded": overloaded,
    "overloaded-last-hop": partial(overloaded, policy="last-hop"),
    "lowpan": radio_mesh,
    "max-age": paced,
    "max-age-loss": partial(paced, loss=0.2),
    "budgets": partial(steady, devices={n: Device(budget=0.1 * (n < 4)) for n in range(1, 5)}),
    **{name: partial(of_profile, profile=profile) for name, profile in PROFILES.items()},
    "observe": observed,
    "events": random_events,
    "events-counters-5-s": partial(random_events, profile=PROFILES["counters-5-s"]),
    "events-observe": observed_events,
}
