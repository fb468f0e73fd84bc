"""The command's input and output files."""

from __future__ import annotations

import argparse
import math
import os
from pathlib import Path

from ..data.entries import Entries
from ..io.atomic import check_writable
from ..io.limits import FileError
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


def check_targets(arguments: argparse.Namespace) -> None:
    """Refuse an output that cannot be written, or would replace an input or another output."""
    used = [arguments.input, arguments.model, arguments.mask]
    for name in ("output", "save_model", "checkpoint"):
        target = getattr(arguments, name)
        if target is None or (name, target) == ("output", "-"):
            continue
        for other in filter(None, used):
            linked = os.path.exists(target) and os.path.exists(other)
            if os.path.samefile(target, other) if linked else _real(target) == _real(other):
                flag = f"--{name.replace('_', '-')}"
                raise FileError(Path(target), f"would be overwritten; give {flag} another name")
        check_writable(target)
        used.append(target)
    if arguments.output == "-" and arguments.json:
        raise ValueError("--json and -o - cannot both print. Give -o a file name.")


def _real(path: str) -> str:
    return os.path.normcase(os.path.realpath(path))


def destination(output: str, like: str) -> tuple[Path | None, str]:
    """The output's path, which is None for standard output, and its format."""
    if output == "-":
        return None, "csv"
    path = Path(output)
    kind = output_format(path, None, like)
    check_output(path, kind)
    return path, kind
