"""``manifold-tc info``: what a file holds, and how it was read."""

from __future__ import annotations

import argparse
import math
from typing import Any

import numpy as np

from ..data.labels import as_texts
from ..data.observations import Observations
from ..display.tables import printable
from .console import Console
from .files import open_input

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
    }
    if arguments.json:
        console.print_json(facts)
    else:
        for title, text in _lines(facts):
            print(printable(f"{title:<9} {text}"))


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


def _lines(facts: dict[str, Any]) -> list[tuple[str, str]]:
    """Lay the facts out as (title, text) pairs."""
    values = "from {min:.6g} to {max:.6g}, mean {mean:.6g}, {zeros:,} zeros"
    return [
        ("file", f"{facts['input']} ({facts['format']})"),
        *(("" if n else "read as", note) for n, note in enumerate(facts["read_as"])),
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
