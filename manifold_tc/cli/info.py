"""``manifold-tc info``: what a file holds, and how it was read."""

from __future__ import annotations

import argparse
import math
from typing import Any

import numpy as np

from ..data.knowledge import NO_LEVEL
from ..data.labels import as_texts
from ..data.messages import listing
from ..data.observations import Observations
from ..display.columns import role_table
from ..display.tables import printable, text_lines
from ..io.reading import Document
from ..tables.layout import Layout
from .console import Console
from .files import open_input

_MOST_COLUMNS = 40  # that get a line of their own
_EMPTY_SHOWN = 5  # empty slices that are named for each mode


def run(arguments: argparse.Namespace, console: Console) -> None:
    """Print the facts about the input, as text or as JSON."""
    document = open_input(arguments, console)
    obs = document.observations
    facts: dict[str, Any] = {
        "input": arguments.input,
        "format": document.format,
        "read_as": document.contents.notes,
        "shape": obs.shape,
        "observed": len(obs),
        "density": len(obs) / math.prod(obs.shape),
        "values": {
            "min": obs.values.min(),
            "mean": obs.values.mean(),
            "max": obs.values.max(),
            "zeros": int((obs.values == 0).sum()),
        },
        "modes": [_mode_facts(obs, mode) for mode in range(len(obs.shape))],
        "columns": _column_facts(document),
    }
    if arguments.json:
        console.print_json(facts)
        return
    _print_titled(_source_lines(facts))
    if roles := role_table(obs):
        for rows in (roles, _column_table(facts["columns"])):
            print("", *text_lines(rows), sep="\n")
        print()
    _print_titled(_tensor_lines(facts))


def _print_titled(lines: list[tuple[str, str]]) -> None:
    for title, text in lines:
        print(printable(f"{title:<9} {text}"))


def _column_facts(document: Document) -> list[dict[str, Any]]:
    """The role of each column of a table and, for numbers and categories, its gaps and range."""
    layout, axes = document.contents.style, document.observations._axes
    if not isinstance(layout, Layout):
        return []
    categories = {category.name: category for category in axes.knowledge.categories}
    facts = []
    for column in axes.schema.columns:
        own: dict[str, Any] = {"name": column.name, "role": column.role, "reason": column.reason}
        if category := categories.get(column.name):
            codes = category.codes[tuple(layout.positions.T)]
            own |= {"gaps": int((codes == NO_LEVEL).sum()), "levels": category.levels}
        elif column.variable is not None:
            values = layout.values[:, column.variable]
            given = values[~np.isnan(values)]
            own["gaps"] = len(values) - len(given)
            if len(given):
                own |= {"min": given.min(), "max": given.max()}
        facts.append(own)
    return facts


def _column_table(columns: list[dict[str, Any]]) -> list[tuple[str, str, str]]:
    """Lay out the `_column_facts` of the columns that can have gaps, under a header."""
    counted = [column for column in columns if "gaps" in column]
    rows = [("column", "gaps", "values")]
    for column in counted[:_MOST_COLUMNS]:
        if "levels" in column:
            values = listing(list(map(str, column["levels"].tolist())))
        else:
            values = "from {min:.6g} to {max:.6g}".format(**column) if "min" in column else "none"
        rows.append((column["name"], f"{column['gaps']:,}", values))
    if rest := counted[_MOST_COLUMNS:]:
        rows.append((f"{len(rest):,} more", f"{sum(column['gaps'] for column in rest):,}", ""))
    return rows


def _mode_facts(obs: Observations, mode: int) -> dict[str, Any]:
    """A mode's size, its first and last labels, and its slices that have no entry."""
    size, labels = obs.shape[mode], obs.labels[mode]
    used = np.unique(obs.indices[:, mode])
    # The first few empty slices lie within this range, however large the mode is.
    searched = np.arange(min(size, len(used) + _EMPTY_SHOWN))
    empty = np.setdiff1d(searched, used)[:_EMPTY_SHOWN]
    shown = np.concatenate([[0, size - 1], empty])
    base = obs._axes.index_base or 0
    first, last, *empties = as_texts(shown + base if labels is None else labels[shown])
    return {
        "name": obs.mode_names[mode],
        "size": size,
        "first": first,
        "last": last,
        "empty_slices": size - len(used),
        "empty": empties,
    }


def _source_lines(facts: dict[str, Any]) -> list[tuple[str, str]]:
    """Lay out the facts about the file as (title, text) pairs."""
    return [
        ("file", f"{facts['input']} ({facts['format']})"),
        *(("" if n else "read as", note) for n, note in enumerate(facts["read_as"])),
    ]


def _tensor_lines(facts: dict[str, Any]) -> list[tuple[str, str]]:
    """The same for the facts about the tensor."""
    values = "from {min:.6g} to {max:.6g}, mean {mean:.6g}, {zeros:,} zeros"
    return [
        ("shape", " × ".join(map(str, facts["shape"]))),
        ("observed", f"{facts['observed']:,} of {math.prod(facts['shape']):,} entries"),
        ("density", f"{100 * facts['density']:.3g}%"),
        ("values", values.format(**facts["values"])),
        *((f"mode {n}", _mode_text(mode)) for n, mode in enumerate(facts["modes"])),
    ]


def _mode_text(mode: dict[str, Any]) -> str:
    """One line for the `_mode_facts` of a mode."""
    text = f"{mode['size']:,} slices from {mode['first']} to {mode['last']}; "
    text += f"{mode['empty_slices']:,} empty"
    if mode["empty"]:
        more = ", …" if mode["empty_slices"] > _EMPTY_SHOWN else ""
        text += f" ({', '.join(mode['empty'])}{more})"
    return f"{mode['name']}: {text}" if mode["name"] else text
