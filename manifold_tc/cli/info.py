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


def run(arguments: argparse.Namespace, console: Console) -> None:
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
        "modes": [_mode(obs, mode) for mode in range(len(obs.shape))],
    }
    if arguments.json:
        console.print_json(facts)
        return

    values = "from {min:.6g} to {max:.6g}, mean {mean:.6g}, {zeros:,} zeros"
    lines = [
        ("file", f"{arguments.input} ({document.format})"),
        *(("" if n else "read as", note) for n, note in enumerate(facts["read_as"])),
        ("shape", " × ".join(map(str, obs.shape))),
        ("observed", f"{len(obs):,} of {math.prod(obs.shape):,} entries"),
        ("density", f"{100 * facts['density']:.3g}%"),
        ("values", values.format(**facts["values"])),
    ]
    for number, mode in enumerate(facts["modes"]):
        name, more = f"{mode['name']}: " * bool(mode["name"]), mode["empty_slices"] > 5
        text = f"{name}{mode['size']:,} slices from {mode['first']} to {mode['last']}; "
        text += f"{mode['empty_slices']:,} empty"
        if mode["empty"]:
            text += f" ({', '.join(mode['empty'])}{', …' * more})"
        lines.append((f"mode {number}", text))
    for title, text in lines:
        print(printable(f"{title:<9} {text}"))


def _mode(obs: Observations, mode: int) -> dict[str, Any]:
    size, labels = obs.shape[mode], obs.labels[mode]
    used = np.unique(obs.indices[:, mode])
    empty = np.setdiff1d(np.arange(min(size, len(used) + 5)), used)[:5]
    shown = np.concatenate([[0, size - 1], empty])
    base = obs.axes.index_base or 0
    first, last, *empties = as_texts(shown + base if labels is None else labels[shown])
    return {
        "name": obs.mode_names[mode],
        "size": size,
        "first": first,
        "last": last,
        "empty_slices": size - len(used),
        "empty": empties,
    }
