"""Shortest paths over the known links."""

from __future__ import annotations

from array import array

from ryu_flowsampler.model.switches import Link, Switch

FAR = 0xFFFF


class ShortestPaths:
    """Shortest paths, from a cache of each destination's distances.

    Losing a link only makes distances longer, so a walk down the old distances that still gets
    through is still shortest. The cache is therefore kept, and a lost link costs a search only for
    the destinations whose walk it breaks.
    """

    def __init__(self) -> None:
        # By switch index: each link out of it, beside the index of the switch that it leads to.
        self._out: list[list[tuple[int, Link]]] = []
        self._distances: dict[Switch, array[int]] = {}

    def add(self, link: Link) -> None:
        links = self._out[link.src.switch.index]
        links.append((link.dst.switch.index, link))
        links.sort(key=lambda each: (each[1].dst.switch.dpid, each[1].src.number))
        self.reset()

    def remove(self, link: Link) -> None:
        self._out[link.src.switch.index].remove((link.dst.switch.index, link))

    def reset(self, switches: int = 0) -> None:
        """Forget the distances, as some may have become shorter. Make room for so many switches."""
        self._distances.clear()
        self._out += [[] for _ in range(switches - len(self._out))]

    def path(self, source: Switch, target: Switch) -> list[Link] | None:
        """Return the links of a shortest path whose inner switches are all ready."""
        if target in self._distances:
            cached = self._distances[target]
            if cached[source.index] == FAR:
                return None
            if (links := self._walk(source, target, cached)) is not None:
                return links
            del self._distances[target]
        return self._walk(source, target, self.distances(target))

    def distances(self, target: Switch) -> array[int]:
        """Return hops to `target`, by switch index. Links lost since may leave some too low."""
        if target not in self._distances:
            found, queue = [FAR] * len(self._out), [target.index]
            found[target.index] = 0
            for index in queue:
                further = found[index] + 1
                for neighbour, link in self._out[index]:
                    if found[neighbour] == FAR:
                        found[neighbour] = further
                        if link.dst.switch.ready:
                            queue.append(neighbour)
            self._distances[target] = array("H", found)
        return self._distances[target]

    def _walk(self, source: Switch, target: Switch, distances: array[int]) -> list[Link] | None:
        links, at = [], source.index
        while at != target.index:
            nearer = distances[at] - 1
            for neighbour, link in self._out[at]:
                if distances[neighbour] == nearer and (link.dst.switch.ready or not nearer):
                    links.append(link)
                    at = neighbour
                    break
            else:
                return None
        return links
