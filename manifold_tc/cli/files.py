"""Opening the command's input, and checking its output before any work."""

from __future__ import annotations

import argparse
import math
import os
from collections.abc import Sequence
from pathlib import Path

from ..data.entries import Entries
from ..display.columns import role_table
from ..io.reading import Document, as_options, open_document, variable_names
from ..io.registry import output_format
from ..io.writing import check_output
from .console import Console


def open_input(
    arguments: argparse.Namespace, console: Console, variables: Sequence[str] = ()
) -> Document:
    """Read the input as the flags say, and give its warnings.

    `variables` are those of a NetCDF file to read, in place of the flag ``--variable``.
    """
    document = open_document(
        arguments.input,
        arguments.format,
        as_options(vars(arguments)),
        variables or variable_names(arguments.variable),
        mask_variables(arguments),
    )
    for warning in document.contents.warnings_about(document.path):
        console.warn(warning)
    return document


def mask_variables(arguments: argparse.Namespace) -> list[str]:
    """The variables of the input that ``--where`` and ``--test`` may name, which are no data."""
    names = []
    for flag in ("where", "test"):
        if (name := getattr(arguments, flag, None)) is None:
            continue
        inner = getattr(arguments, f"{flag}_choice").variable
        if inner is None or not os.path.exists(arguments.input):
            names.append(name)
        elif os.path.samefile(name, arguments.input):  # as in in.nc:land
            names.append(inner)
    return names


def announce(document: Document, console: Console) -> None:
    """Say how a file was read, and what it holds."""
    console.say(f"read {document.path}: {'; '.join(document.contents.notes)}")
    console.say(extent(document.observations))
    console.say_table(role_table(document.observations))


def extent(obs: Entries) -> str:
    """Describe the shape of a tensor, and how much of it is observed."""
    share = 100 * len(obs) / math.prod(obs.shape)
    return f"{' × '.join(map(str, obs.shape))}, with {len(obs):,} observed entries ({share:.3g}%)"


def destination(output: str, like: str) -> tuple[Path | None, str]:
    """Check the flag ``-o``, and return its path (None for standard output) and its format.

    A name such as out.txt, which shows no format, takes the format `like`.
    """
    if output == "-":
        return None, "csv"
    path = Path(output)
    kind = output_format(path, None, like)
    check_output(path, kind)
    return path, kind
