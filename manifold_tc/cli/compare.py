"""``manifold-tc compare``: several methods on the same held-out entries of a file."""

from __future__ import annotations

import argparse

from ..comparison import checked_method, compare
from ..io.reading import Document
from ..tables.layout import Layout
from ..tables.table import fold
from .console import INTERRUPTED, SUCCESS, Console
from .files import announce, open_input
from .links import link_examples
from .where import apply_where, flag_mask


def run(arguments: argparse.Namespace, console: Console) -> int:
    """Print each method's held-out error, and return the exit status."""
    options = {"seed": arguments.seed, "max_time": arguments.max_time, "progress": console.progress}
    if arguments.methods:
        options["methods"] = [checked_method(name) for name in arguments.methods]
    document = apply_where(_open_without_mask(arguments, console), arguments)
    if arguments.test is not None:
        options["test"] = flag_mask(document, arguments.test, arguments.test_choice)
    announce(document, console)
    obs = document.observations
    if document.format == "triples":
        obs = link_examples(obs, arguments.seed, console)
    if len(obs) > 1:  # or else compare refuses, and its error stands alone
        console.release()
    table = compare(obs, **options)
    if arguments.json:
        facts = {"held_out": table.held_out, "baseline": table.baseline, "best": table.best.method}
        console.print_json({"input": arguments.input, **facts, "methods": table.to_records()})
    else:
        print(table)
    return INTERRUPTED if table[-1].status == "interrupted" else SUCCESS


def _open_without_mask(arguments: argparse.Namespace, console: Console) -> Document:
    """Read the input. A column of 1 and 0 that ``--test`` names is not among the values."""
    document = open_input(arguments, console)
    layout = document.contents.style
    if arguments.test is None or not isinstance(layout, Layout):
        return document
    values = layout.roles.values
    others = [column.name for column in values if fold(column.name) != fold(arguments.test)]
    if not others or len(others) == len(values):
        return document
    return open_input(argparse.Namespace(**{**vars(arguments), "value": others}), console)
