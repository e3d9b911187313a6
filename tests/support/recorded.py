"""A world whose controller keeps a history, written at once and in simulated time."""

from ryu_flowsampler.export.past import Past
from ryu_flowsampler.export.query import parse_query
from ryu_flowsampler.history.store import Store
from ryu_flowsampler.history.writer import Writer
from ryu_flowsampler.monitor.recorder import Recorder
from tests.support.pipeline import Observed
from tests.support.world import World

# The world starts 1,000 s after this Unix time, which is a midnight.
MIDNIGHT = 1_800_057_600


def at_once(call, *arguments):
    return call(*arguments)


class Recording:
    store = None

    def __init__(self, path, *arguments, size=10**8, **settings):
        self.file, self.size = path, size
        super().__init__(*arguments, **settings)

    def start_controller(self):
        if self.store:
            self.store.close()
        super().start_controller()
        self.monitor.events.clock_offset = MIDNIGHT
        self.naming, self.store = self.monitor.network.hosts.naming, Store(self.file, self.size)
        self.writer = Writer(self.store, at_once, self.naming.recall, self._report)
        self.recorder = Recorder(self.monitor, self.snapshots, self._put, self.now)
        self.past = Past(self.snapshots, self.file, at_once)
        self.writer.write_waiting()

    def _put(self, step):
        self.writer.put(step)
        self.writer.write_waiting()

    def _report(self, problem):
        self.problem = problem
        assert "internal error" not in (problem or "")

    def ask(self, route, query=""):
        return list(getattr(self.past, route)(parse_query(query, route)).rows)

    def column(self, name, query=""):
        return [point[name] for point in self.ask("history", query)]

    def assert_history_is_exact(self):
        self.streams.clear()
        self.run(self.settings.idle_timeout + 20)
        assert self.packets
        for unit in ("packets", "bytes"):
            for (src, dst), truth in getattr(self, unit).items():
                points = self.column(unit, f"src={src}&dst={dst}")
                assert (sum(points), min(points)) == (truth, 0)
            assert sum(self.column(unit)) == sum(getattr(self, unit).values())


class Recorded(Recording, World):
    pass


class RecordedObserved(Recording, Observed):
    pass
