"""The links between switches, and shortest paths over them."""

from __future__ import annotations

from ryu_flowsampler.network.switches import Port, Switch

FAR = 1 << 30


class Link:
    """One direction of a link. `index` is its row in the loss table."""

    __slots__ = ("dst", "index", "src")

    def __init__(self, src: Port, dst: Port, index: int) -> None:
        self.src, self.dst, self.index = src, dst, index


class Routes:
    """Shortest paths, from a cache of each destination's distances.

    Losing a link only makes distances longer, so a walk down the old distances that still gets
    through is still shortest. The cache is therefore kept, and a lost link costs a search only for
    the destinations whose walk it breaks.
    """

    def __init__(self) -> None:
        self._out: dict[Switch, list[Link]] = {}
        self._distances: dict[Switch, dict[Switch, int]] = {}

    def add(self, link: Link) -> None:
        links = self._out.setdefault(link.src.switch, [])
        links.append(link)
        links.sort(key=lambda each: (each.dst.switch.dpid, each.src.number))
        self.reset()

    def remove(self, link: Link) -> None:
        links = self._out[link.src.switch]
        links.remove(link)
        if not links:
            del self._out[link.src.switch]

    def reset(self) -> None:
        """Forget the distances, because some may have become shorter."""
        self._distances.clear()

    def path(self, source: Switch, target: Switch) -> list[Link] | None:
        """Return the links of a shortest path whose inner switches are all ready."""
        if target in self._distances:
            cached = self._distances[target]
            if source not in cached:
                return None
            if (links := self._walk(source, target, cached)) is not None:
                return links
            del self._distances[target]
        return self._walk(source, target, self.distances(target))

    def distances(self, target: Switch) -> dict[Switch, int]:
        """Return hops to or from `target`. Some may be too low, if links have been lost since."""
        if target not in self._distances:
            found, queue = {target: 0}, [target]
            for switch in queue:
                if switch.ready or switch is target:
                    further = found[switch] + 1
                    for link in self._out.get(switch, ()):
                        if (neighbour := link.dst.switch) not in found:
                            found[neighbour] = further
                            queue.append(neighbour)
            self._distances[target] = found
        return self._distances[target]

    def _walk(self, at: Switch, target: Switch, distances: dict[Switch, int]) -> list[Link] | None:
        links = []
        while at is not target:
            nearer = distances.get(at, FAR) - 1
            for link in self._out.get(at, ()):
                at = link.dst.switch
                if distances.get(at) == nearer and (at.ready or at is target):
                    links.append(link)
                    break
            else:
                return None
        return links
