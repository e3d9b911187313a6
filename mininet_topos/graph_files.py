"""Topologies from users' files: GraphML, GML, and lists of links."""

from __future__ import annotations

import re
from pathlib import Path
from xml.etree.ElementTree import ParseError

import networkx as nx

from ryu_flowsampler.base.errors import InputError
from ryu_flowsampler.base.text import read_text
from ryu_flowsampler.config.spreadsheet import SEPARATORS, read_rows

MAX_BYTES = 16_000_000
_TITLES = re.compile(r"(source|src|from|target|dst|destination|to|u|v|(node|switch)[ _]?[12ab]?)")


def read(path: str) -> nx.Graph:
    """Return a file's graph, with no directions, loops or parallel links. Nodes have a `name`."""
    text = read_text(path, MAX_BYTES)
    try:
        given = _parse(text)
    except (nx.NetworkXError, ParseError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path} is not GraphML, GML or a list of links: {error}") from None
    graph = nx.Graph(name=Path(path).name)
    for node, about in given.nodes(data=True):
        graph.add_node(str(node), name=str(about.get("label") or about.get("name") or node))
    graph.add_edges_from((str(a), str(b)) for a, b in given.edges() if a != b)
    if len(graph) < 2:
        raise InputError(f"{path} has no link: write two switches a line, such as s1 s2")
    if not nx.is_connected(graph):
        apart = min(min(nx.connected_components(graph), key=len))
        raise InputError(f"{path} is in several pieces: nothing joins {apart[:40]!r} to the rest")
    return graph


def _parse(text: str) -> nx.Graph:
    if "<graphml" in text[:4000]:
        if "<!ENTITY" in text:
            raise ValueError("it defines XML entities, which can expand without limit")
        # The text is decoded already, whatever encoding its first line claims.
        return nx.parse_graphml(re.sub(r"^\s*<\?xml.*?\?>", "", text), force_multigraph=True)
    if start := re.search(r"^\s*graph\s*\[", text, re.MULTILINE | re.IGNORECASE):
        # Topology Zoo's files repeat links and labels without saying so.
        body = re.sub(r"\bmultigraph\s+\d", "", text[start.end() :])
        return nx.parse_gml(f"graph [ multigraph 1 {body}", label="id")
    # After a link's two ends, networkx writes its attributes in braces.
    text = re.sub(r"\{.*\}[ \t]*$", "", text, flags=re.MULTILINE)
    data = re.sub(r"(?m)^\s*(#|sep=).*$", "", text)
    separator = max(SEPARATORS, key=data.count)
    rows = list(read_rows(data, separator if separator in data else " "))
    columns = [0, 1]
    if rows:
        titled = [at for at, cell in enumerate(rows[0][1]) if _TITLES.fullmatch(cell.lower())]
        if len(titled) == 2 and sum(rows[0][1][titled[0]] in cells for _, cells in rows) == 1:
            columns, rows = titled, rows[1:]
    graph, spelling = nx.Graph(), dict[str, str]()
    for row, cells in rows:
        ends = [cells[at] for at in columns if at < len(cells) and cells[at]]
        extra = [cell for cell in cells[2:] if re.search(r"[^\d.,e+-]", cell)]
        if len(ends) < 2 or (extra and columns == [0, 1] and rows[0][0] == 1):
            raise ValueError(f"row {row} must have two switches, and after them only numbers")
        graph.add_edge(*(spelling.setdefault(end.casefold(), end) for end in ends))
    return graph
