"""Several filled copies of a table as one, with a column that numbers them."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._optional import require
from .output import add_column
from .sinks import ArrowCells, Sheet, Texts


def stacked_sheet(sheets: Sequence[Sheet], name: str) -> Sheet:
    """Put sheets that have the same columns under each other.

    Parameters
    ----------
    sheets : list of Sheet
    name : str
        That of a last column, which counts them from 1.

    Returns
    -------
    Sheet
        Without a Parquet file's index, whose values would repeat.
    """
    first, count = sheets[0], len(sheets)
    columns = [_joined(parts) for parts in zip(*(sheet.columns for sheet in sheets), strict=True)]
    whole = replace(first, names=list(first.names), columns=columns, parquet=None)
    whole.length = count * first.length
    if first.order is not None:
        whole.order = np.concatenate([first.order + n * first.length for n in range(count)])
    add_column(whole, name, np.repeat(np.arange(1, count + 1), first.length))
    return whole


def _joined(parts: Sequence[Any]) -> Iterable[object]:
    """Join the parts of a column, as the same kind of column."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    if all(hasattr(part, "to_arrow") for part in parts):
        arrow = require("pyarrow", "io")
        tables = [arrow.table([part.to_arrow()], ["cells"]) for part in parts]
        return ArrowCells(arrow.concat_tables(tables, promote_options="permissive")["cells"])
    cells = itertools.chain.from_iterable(parts)
    return Texts(cells) if isinstance(parts[0], Texts) else cells
