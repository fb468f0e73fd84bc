"""The command's input and output files."""

from __future__ import annotations

import argparse
import math
from pathlib import Path

from ..data.entries import Entries
from ..io.reading import Document, as_options, open_document
from ..io.registry import output_format
from ..io.writing import check_output
from .console import Console


def open_input(arguments: argparse.Namespace, console: Console) -> Document:
    document = open_document(arguments.input, arguments.format, as_options(vars(arguments)))
    for doubt in document.contents.warnings:
        console.warn(f"{document.path}: {doubt}.")
    return document


def announce(document: Document, console: Console) -> None:
    console.say(f"read {document.path}: {'; '.join(document.contents.notes)}")
    console.say(extent(document.observations))


def extent(obs: Entries) -> str:
    share = 100 * len(obs) / math.prod(obs.shape)
    return f"{' × '.join(map(str, obs.shape))}, with {len(obs):,} observed entries ({share:.3g}%)"


def destination(output: str, like: str) -> tuple[Path | None, str]:
    """The output's path, which is None for standard output, and its format."""
    if output == "-":
        return None, "csv"
    path = Path(output)
    kind = output_format(path, None, like)
    check_output(path, kind)
    return path, kind
