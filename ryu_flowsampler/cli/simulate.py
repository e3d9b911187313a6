"""`flowsampler simulate`: one path, or a whole network."""

from __future__ import annotations

import argparse

from ryu_flowsampler.cli import simulate_network, simulate_path

_MODELS = {
    "path": (simulate_path, "a policy's average cost on one path, in the paper's model"),
    "network": (simulate_network, "the load that a policy puts on each switch of a network"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    models = parser.add_subparsers(dest="model", required=True, metavar="MODEL")
    for name, (module, summary) in _MODELS.items():
        module.configure(models.add_parser(name, help=summary, description=summary))


def run(args: argparse.Namespace) -> int:
    module, _ = _MODELS[args.model]
    return module.run(args)
