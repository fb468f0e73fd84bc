"""``manifold-tc complete``: a file with gaps in, the same file without them out.

Everything that can be refused is checked before the fit. After it, a `Delivery` writes the output
first, and then whatever else the flags ask for.
"""

from __future__ import annotations

import argparse
from functools import partial
from pathlib import Path

from ..io.formats.original import warn_left_out
from ..io.reading import Document
from ..io.registry import FORMATS, KEEP_OTHERS, TABLES
from ..io_base.atomic import is_device
from ..io_base.limits import FileError
from ..methods.base import as_method
from ..plots.files import figure_format
from . import blocks, cluster
from .console import Console
from .delivery import Delivery
from .draws import check_draws_output, write_draws
from .files import announce, destination, open_input
from .fitting import Fitted, chosen_method, fit_model, needs_bounds, time_share
from .groups import fit_further, open_further, plan_groups
from .knowledge import apply_knowledge
from .links import link_examples, write_links
from .output import fills_whole_grid, write_filled, write_filled_groups
from .paths import on_cluster
from .picture import write_picture
from .remarks import table_fills
from .where import apply_where


def run(arguments: argparse.Namespace, console: Console) -> int:
    """Fill the input's gaps, and return the exit status."""
    if arguments.plot:
        figure_format(arguments.plot)  # only to refuse a bad suffix now
    if blocks.applies(arguments, as_method(arguments.method, {})):
        return blocks.complete_file(arguments, console)
    if on_cluster(arguments):
        return cluster.run(arguments, console)
    method = chosen_method(arguments)
    primary, *other_groups = plan_groups(arguments, console) or [[]]
    document = apply_where(open_input(arguments, console, primary), arguments)
    apart = [name for names in other_groups for name in names]
    document = apply_knowledge(document, arguments, apart)
    path, kind = checked_output(document, arguments)
    announce(document, console)
    further = open_further(other_groups, document, kind, method, arguments, console)
    warn_of_losses(document, path, kind)

    obs, whole = document.observations, False
    if document.format == "triples":
        obs = link_examples(obs, arguments.seed, console)
        if method.name != "auto":  # which sees by itself that there are two values
            method = chosen_method(arguments, loss="logistic")
    else:
        whole = fills_whole_grid(document, path, kind, arguments.gaps, console, alone=not further)

    share = time_share([len(obs), *(len(group.document.observations) for group in further)])
    fitted = fit_model(obs, method, arguments, console, needs_bounds(arguments), share)
    if further:
        fitted = fit_further(fitted, further, arguments, console)
    return _deliver(document, fitted, whole, path, kind, arguments, console)


def checked_output(document: Document, arguments: argparse.Namespace) -> tuple[Path | None, str]:
    """The output's path (None for standard output) and format, which must suit the input."""
    triples = document.format == "triples"
    path, kind = destination(arguments.output, "csv" if triples else document.format)
    if arguments.interval and path and is_device(path) and not FORMATS[kind].holds_extras:
        raise FileError(path, "is a pipe or a device, and the bounds need files beside it")
    check_draws_output(document, kind, arguments)
    if triples and kind not in TABLES:
        raise ValueError("Triples are completed into a table. Give -o a .tsv or .csv name.")
    return path, kind


def warn_of_losses(document: Document, path: Path | None, kind: str) -> None:
    """Name the parts of the input that an output of this `kind` will not hold."""
    contents, output = document.contents, path or "the output"
    if kind != document.format or kind not in KEEP_OTHERS:
        lost = list(dict.fromkeys([*contents.others, *contents.axes.left_out]))
        warn_left_out(output, lost, "the input still has them")
    if contents.weights is not None:
        warn_left_out(output, ["the weights"], "the input still has them")


def _deliver(
    document: Document,
    fitted: Fitted,
    whole: bool,
    path: Path | None,
    kind: str,
    arguments: argparse.Namespace,
    console: Console,
) -> int:
    """Write the output, the model and the plot, and return the exit status.

    `whole` says whether every gap of the grid is filled, or only those that the file lists.
    """
    fit, delivery = fitted.fit, Delivery(fitted, arguments, console)
    count = None  # of the gaps filled, once an output has been written

    def write(level: float | None) -> list[Path]:
        nonlocal count
        if document.format == "triples":
            count, files = write_links(document, fit, arguments.top, level, path, kind)
        elif arguments.draws:
            groups = [(document, fit), *((group.document, group.fit) for group in fitted.further)]
            copies = [
                (own, model._copies(arguments.draws, arguments.seed + number, model))
                for number, (own, model) in enumerate(groups)
            ]
            count, files = write_draws(copies, whole, path, kind)
        elif fitted.further and path is not None:
            count, files = write_filled_groups(document, fitted, level, path, console)
        else:
            count, files = write_filled(document, fit, whole, level, path, kind)
        return files

    if not arguments.draws or delivery.calibrate():
        delivery.write_output(path, write)
    delivery.describe(tuple if count is None else partial(table_fills, document, fit, whole))
    delivery.save_model()
    if arguments.plot:
        draw = partial(write_picture, arguments.plot, document, fit, whole, arguments.top)
        delivery.write_picture(draw)
    return delivery.finish(count)
