"""The filled file: which gaps it gets, and how it is written.

A file that lists its entries, as a table or a .tns file does, has two kinds of gap: those that it
lists with an empty value, and the cells of the grid that it does not mention. The output fills the
*whole* grid, or only the *listed* gaps where the grid is far larger than the file.
"""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..completion import Completion
from ..data.axes import Axes
from ..data.indices import find_rows, pick
from ..data.memory import require_dense
from ..data.messages import DataWarning, some_names
from ..data.observations import Observations, canonical
from ..io.formats.netcdf_output import write_groups
from ..io.reading import Document
from ..io.registry import TABLES
from ..io.writing import check_output, write_contents
from ..io_base.contents import Contents
from ..io_base.forms import Filler, float_type, is_huge, predict_wanted
from ..tables.files.categories import level_fills
from ..tables.files.digits import rounded
from ..tables.files.filled import added_rows, filled_sheet, wanted_cells
from ..tables.files.output import new_sheet
from ..tables.files.sinks import Sheet, check_workbook, write_sheet
from ..tables.layout import Layout
from .console import Console
from .fitting import Fitted
from .remarks import warn_of_formulas, warn_of_rows, warn_of_unused
from .where import check_image_gaps

#: The formats that hold a full array, and no list of entries.
_ARRAY_FORMATS = ("npy", "netcdf", "image")
_UNLABELLED_FORMATS = ("tns", "npy", "mat", "image")
#: The formats that spell their numbers, and so get rounded fills.
_TEXT_FORMATS = ("csv", "tns")
_WORKBOOK_ROWS = 1_000_000  # a sheet holds little more
#: Memory for filling a whole grid, in arrays of its size. A list of entries also needs the indices.
DENSE_COPIES = 3
_LISTED_COPIES = 6
_LISTED_COPIES_PER_MODE = 2


# Before the fit


def fills_whole_grid(
    document: Document,
    path: Path | None,
    kind: str,
    gaps: str | None,
    console: Console,
    alone: bool = True,
) -> bool:
    """Decide which gaps to fill, and refuse before the fit what could not be written after it.

    Parameters
    ----------
    document : Document
    path, kind
        The output, which is None for standard output, and its format.
    gaps : {"all", "listed", None}
        The flag ``--gaps``.
    console : Console
        It gets the warnings about the output.
    alone : bool
        Whether this is the only tensor of the file that is filled.

    Returns
    -------
    bool
        True for the whole grid, and False for the listed gaps.
    """
    contents, obs = document.contents, document.observations
    if path is not None:
        check_output(path, kind, contents.axes)
        if kind == "image":
            check_image_gaps(obs, path)
    whole = _choose_whole_grid(contents, kind, gaps, console)
    _check_room(contents, whole, path, kind)

    has_empty_levels = any(category.has_gaps_to_fill for category in obs._axes.knowledge.categories)
    if alone and math.prod(obs.shape) == len(obs) and not has_empty_levels:
        console.warn(_no_gaps_warning(document))
    if kind in _UNLABELLED_FORMATS and any(labels is not None for labels in obs.labels):
        fact = f"{path} cannot hold the labels; a table, .npz or .nc file would."
        console.warn(DataWarning(fact, code="left-out"))
    layout = _layout(contents)
    if layout and kind in TABLES:
        warn_of_rows(layout, whole, gaps is not None, console)
        if kind == document.format == "csv":
            warn_of_formulas(layout.table, console)
    elif layout:
        warn_of_unused(layout, path)
    return whole


def _layout(contents: Contents) -> Layout | None:
    """The roles of the input's rows and columns, if it is a table."""
    return contents.style if isinstance(contents.style, Layout) else None


def _values_per_row(contents: Contents) -> int:
    """How many of the tensor's entries one row of an output table holds."""
    layout = _layout(contents)
    return len(layout.roles.values) if layout else 1


def _choose_whole_grid(contents: Contents, kind: str, gaps: str | None, console: Console) -> bool:
    """Whether to fill the whole grid: as the formats require, as `gaps` says, or by its size."""
    if contents.indices is None or kind in _ARRAY_FORMATS:
        if gaps == "listed":
            raise ValueError("--gaps listed needs a list of entries, as input and as output.")
        return True
    if gaps is not None:
        return gaps == "all"
    layout = _layout(contents)
    if layout and not layout.roles.gridded and layout.extended is None:
        return False  # its rows were never meant to cover a grid, and --every adds none

    size = math.prod(contents.axes.shape)
    too_long = kind == "xlsx" and size // _values_per_row(contents) > _WORKBOOK_ROWS
    too_large = too_long or is_huge(contents.axes.shape, len(contents.values))
    if size == contents.values.size or not too_large:
        return True
    listed = int(np.isnan(contents.values).sum())
    advice = "--gaps all fills every one" if listed else "use --save-model and then predict"
    fact = (
        f"The full grid has {size:,} entries, so only the {listed:,} gaps that the file lists are "
        f"filled; {advice}."
    )
    console.warn(DataWarning(fact, code="listed-gaps-only"))
    return False


def _check_room(contents: Contents, whole: bool, path: Path | None, kind: str) -> None:
    """Refuse an output that would not fit in memory, or in a workbook's sheet."""
    shape = contents.axes.shape
    if whole:
        copies = DENSE_COPIES
        if kind in (*TABLES, "tns"):
            copies = _LISTED_COPIES + _LISTED_COPIES_PER_MODE * len(shape)
        require_dense(shape, copies, "Filling every gap", "Write a table, with --gaps listed.")
    if path is not None and kind == "xlsx":
        entries = math.prod(shape) if whole else contents.values.size
        width = _values_per_row(contents)
        check_workbook(path, entries // width, width)


def _no_gaps_warning(document: Document) -> DataWarning:
    """Say that there is nothing to fill, and how gaps may be marked."""
    zeros = int((document.observations.values == 0).sum())
    remedy = ""
    if document.format == "image":
        remedy = "Mark them with --mask, or by transparency."
    elif zeros:
        remedy = f"If its {zeros:,} zeros are gaps, pass --missing 0."
    fact = f"{document.path} has no gaps, so the output has the same values."
    return DataWarning(fact, remedy, code="no-gaps")


# After the fit


def write_filled(
    document: Document,
    fit: Completion,
    whole: bool,
    level: float | None,
    path: Path | None,
    kind: str,
) -> tuple[int, list[Path]]:
    """Write the output.

    Parameters
    ----------
    document, fit
        The input, and the fit of its observations.
    whole : bool
        Whether to fill the whole grid, or only the listed gaps.
    level : float or None
        That of the bounds to write beside the fills, if any.
    path, kind
        The output, which is None for standard output, and its format.

    Returns
    -------
    count : int
        How many gaps were filled.
    files : list of Path
    """
    if kind in TABLES:
        sheet, count = filled_table(document, fit, whole, level, path, kind)
        write_sheet(sheet, path, kind)
        return count, [path] if path else []
    assert path is not None  # standard output takes a table
    filled, count = filled_contents(document, fit, whole, level, kind)
    return count, write_contents(filled, path, kind)


def filled_table(
    document: Document,
    fit: Completion,
    whole: bool,
    level: float | None,
    path: Path | None,
    kind: str,
) -> tuple[Sheet, int]:
    """Make the table that `write_filled` writes for these arguments, and count its gaps."""
    if layout := _layout(document.contents):
        return _own_table(document, layout, fit, whole, level, path, kind)
    filled, count = filled_contents(document, fit, whole, level, kind)
    return new_sheet(filled, path, kind), count


def write_filled_groups(
    document: Document, fitted: Fitted, level: float | None, path: Path, console: Console
) -> tuple[int, list[Path]]:
    """`write_filled`, for a NetCDF output that holds further groups beside the primary one."""
    filled, count = filled_contents(document, fitted.fit, True, level, "netcdf")
    tensors = [filled]
    for group in fitted.further:
        with console.about(some_names(group.names)):
            filled, more = filled_contents(group.document, group.fit, True, level, "netcdf")
        tensors.append(filled)
        count += more
    write_groups(tensors, path)
    return count, [path]


def _own_table(
    document: Document,
    layout: Layout,
    fit: Completion,
    whole: bool,
    level: float | None,
    path: Path | None,
    kind: str,
) -> tuple[Sheet, int]:
    """A table with its own rows and columns, and any added rows; and the gaps' count."""
    obs, added = document.observations, added_rows(layout, whole)
    values = np.vstack([layout.values, np.full((len(added), layout.values.shape[1]), np.nan)])
    positions = np.vstack([layout.positions, added])
    gaps = np.isnan(values) & wanted_cells(layout, positions)
    rows, columns = np.nonzero(gaps)
    at = positions[rows]
    if layout.roles.wide:  # its columns of values are the tensor's last mode
        at = np.column_stack([at, columns])
    values[gaps] = Filler(obs, fit.to_dense, fit.predict).at(at)
    levels = []
    if any(category.fill for category in layout.roles.categories):
        knowledge = fit._filled_observations()._axes.knowledge
        levels = level_fills(layout, knowledge, positions, np.where(gaps, values, np.nan))
    bounds = _bounds(fit, level, gaps, at, np.full(values.shape, np.nan))
    if kind in _TEXT_FORMATS:
        for column, given in enumerate(layout.values.T):
            own = [array[:, column] for array in (values, *bounds.values())]
            _round_fills(own, gaps[:, column], given, at[columns == column], obs._axes)
    sheet = filled_sheet(layout, added, values, gaps, bounds, path, kind, levels)
    beside = [fills for fills in levels if fills.given.column not in layout.roles.values]
    return sheet, len(at) + sum(int(fills.is_filled.sum()) for fills in beside)


def filled_contents(
    document: Document, fit: Completion, whole: bool, level: float | None, kind: str
) -> tuple[Contents, int]:
    """The input's contents with their gaps filled and with any bounds, and the gaps' count.

    For a table, they also mark the fills, and the bounds are empty beside the given values. In an
    array, the bounds repeat those.
    """
    contents, obs = document.contents, canonical(document.observations)
    if whole:
        indices, values = None, Filler(obs, fit.to_dense, fit.predict).everywhere()
        gaps = np.full(obs.shape, True if obs._axes.where is None else obs._axes.where)
        gaps[tuple(obs.indices.T)] = False
        needs_indices = level or kind in _TEXT_FORMATS
        at = np.argwhere(gaps) if needs_indices else obs.indices[:0]
    else:
        listed = _listed_gaps(contents, obs)
        indices = np.vstack([obs.indices, listed])
        values = np.concatenate([obs.values, predict_wanted(fit.predict, obs._axes, listed)])
        gaps = np.concatenate([np.zeros(len(obs), bool), obs._axes.wanted(listed)])
        at = indices[gaps]
    if kind in TABLES:
        extras = {"filled": gaps, **_bounds(fit, level, gaps, at, np.full(values.shape, np.nan))}
    else:
        values = values.astype(float_type(contents.values.dtype), copy=False)
        extras = _bounds(fit, level, gaps, at, values)
    if kind in _TEXT_FORMATS:
        ends = [extras[side] for side in ("lower", "upper") if side in extras]
        _round_fills([values, *ends], gaps, obs.values, at, obs._axes)
    filled = replace(contents, values=values, indices=indices, weights=None, extras=extras)
    return filled, int(gaps.sum())


def _round_fills(
    arrays: list[np.ndarray], gaps: np.ndarray, given: np.ndarray, at: np.ndarray, axes: Axes
) -> None:
    """Round, in place, the `gaps` of one variable's fills and of the ends of their intervals.

    `given` are its known values, and `at` the indices of the gaps.
    """
    knowledge = axes.knowledge
    limits = [
        None if side is None else pick(side, at) for side in (knowledge.lower, knowledge.upper)
    ]
    fills, *ends = (rounded(array[gaps], given, *limits) for array in arrays)
    if ends:  # beside a limit, an end may have kept other digits than its fill
        ends = [np.minimum(ends[0], fills), np.maximum(ends[1], fills)]
    for array, values in zip(arrays, [fills, *ends], strict=True):
        array[gaps] = values


def _listed_gaps(contents: Contents, obs: Observations) -> np.ndarray:
    """The indices that a file lists with no value, unless a duplicate row gives them one."""
    assert contents.indices is not None
    empty = np.unique(contents.indices[np.isnan(contents.values)], axis=0)
    return empty[find_rows(obs.indices, empty, obs.shape) < 0]


def _bounds(
    fit: Completion, level: float | None, gaps: np.ndarray, at: np.ndarray, given: np.ndarray
) -> dict[str, np.ndarray]:
    """Two copies of `given`, with the ends of an interval in the `gaps`, whose indices are `at`."""
    if level is None:
        return {}
    bounds = {"lower": given.copy(), "upper": given.copy()}
    if len(at):
        bounds["lower"][gaps], bounds["upper"][gaps] = fit.interval(at, level)
    return bounds
