"""``manifold-tc complete``: a file with gaps in, the same file without them out."""

from __future__ import annotations

import argparse
from pathlib import Path

from ..io.registry import TABLES
from . import cluster
from .console import Console
from .delivery import Delivery
from .files import announce, destination, open_input
from .fitting import chosen_method, fit_model
from .links import link_examples, write_links
from .output import fills_whole_grid, write_filled
from .paths import on_cluster


def run(arguments: argparse.Namespace, console: Console) -> int:
    if on_cluster(arguments):
        return cluster.run(arguments, console)
    method = chosen_method(arguments)
    document = open_input(arguments, console)
    triples, obs = document.format == "triples", document.observations
    path, kind = destination(arguments.output, "csv" if triples else document.format)
    announce(document, console)
    if triples:
        if kind not in TABLES:
            raise ValueError("Triples are completed into a table. Give -o a .tsv or .csv name.")
        obs = link_examples(obs, arguments.seed, console)
        if method.name != "auto":  # which sees by itself that there are two values
            method = chosen_method(arguments, loss="logistic")
    else:
        whole = fills_whole_grid(document, path, kind, arguments.gaps, console)

    fitted = fit_model(obs, method, arguments, console, refit=bool(arguments.interval))
    fit, delivery, count = fitted.fit, Delivery(fitted, arguments, console), None

    def write(level: float | None) -> list[Path]:
        nonlocal count
        if triples:
            count, files = write_links(document, fit, arguments.top, level, path, kind)
        else:
            count, files = write_filled(document, fit, whole, level, path, kind)
        return files

    delivery.write_output(path, write)
    delivery.save_model()
    return delivery.finish(count)
