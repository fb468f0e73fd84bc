"""``manifold-tc compare``: several methods on the same held-out entries of a file."""

from __future__ import annotations

import argparse

from ..comparison import compare
from ..methods.base import as_method
from .console import INTERRUPTED, SUCCESS, Console
from .files import announce, open_input
from .links import link_examples
from .where import apply_where


def run(arguments: argparse.Namespace, console: Console) -> int:
    """Print each method's held-out error, and return the exit status."""
    options = {"seed": arguments.seed, "max_time": arguments.max_time, "progress": console.progress}
    if arguments.methods:
        options["methods"] = [as_method(name, {}) for name in arguments.methods]
    document = apply_where(open_input(arguments, console), arguments)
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
