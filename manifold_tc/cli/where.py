"""``--where``: the cells to fill, from a variable, a column or a file, or those ever seen.

The flag is ``NAME[:VARIABLE][=VALUES]``. NAME is looked for among the input's own columns or
variables, then among the words "seen" and "all", and last as a file. The result is a mask that
broadcasts to the data, and is true in the cells whose gaps are to be filled.
"""

from __future__ import annotations

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..completion import load
from ..data.axes import Axes
from ..data.entries import Entries
from ..data.indices import find_rows
from ..data.messages import listing, some_names
from ..data.observations import Observations, canonical
from ..io.formats.images import SUFFIXES, TRANSPARENT, marked_pixels
from ..io.formats.netcdf import variable_axes
from ..io.masks import aligned, broadcasting
from ..io.reading import Document, read_contents
from ..io.registry import FORMATS
from ..io.where import SEEN, limited, seen_mask
from ..io.where_frames import cell_mask
from ..io_base.contents import Options, SeveralTensors
from ..io_base.limits import FileError
from ..io_base.text import plain_suffix
from ..tables.layout import Layout
from ..tables.table import clean, fold
from .where_flag import Choice

_EVERYWHERE = "all"
#: What a column's cells may hold, in lower case, for it to be a mask by itself.
_TRUE = ("1", "1.0", "true", "yes")
_FALSE = ("0", "0.0", "false", "no", "")


def apply_where(document: Document, arguments: argparse.Namespace) -> Document:
    """The document, with its gaps limited by the flag or else by the model that is loaded."""
    obs, contents, mask = document.observations, document.contents, None
    if arguments.where is not None:
        mask = flag_mask(document, arguments.where, arguments.where_choice)
    elif getattr(arguments, "model", None):
        saved = load(arguments.model)._source.observations
        mask = saved._axes.where if saved.shape == obs.shape else None
    if mask is None:
        return document
    obs = limited(obs, mask)
    contents.axes = replace(contents.axes, where=obs._axes.where)
    contents.notes.append(f"only gaps in the {mask.mean():.1%} of cells inside --where count")
    if isinstance(contents.style, Layout):
        contents.style.axes = contents.axes
    return replace(document, observations=obs)


def flag_mask(document: Document, name: str, choice: Choice) -> np.ndarray:
    """The mask that the flag's NAME stands for. `choice` is the rest of the flag."""
    obs, layout = document.observations, document.contents.style
    if document.format == "triples":
        raise ValueError(f"{choice.flag} does not apply to triples, which have no gaps.")
    known = document.contents.others if "variable" in FORMATS[document.format].options else []
    if isinstance(layout, Layout):
        known = layout.table.names
        if fold(name) in map(fold, known) and not os.path.isfile(name):
            return _column_mask(layout, name, choice)
    elif name in known:
        return _file_mask(document.path, document.format, replace(choice, variable=name), obs._axes)
    if name.partition(":")[0] == SEEN and not choice.values:
        return seen_mask(obs, name)
    if name == _EVERYWHERE and not choice.values:
        return np.ones((1,) * len(obs.shape), bool)
    if not os.path.exists(name):
        inside = f", nor is it one of the input's {listing(known)}" if known else ""
        raise ValueError(
            f"{choice.flag} {choice.text}: there is no such file{inside}. Give a mask, or "
            f"{SEEN} for the cells that are observed at some time."
        )
    # NetCDF variables that are stacked along a last mode share one mask.
    mask = _file_mask(Path(name), None, choice, variable_axes(document.contents))
    return mask.reshape(mask.shape + (1,) * (len(obs.shape) - mask.ndim))


def _column_mask(layout: Layout, name: str, choice: Choice) -> np.ndarray:
    """The cells of the table's rows in which the column `name` is true, or has a chosen value.

    If the column depends on one mode alone, such as a station's country, the mask runs along that
    mode, and so also covers the rows that the table lacks.
    """
    column = layout.table.columns[layout.table.find(name)]
    texts = [clean(text).casefold() for text in column.distinct]
    wanted = [value.strip().casefold() for value in choice.values]
    other = [text for text in texts if text not in _TRUE + _FALSE]
    if other and not wanted:
        raise _not_a_mask(choice, other)
    rows = np.isin(texts, wanted or _TRUE)[column.codes]
    shape, positions = layout.axes.shape, layout.positions
    for mode, along in enumerate(positions.T):
        mask = np.bincount(along[rows], minlength=shape[mode]) > 0
        every_position_listed = np.bincount(along, minlength=shape[mode]).all()
        if every_position_listed and np.array_equal(mask[along], rows):
            return mask.reshape([-1 if axis == mode else 1 for axis in range(len(shape))])
    columns = np.zeros((1, len(shape) - positions.shape[1]), int)
    return cell_mask(rows[:, None], positions, columns, shape)


def _not_a_mask(choice: Choice, found: list[str]) -> ValueError:
    """The error for a mask that holds the values `found`, none of which was chosen."""
    return ValueError(
        f"{choice.flag} {choice.text} holds {listing(found)}, and not only 1 and 0. Say which "
        f"values mark the cells, as in {choice.flag} {choice.text}={found[0]}."
    )


def _file_mask(path: Path, kind: str | None, choice: Choice, axes: Axes) -> np.ndarray:
    """Where the array in a file is 1 or white, or has the chosen values. A gap counts as 0.

    `kind` is the file's format if that is known, and `axes` are the data's.
    """
    shape = axes.shape if plain_suffix(path) == ".tns" else None
    try:
        kind, contents = read_contents(path, kind, Options(shape, variable=choice.variable))
    except SeveralTensors as error:  # whose advice would be a flag of the input
        problem = f"holds several tensors ({some_names(error.names)})"
        raise FileError(path, f"{problem}; name one, as in {path}:{error.names[0]}") from None
    raw, own = contents.dense().values, contents.axes
    values = np.nan_to_num(raw)
    if kind == "image":
        if choice.values in ((), ("0",)):
            values = marked_pixels(raw)
        own = Axes(values.shape)
    if choice.values:
        try:
            chosen = np.array(choice.values, float).astype(np.result_type(values, np.float32))
        except ValueError:
            raise ValueError(
                f"{choice.flag} {choice.text}: give numbers after =, as in =0."
            ) from None
        mask = np.isin(values, chosen)
    elif np.isin(values, (0, 1)).all() or np.isin(values, (0, 255)).all():
        mask = values != 0
    else:
        raise _not_a_mask(choice, [f"{value:g}" for value in np.unique(values[values != 0])])
    if kind == "image" and mask.ndim == 3 and mask.shape != axes.shape:
        mask = np.asarray(mask.all(axis=2))
    return _placed(mask, own, axes, path)


def _placed(mask: np.ndarray, own: Axes, axes: Axes, path: Path) -> np.ndarray:
    """Match the axes of a mask, `own`, to the data's `axes`. `path` is the mask's file.

    They are matched by name if the two share any, or else to the data's first or last modes.
    """
    if (set(own.names) & set(axes.names)) - {None}:
        return aligned(mask, own, axes)
    spare = len(axes.shape) - mask.ndim
    fits_first = mask.shape == axes.shape[: mask.ndim]
    fits_last = mask.shape == axes.shape[spare:]
    if spare > 0 and fits_first and fits_last and not axes.pixel_type:
        raise FileError(
            path,
            f"has the shape {mask.shape}, which fits both the first and the last modes of "
            f"{axes.shape}; save it with size 1 along the other modes",
        )
    if fits_first:
        placed, start = mask.reshape(mask.shape + (1,) * spare), 0
    else:
        placed, start = broadcasting(mask, axes.shape), spare
    if not any(labels is not None for labels in own.labels):
        return placed
    names = axes.column_names[start : start + mask.ndim]
    return aligned(mask, replace(own, names=tuple(names)), axes)


def outside_gaps(obs: Entries, indices: np.ndarray) -> np.ndarray:
    """Which of `indices` are neither observed nor inside the mask."""
    outside = ~obs._axes.wanted(indices)
    if outside.any() and isinstance(obs, Observations):
        outside &= find_rows(canonical(obs).indices, indices, obs.shape) < 0
    return outside


def check_image_gaps(obs: Observations, path: Path) -> None:
    """Refuse, before the fit, a format in which the pixels outside the mask cannot stay empty."""
    if obs._axes.where is None or SUFFIXES.get(path.suffix.lower(), "PNG") in TRANSPARENT:
        return
    empty = np.full(obs.shape, ~obs._axes.where)
    empty[tuple(obs.indices.T)] = False
    if empty.any():
        raise FileError(path, "cannot leave the gaps outside --where empty; write a .png file")
