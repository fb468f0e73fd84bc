"""The filled file: which gaps it gets, and how it is written."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..completion import Completion
from ..data.indices import find_rows
from ..data.memory import require_dense
from ..data.observations import canonical
from ..data.tables.layout import Layout
from ..io.forms import Filler, float_type, is_huge, predict_wanted
from ..io.reading import Document
from ..io.registry import TABLES
from ..io.tables.filled import added_rows, filled_sheet, wanted_cells
from ..io.tables.output import new_sheet
from ..io.tables.sinks import check_workbook, write_sheet
from ..io.writing import check_output, write_contents
from .console import Console
from .remarks import warn_of_formulas, warn_of_rows
from .where import check_image_gaps


def write_filled(
    document: Document,
    fit: Completion,
    whole: bool,
    level: float | None,
    path: Path | None,
    kind: str,
) -> tuple[int, list[Path]]:
    """Write the output, with bounds at `level` if given; return the gaps' count and the files."""
    if isinstance(layout := document.contents.style, Layout) and kind in TABLES:
        return _write_table(document, layout, fit, whole, level, path, kind)
    return _write_tensor(document, fit, whole, level, path, kind)


def fills_whole_grid(
    document: Document, path: Path | None, kind: str, gaps: str | None, console: Console
) -> bool:
    """Decide which gaps to fill, and refuse before the fit what could not be written after it."""
    contents, obs = document.contents, document.observations
    size, listed = math.prod(obs.shape), int(np.isnan(contents.values).sum())
    if path is not None:
        check_output(path, kind, contents.axes)
        if kind == "image":
            check_image_gaps(obs, path)
    layout = contents.style if isinstance(contents.style, Layout) else None
    width = len(layout.roles.values) if layout else 1
    if contents.indices is None or kind in ("npy", "netcdf", "image"):
        if gaps == "listed":
            raise ValueError("--gaps listed needs a list of entries, as input and as output.")
        whole = True
    elif gaps is None and layout and not layout.roles.gridded and layout.extended is None:
        whole = False
    elif gaps is None:
        crowded = kind == "xlsx" and size // width > 1_000_000
        whole = size == contents.values.size or not (
            crowded or is_huge(obs.shape, len(contents.values))
        )
        if not whole:
            advice = "--gaps all fills every one" if listed else "use --save-model and then predict"
            console.warn(
                f"The full grid has {size:,} entries, so only the {listed:,} gaps that the file "
                f"lists are filled; {advice}."
            )
    else:
        whole = gaps == "all"
    if whole:
        copies = 2 * len(obs.shape) + 6 if kind in (*TABLES, "tns") else 3
        require_dense(obs.shape, copies, "Filling every gap", "Write a table, with --gaps listed.")
    if path is not None and kind == "xlsx":
        check_workbook(path, (size if whole else contents.values.size) // width, width)

    if size == len(obs):
        zeros = int((obs.values == 0).sum())
        advice = f" If its {zeros:,} zeros are gaps, pass --missing 0." * bool(zeros)
        advice = (
            " Mark them with --mask, or by transparency." if document.format == "image" else advice
        )
        console.warn(f"{document.path} has no gaps, so the output has the same values.{advice}")
    if kind in ("tns", "npy", "mat", "image") and any(a is not None for a in obs.labels):
        console.warn(f"{path} cannot hold the labels; a table, .npz or .nc file would.")
    if layout and kind in TABLES:
        warn_of_rows(layout, whole, gaps is not None, console)
        if kind == document.format == "csv":
            warn_of_formulas(layout.table, console)
    return whole


def _bounds(
    fit: Completion, level: float | None, gaps: np.ndarray, at: np.ndarray, given: np.ndarray
) -> dict[str, np.ndarray]:
    """Arrays like `given`, with an interval in the `gaps`, whose indices are `at`."""
    if level is None:
        return {}
    bounds = {"lower": given.copy(), "upper": given.copy()}
    if len(at):
        bounds["lower"][gaps], bounds["upper"][gaps] = fit.interval(at, level)
    return bounds


def _write_table(
    document: Document,
    layout: Layout,
    fit: Completion,
    whole: bool,
    level: float | None,
    path: Path | None,
    kind: str,
) -> tuple[int, list[Path]]:
    obs, added = document.observations, added_rows(layout, whole)
    values = np.vstack([layout.values, np.full((len(added), layout.values.shape[1]), np.nan)])
    positions = np.vstack([layout.positions, added])
    gaps = np.isnan(values) & wanted_cells(layout, positions)
    rows, columns = np.nonzero(gaps)
    at = positions[rows]
    at = np.column_stack([at, columns]) if layout.roles.wide else at
    values[gaps] = Filler(obs, fit.to_dense, fit.predict).at(at)
    bounds = _bounds(fit, level, gaps, at, np.full(values.shape, np.nan))
    write_sheet(filled_sheet(layout, added, values, gaps, bounds, path, kind), path, kind)
    return len(at), [path] if path else []


def _write_tensor(
    document: Document,
    fit: Completion,
    whole: bool,
    level: float | None,
    path: Path | None,
    kind: str,
) -> tuple[int, list[Path]]:
    contents, obs = document.contents, canonical(document.observations)
    if whole:
        gaps = np.full(obs.shape, True if obs.axes.where is None else obs.axes.where)
        gaps[tuple(obs.indices.T)] = False
        values = Filler(obs, fit.to_dense, fit.predict).everywhere()
        at = np.argwhere(gaps) if level else obs.indices[:0]
        filled = replace(contents, values=values, indices=None, weights=None)
    else:
        assert contents.indices is not None
        at = np.unique(contents.indices[np.isnan(contents.values)], axis=0)
        at = at[find_rows(obs.indices, at, obs.shape) < 0]
        gaps = np.concatenate([np.zeros(len(obs), bool), obs.axes.wanted(at)])
        values = np.concatenate([obs.values, predict_wanted(fit.predict, obs.axes, at)])
        filled = replace(
            contents, values=values, indices=np.vstack([obs.indices, at]), weights=None
        )
        at = at[gaps[len(obs) :]]
    if kind in TABLES:
        bounds = _bounds(fit, level, gaps, at, np.full(values.shape, np.nan))
        filled.extras = {"filled": gaps, **bounds}
        write_sheet(new_sheet(filled, path, kind), path, kind)
        return int(gaps.sum()), [path] if path else []
    assert path is not None
    filled.values = values.astype(float_type(contents.values.dtype), copy=False)
    filled.extras = _bounds(fit, level, gaps, at, filled.values)
    return int(gaps.sum()), write_contents(filled, path, kind)
