"""`read`: from any supported file to observations."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.indices import check_shape
from ..data.messages import warn
from ..data.observations import Observations, with_gaps
from ..data.tables.layout import Layout
from ..data.tables.spacing import as_step
from ..data.values import MERGE_RULES, DuplicateError
from .contents import Contents, Options
from .formats.images import marked_pixels
from .limits import FileError
from .registry import FORMATS, TABLES, detect_format
from .text import plain_suffix

Name = str | int


def read(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    index_base: int | None = None,
    *,
    format: str | None = None,
    modes: Sequence[Name] | None = None,
    value: Name | Sequence[Name] | None = None,
    variable: str | None = None,
    sheet: str | None = None,
    mask: ArrayLike | os.PathLike[str] | None = None,
    invert_mask: bool = False,
    missing: float | str | Sequence[float | str] | None = None,
    duplicates: str | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    every: str | timedelta | None = None,
) -> Observations:
    """Read the known entries of a tensor from a file, with its labels.

    No option is needed for an ordinary file. Where a file can be read in two ways, the error
    names the line and the option that settles it.

    Parameters
    ----------
    path : path
        Coordinates (``.tns``), a table (CSV, TSV, xlsx, Parquet, MovieLens), knowledge-graph
        triples, ``.mat``, ``.npy``, ``.npz``, NetCDF or an image. Text may be compressed.
    shape : tuple of int, optional
        The size of each mode, where the file does not give it.
    index_base : {0, 1}, optional
        What indices count from. With this or `shape`, a table holds indices, not labels.
    format : str, optional
        One of tns, mat, npy, npz, netcdf, csv, xlsx, parquet, triples and image.
    modes, value : optional
        A table's columns of labels and of values, by name or by number from 1.
    variable, sheet : str, optional
        Which array of a ``.mat``, ``.npz`` or NetCDF file, or which sheet of a workbook.
    mask : array, path or variable name, optional
        True, 1 or white where observed; the opposite with `invert_mask`.
    missing : number, str or list, optional
        Further values that mark a gap, such as 0 or -999.
    duplicates : {"mean", "sum", "last"}, optional
        How to merge entries with the same index.
    header, delimiter, decimal, encoding, date_order : optional
        How a table is written. `decimal` is "." or ","; `date_order` is "dmy" or "mdy".
    every : str or timedelta, optional
        The step of a table's times, such as "15min", "1h", "1d" or "1mo". Absent ones are added.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sales.csv")
    ...     _ = path.write_text("shop;year;sales\\nA;2023;1,5\\nA;2024;\\nB;2024;2,5\\n")
    ...     read(path)
    Observations(2 entries of 2×2: shop × year)
    """
    given = locals()
    document = open_document(path, format, as_options(given))
    for doubt in document.contents.warnings:
        warn(f"{document.path}: {doubt}.")
    return document.observations


@dataclass(frozen=True)
class Document:
    """A file that has been read, and what it takes to give it back in the same form."""

    path: Path
    format: str
    contents: Contents
    observations: Observations


def as_options(given: dict[str, Any]) -> Options:
    """The checked reading options among `given`."""
    options = {field.name: given.get(field.name) for field in fields(Options)}
    for name in ("modes", "value", "missing"):
        if (item := options[name]) is not None:
            options[name] = (item,) if np.ndim(item) == 0 else tuple(item)
    if options["shape"] is not None:
        options["shape"] = check_shape(options["shape"])
    if options["every"] is not None:
        as_step(options["every"])
    options["invert_mask"] = options["invert_mask"] or None
    if options["invert_mask"] and options["mask"] is None:
        raise ValueError("invert_mask= needs a mask.")
    for name, valid in {
        "index_base": (0, 1),
        "decimal": (".", ","),
        "date_order": ("dmy", "mdy"),
        "duplicates": MERGE_RULES,
        "header": (True, False),
    }.items():
        if options[name] not in (None, *valid):
            raise ValueError(f"{name} must be one of {valid}; got {options[name]!r}.")
    return Options(**options)  # type: ignore[arg-type]


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever a parser raises on a damaged file as one error that names the file."""
    mode = path.stat().st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISDIR(mode)):
        raise FileError(path, "is a pipe or a device; save its content to a file first")
    if stat.S_ISDIR(mode) and not any(next(path.rglob(p), None) for p in ("*.parq*", "*.pq")):
        raise FileError(path, "is a folder without Parquet files; give one file")
    try:
        yield
    except (FileError, ImportError, MemoryError, PermissionError, Warning):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise FileError(
            path, f"cannot be read, and may be damaged or cut short ({detail})"
        ) from error


def read_contents(path: Path, kind: str | None, options: Options) -> tuple[str, Contents]:
    """A file's format, and what it holds."""
    if kind is not None and kind not in FORMATS:
        raise ValueError(f"Unknown format {kind!r}. Use one of {', '.join(FORMATS)}.")
    with reading(path):
        kind = kind or detect_format(path, options)
        valid = ["shape", "missing", "duplicates", *FORMATS[kind].options.split()]
        for field in fields(options):
            if field.name not in valid and getattr(options, field.name) is not None:
                raise FileError(path, f"is read as {kind}, to which {field.name}= does not apply")
        return kind, FORMATS[kind].read(path, options)


def open_document(path: str | os.PathLike[str], kind: str | None, options: Options) -> Document:
    """Read a file of the format `kind`, or of the one that its content shows."""
    path = Path(path).expanduser()
    kind, contents = read_contents(path, kind, options)
    shape = contents.axes.shape
    if options.shape not in (None, shape):
        raise FileError(path, f"has the shape {shape}, but shape= is {options.shape}")
    if markers := [word for word in options.missing or () if not isinstance(word, str)]:
        floats = contents.values.dtype.kind == "f"  # -999.9 must find its float32
        _hide(
            contents,
            np.isin(contents.values, np.array(markers, contents.values.dtype if floats else None)),
        )
    if options.mask is not None:
        observed = _mask(path, kind, options, shape)
        _hide(
            contents,
            ~(observed if contents.indices is None else observed[tuple(contents.indices.T)]),
        )
        polarity = "0 or black" if options.invert_mask else "1 or white"
        contents.notes.append(f"the mask is {polarity} where observed")

    entries = contents.listed()
    assert entries.indices is not None
    if np.isinf(entries.values).any():
        row = int(np.argmax(np.isinf(entries.values)))
        where = entries.axes.entry(entries.indices[row])
        where = f"at {where}" if contents.indices is None else f"in {contents.place(row)}"
        raise FileError(path, f"the value {where} is infinite; if that is a gap, pass missing=inf")
    if np.isnan(entries.values).all():
        raise FileError(path, "has no observed entry; at least one value must be known")
    merge = contents.style.duplicates if isinstance(contents.style, Layout) else options.duplicates
    try:
        obs = with_gaps(entries.indices, entries.values, entries.axes, entries.weights, merge)
    except DuplicateError as error:
        first, second = map(contents.place, error.rows)
        problem = f"{error.entry} is a duplicate: it is in {first} and {second}. {error.REMEDY}"
        if kind in TABLES and options.modes is None:
            problem += " If a column of labels was left out, pass modes=."
            problem += " If the rows are samples, pass value= for each measurement."
        raise FileError(path, problem) from None
    return Document(path, kind, contents, obs)


def _hide(contents: Contents, gaps: np.ndarray) -> None:
    contents.values = np.where(gaps, np.nan, contents.values)


def _mask(path: Path, kind: str, options: Options, shape: tuple[int, ...]) -> np.ndarray:
    """Where the mask says that entries are observed. It may leave out the last modes."""
    mask = options.mask
    if isinstance(mask, str) and "variable" in FORMATS[kind].options and not Path(mask).suffix:
        mask = read_contents(path, kind, Options(variable=mask))[1].dense().values
    elif isinstance(mask, str | os.PathLike):
        path = Path(mask).expanduser()
        sized = Options(shape=shape if plain_suffix(path) == ".tns" else None)
        kind, contents = read_contents(path, None, sized)
        mask = np.nan_to_num(contents.dense().values)
        if kind == "image":
            mask = marked_pixels(contents.values)
            if mask.ndim == 3 and mask.shape != shape:
                mask = mask.all(axis=2)
    mask = np.asarray(mask)
    if mask.shape != shape[: mask.ndim] or mask.ndim < 2:
        problem = f"the mask has the shape {mask.shape}, and the data have {shape}"
        if mask.ndim and mask.shape == shape[-mask.ndim :]:  # a map, beside a field over time
            problem += "; it marks the observed entries, and to leave land empty, use where="
        raise FileError(path, problem)
    if not (np.isin(mask, (0, 1)).all() or np.isin(mask, (0, 255)).all()):
        raise FileError(path, "the mask must hold 1 (or True) where observed, and 0 in the gaps")
    observed = mask.astype(bool) != bool(options.invert_mask)
    return np.broadcast_to(observed.reshape(mask.shape + (1,) * (len(shape) - mask.ndim)), shape)
