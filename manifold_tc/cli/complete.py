"""``manifold-tc complete``: a file with gaps in, the same file without them out."""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

from ..io.atomic import is_device
from ..io.formats.original import warn_left_out
from ..io.limits import FileError
from ..io.registry import FORMATS, KEEP_OTHERS, TABLES
from ..plots.files import figure_format
from . import cluster
from .console import Console
from .delivery import Delivery
from .files import announce, destination, open_input
from .fitting import chosen_method, fit_model, needs_bounds
from .links import link_examples, write_links
from .output import fills_whole_grid, write_filled
from .paths import on_cluster
from .picture import write_picture
from .remarks import describe_fill
from .where import apply_where


def run(arguments: argparse.Namespace, console: Console) -> int:
    if on_cluster(arguments):
        return cluster.run(arguments, console)
    method = chosen_method(arguments)
    if arguments.plot:
        figure_format(arguments.plot)
    document = apply_where(open_input(arguments, console), arguments)
    triples, obs = document.format == "triples", document.observations
    path, kind = destination(arguments.output, "csv" if triples else document.format)
    if arguments.interval and path and is_device(path) and not FORMATS[kind].holds_extras:
        raise FileError(path, "is a pipe or a device, and the bounds need files beside it")
    announce(document, console)
    whole = False
    if kind != document.format or kind not in KEEP_OTHERS:
        warn_left_out(path or "the output", document.contents.others, "the input still has them")
    if document.contents.weights is not None:
        warn_left_out(path or "the output", ["the weights"], "the input still has them")
    if triples:
        if kind not in TABLES:
            raise ValueError("Triples are completed into a table. Give -o a .tsv or .csv name.")
        obs = link_examples(obs, arguments.seed, console)
        if method.name != "auto":  # which sees by itself that there are two values
            method = chosen_method(arguments, loss="logistic")
    else:
        whole = fills_whole_grid(document, path, kind, arguments.gaps, console)

    fitted = fit_model(obs, method, arguments, console, refit=needs_bounds(arguments))
    fit, delivery, count = fitted.fit, Delivery(fitted, arguments, console), None

    def write(level: float | None) -> list[Path]:
        nonlocal count
        if triples:
            count, files = write_links(document, fit, arguments.top, level, path, kind)
        else:
            count, files = write_filled(document, fit, whole, level, path, kind)
        return files

    delivery.write_output(path, write)
    if count:
        delivery.write("the summary", partial(describe_fill, document, fit, whole, console))
    delivery.save_model()
    if arguments.plot:
        delivery.write_picture(
            partial(write_picture, arguments.plot, document, fit, whole, arguments.top)
        )
    return delivery.finish(count)
