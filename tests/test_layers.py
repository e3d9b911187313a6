"""What import-linter cannot check: no circle of imports between modules, and no nameless class."""

import ast
from pathlib import Path

import grimp
import networkx as nx

import ryu_flowsampler

SOURCES = sorted(Path(ryu_flowsampler.__file__).parent.rglob("*.py"))


def test_no_modules_import_each_other_in_a_circle():
    found = grimp.build_graph("ryu_flowsampler", cache_dir=None)
    edges = [(a, b) for a in found.modules for b in found.find_modules_directly_imported_by(a)]
    assert len(edges) > 100
    assert list(nx.simple_cycles(nx.DiGraph(edges))) == []


def test_every_module_and_class_opens_by_saying_what_it_is():
    silent = [
        f"{path.name} {getattr(node, 'name', '')}"
        for path in SOURCES
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, (ast.Module, ast.ClassDef)) and not ast.get_docstring(node)
    ]
    assert silent == []
