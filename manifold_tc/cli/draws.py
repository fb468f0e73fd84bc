"""``--draws N``: several filled copies in one output, for multiple imputation.

A table gets them under each other, with a column that numbers them. A NetCDF file gets a dimension.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..completion import Completion
from ..io.formats.netcdf_draws import write_netcdf_draws
from ..io.reading import Document
from ..io.registry import TABLES
from ..tables.files.sinks import write_sheet
from ..tables.files.stacked import stacked_sheet
from .output import filled_contents, filled_table

_NAME = "draw"


def check_draws_output(document: Document, kind: str, arguments: argparse.Namespace) -> None:
    """Refuse, before the fit, an input or an output of this `kind` that can have no draws."""
    if not arguments.draws:
        return
    if arguments.interval:
        raise ValueError("--draws and --interval make different outputs. Give one of them.")
    if document.format == "triples":
        raise ValueError("Triples have no gaps to draw. Leave out --draws.")
    if kind not in (*TABLES, "netcdf"):
        raise ValueError("--draws writes a table or NetCDF. Give -o a .csv, .parquet or .nc name.")


def write_draws(
    groups: Sequence[tuple[Document, Iterable[Completion]]],
    whole: bool,
    path: Path | None,
    kind: str,
) -> tuple[int, list[Path]]:
    """Write the copies.

    Parameters
    ----------
    groups : list of (Document, iterable of Completion)
        The input with its copies, and any further groups of a NetCDF file with theirs.
    whole, path, kind
        As in `write_filled`.

    Returns
    -------
    count : int
        How many gaps each copy has filled.
    files : list of Path
    """
    if kind in TABLES:
        document, copies = groups[0]
        tables = [filled_table(document, copy, whole, None, path, kind) for copy in copies]
        write_sheet(stacked_sheet([sheet for sheet, _ in tables], _NAME), path, kind)
        return tables[0][1], [path] if path else []
    assert path is not None  # standard output takes a table
    filled = [
        [filled_contents(document, copy, True, None, kind) for copy in copies]
        for document, copies in groups
    ]
    by_copy = [[contents for contents, _ in copy] for copy in zip(*filled, strict=True)]
    write_netcdf_draws(by_copy, _NAME, path)
    return sum(group[0][1] for group in filled), [path]
