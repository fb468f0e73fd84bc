"""``manifold-tc fill``: a saved model and a new file in, that file without its gaps out.

The file is read by the roles that the fitted file's columns had, and written as `complete` writes.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from typing import cast

from ..completion import Completion, load
from ..data.observations import Observations
from ..io.reading import Document, as_options, variable_names
from ..new_data.reading import open_new
from ..solvers.driver import Control, deadline_after
from ..solvers.progress import open_progress
from ..tables.layout import Layout
from . import blocks
from .complete import checked_output, warn_of_losses
from .console import Console
from .draws import write_draws
from .files import announce
from .output import fills_whole_grid, write_filled
from .where import apply_where


def run(arguments: argparse.Namespace, console: Console) -> None:
    """Load the model, fill the new file's gaps with it, and write the output."""
    fit = load(arguments.model)
    fit._source.observations._require_real("The command", "Use mtc.load in Python.")
    if blocks.applies(arguments, fit.method):
        report(
            blocks.fill_file(fit, arguments, console), [Path(arguments.output)], arguments, console
        )
        return
    document = _read(fit, arguments, console)
    path, kind = checked_output(document, arguments)
    announce(document, console)
    warn_of_losses(document, path, kind)

    filled = _applied(fit, document.observations, arguments, console)
    document = _with_entries(document, cast(Observations, filled._source.observations))
    whole = fills_whole_grid(document, path, kind, arguments.gaps, console)
    console.release()
    if arguments.draws:
        limits = Control(deadline=deadline_after(arguments.max_time))
        copies = fit._copies(arguments.draws, arguments.seed, filled, limits)
        count, files = write_draws([(document, copies)], whole, path, kind)
    else:
        count, files = write_filled(document, filled, whole, arguments.interval, path, kind)
    report(count, files, arguments, console)


def _read(fit: Completion, arguments: argparse.Namespace, console: Console) -> Document:
    """Read the new file as the model and the flags say, and give its warnings."""
    document = open_new(
        arguments.input,
        fit._source.observations._axes,
        arguments.format,
        as_options(vars(arguments)),
        variable_names(arguments.variable),
    )
    if document.format == "triples":
        raise ValueError("Triples have no gaps to fill. Use predict to score new ones.")
    for warning in document.contents.warnings_about(document.path):
        console.warn(warning)
    return apply_where(document, arguments) if arguments.where else document


def _applied(
    fit: Completion, new: Observations, arguments: argparse.Namespace, console: Console
) -> Completion:
    """Apply the model. Intervals and draws may take a fit, which gets a bar and the time limit."""
    if not (arguments.interval or arguments.draws):
        return fit._on(new)
    deadline = deadline_after(arguments.max_time)
    with open_progress(console.progress, deadline) as bar:
        bar.describe("calibrating intervals")
        return fit._on(new, Control(deadline=deadline, progress=bar))


def _with_entries(document: Document, entries: Observations) -> Document:
    """Give a document the entries that were filled, which say which of its gaps stay."""
    contents, axes = document.contents, entries._axes
    contents.axes = replace(contents.axes, where=axes.where, knowledge=axes.knowledge)
    if isinstance(contents.style, Layout):
        contents.style.axes = contents.axes
    return replace(document, observations=entries)


def report(count: int, files: list[Path], arguments: argparse.Namespace, console: Console) -> None:
    """Say how many gaps were filled, and which files were written."""
    names = [str(file) for file in files]
    wrote = f"; wrote {', '.join(names)}" if names else ""
    console.say(f"filled {count:,} gaps{wrote}")
    if arguments.json:
        console.print_json({"input": arguments.input, "filled": count, "files": names})
