"""The flags ``--categorical``, ``--bounds``, ``--circular``, ``--features`` and ``--max-gap``.

They become the arguments of `complete` of the same names, and are recorded on the document before
the fit, so that whatever writes the output knows which gaps stay.
"""

from __future__ import annotations

import argparse
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import cast

from ..data.axes import Axes
from ..data.modes import mode_number
from ..data.observations import Observations
from ..io.reading import Document, checked_format, open_document
from ..io.registry import TABLES
from ..io.sources import Source
from ..io_base.contents import Options
from ..io_base.limits import FileError
from ..knowledge.arguments import Stated, with_stated
from ..tables.layout import Layout

#: The flags' names among the parsed arguments.
FLAGS = ("categorical", "bounds", "circular", "features", "max_gap")


def apply_knowledge(
    document: Document, arguments: argparse.Namespace, elsewhere: Collection[str] = ()
) -> Document:
    """The document, with what the flags state on its entries.

    `elsewhere` names the variables of a NetCDF file that are fitted apart from these.
    """
    if all(getattr(arguments, name) is None for name in FLAGS):
        return document
    if document.format == "triples":
        raise ValueError("Triples have no variables to describe. Leave out the flags that do.")
    axes = document.observations._axes
    features = None
    if arguments.features is not None:
        features = _features(arguments.features, arguments.features_mode, axes, bool(elsewhere))
    stated = Stated(
        [name for name in arguments.categorical or () if name not in elsewhere],
        by_name(arguments.bounds, elsewhere),
        by_name(arguments.circular, elsewhere),
        features,
        arguments.max_gap,
    )
    obs = cast(Observations, with_stated(Source(document.observations), None, stated).observations)
    contents = document.contents
    contents.axes = replace(contents.axes, where=obs._axes.where, knowledge=obs._axes.knowledge)
    if isinstance(contents.style, Layout):
        contents.style.axes = contents.axes
    return replace(document, observations=obs)


def by_name(pairs: list[tuple[str | None, object]] | None, elsewhere: Collection[str]) -> object:
    """A repeated flag as a dict. A setting for all the variables has the key None, and is first."""
    if pairs is None:
        return None
    in_order = sorted(pairs, key=lambda pair: pair[0] is not None)
    return {name: value for name, value in in_order if name not in elsewhere and value}


def _features(
    path: str, mode: str | None, axes: Axes, may_lack: bool
) -> dict[int, Observations] | None:
    """Read the file of ``--features``, for the named mode or the one that a column is named after.

    With `may_lack`, a file that describes no mode of these entries is passed over.
    """
    names = [name for name in axes.names if name]
    if mode is not None and not (may_lack and mode not in names):
        number = mode_number(int(mode) if mode.isdecimal() else mode, len(axes.shape), axes.names)
        rows = _labelled_by(path, axes.name(number))
        return {number: rows or open_document(path, None, Options()).observations}
    for name in names if mode is None else ():
        if rows := _labelled_by(path, name):
            return {axes.names.index(name): rows}
    if may_lack:
        return None
    raise ValueError(
        f"{path} has no column named after a mode ({', '.join(axes.column_names)}). Say which "
        f"mode its rows describe, as in --features {axes.name(0) or 0}={path}."
    )


def _labelled_by(path: str, name: str | None) -> Observations | None:
    """A table read with the column `name` as its labels, or None if it cannot be."""
    if name is None or checked_format(Path(path), None, Options()) not in TABLES:
        return None
    layout = open_document(path, None, Options()).contents.style
    if not isinstance(layout, Layout) or name not in layout.table.names:
        return None
    obs = open_document(path, None, Options(modes=(name,))).observations
    if len(obs.shape) != 2:
        raise FileError(Path(path), f"must have one row for each {name}")
    return obs
