"""`read`: from any supported file to observations.

A format's reader gives the file's `Contents`. The steps here are the same for every format: the
options `missing` and `mask` add gaps, and the remaining entries are checked and become
`Observations`. A `Document` keeps both, so that the command can write the file back in its form.
"""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..data.indices import check_shape
from ..data.messages import warn
from ..data.observations import Observations, needs_entries, with_gaps
from ..data.values import MERGE_RULES, DuplicateError
from ..io_base.contents import Contents, Options
from ..io_base.limits import FileError
from ..io_base.text import plain_suffix
from ..tables.layout import Layout
from ..tables.spacing import as_step
from .formats.images import marked_pixels
from .formats.netcdf import open_file, read_group, variable_axes
from .formats.netcdf_groups import Chooser
from .registry import FORMATS, TABLES, detect_format

Name = str | int

#: The options that take one item or several.
_LIST_OPTIONS = ("modes", "value", "categorical", "missing")
#: The options that have only a few valid values.
_CHOICES = {
    "index_base": (0, 1),
    "decimal": (".", ","),
    "date_order": ("dmy", "mdy"),
    "duplicates": MERGE_RULES,
    "header": (True, False),
}
#: The options that every format takes. Only the reader of a table has a use for the last two.
_COMMON_OPTIONS = ("shape", "missing", "duplicates", "categorical", "schema")
_MOST_DETAIL = 200  # characters of another library's error that are quoted


def read(
    path: str | os.PathLike[str],
    shape: Sequence[int] | None = None,
    index_base: int | None = None,
    *,
    format: str | None = None,
    modes: Sequence[Name] | None = None,
    value: Name | Sequence[Name] | None = None,
    variable: str | Sequence[str] | None = None,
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
    variable : str or list of str, optional
        Which array of a ``.mat``, ``.npz`` or NetCDF file. Several NetCDF variables with the same
        dimensions are stacked along a last mode.
    sheet : str, optional
        Which sheet of a workbook.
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

    Returns
    -------
    Observations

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
    document = open_document(path, format, as_options(given), variable_names(variable))
    for warning in document.contents.warnings_about(document.path):
        warn(warning)
    return document.observations


@dataclass(frozen=True)
class Document:
    """A file that has been read, and what it takes to give it back in the same form."""

    path: Path
    format: str
    contents: Contents
    observations: Observations


def variable_names(variable: str | Sequence[str] | None) -> list[str]:
    """The distinct names in the option `variable`, which may be one name, a list or None."""
    if variable is None:
        return []
    names = list(dict.fromkeys([variable] if isinstance(variable, str) else variable))
    if not names:
        raise ValueError("variable= is empty. Name a variable, or leave it out.")
    return names


def as_options(given: Mapping[str, Any]) -> Options:
    """Pick out and check the reading options.

    Parameters
    ----------
    given : mapping
        The arguments of `read` or the command's flags, by name. Other keys are ignored.

    Returns
    -------
    Options
        Of several variables it holds the first. `open_document` takes the whole list.
    """
    options: dict[str, Any] = {field.name: given.get(field.name) for field in fields(Options)}
    for name in _LIST_OPTIONS:
        if (item := options[name]) is not None:
            options[name] = (item,) if np.ndim(item) == 0 else tuple(item)
    options["variable"] = next(iter(variable_names(options["variable"])), None)
    if options["shape"] is not None:
        options["shape"] = check_shape(options["shape"])
    if options["every"] is not None:
        as_step(options["every"])  # only to refuse a bad one before the file is read
    options["invert_mask"] = options["invert_mask"] or None  # None stands for "not given"
    if options["invert_mask"] and options["mask"] is None:
        raise ValueError("invert_mask= needs a mask.")
    for name, valid in _CHOICES.items():
        if options[name] not in (None, *valid):
            raise ValueError(f"{name} must be one of {valid}; got {options[name]!r}.")
    return Options(**options)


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
        detail = " ".join(str(error).split())[:_MOST_DETAIL] or type(error).__name__
        raise FileError(
            path, f"cannot be read, and may be damaged or cut short ({detail})"
        ) from error


def checked_format(path: Path, kind: str | None, options: Options) -> str:
    """Return `kind`, or else the format that the file shows. Refuse options that it lacks."""
    if kind is not None and kind not in FORMATS:
        raise ValueError(f"Unknown format {kind!r}. Use one of {', '.join(FORMATS)}.")
    with reading(path):
        kind = kind or detect_format(path, options)
    valid = [*_COMMON_OPTIONS, *FORMATS[kind].options.split()]
    for field in fields(options):
        if field.name not in valid and getattr(options, field.name) is not None:
            raise FileError(path, f"is read as {kind}, to which {field.name}= does not apply")
    return kind


def read_contents(path: Path, kind: str | None, options: Options) -> tuple[str, Contents]:
    """Read one array or table as the file holds it, before `missing` and `mask` add gaps.

    Parameters
    ----------
    path : Path
    kind : str or None
        The format. With None, the file's content shows it.
    options : Options

    Returns
    -------
    kind : str
    contents : Contents
    """
    kind = checked_format(path, kind, options)
    with reading(path):
        return kind, FORMATS[kind].read(path, options)


def open_document(
    path: str | os.PathLike[str],
    kind: str | None,
    options: Options,
    variables: Sequence[str] = (),
    masks: Collection[str] = (),
) -> Document:
    """Read a file as far as its observations.

    Parameters
    ----------
    path : path
    kind : str or None
        The format. With None, the file's content shows it.
    options : Options
    variables : list of str, optional
        NetCDF variables to stack, in place of `options.variable`.
    masks : collection of str, optional
        NetCDF variables that serve as masks, and are not to be chosen as data.

    Returns
    -------
    Document
        Its contents have warnings for the caller to give.
    """
    path = Path(path).expanduser()
    kind = checked_format(path, kind, options)
    if kind == "netcdf":
        with reading(path), open_file(path) as file:
            names = variables or variable_names(options.variable)
            contents = read_group(file, names or Chooser(file, options, masks).primary(), options)
    elif len(variables) > 1:
        raise FileError(path, f"is read as {kind}, from which variable= takes one name only")
    else:
        contents = read_contents(path, kind, options)[1]

    shape = contents.axes.shape
    if options.shape not in (None, shape, variable_axes(contents).shape):
        raise FileError(path, f"has the shape {shape}, but shape= is {options.shape}")
    _apply_markers(contents, options)
    if options.mask is not None:
        _apply_mask(contents, path, kind, options)
    return Document(path, kind, contents, _observations(contents, path, kind, options))


def _apply_markers(contents: Contents, options: Options) -> None:
    """Make a gap of each value that equals a number in `missing`. Tables see to text markers."""
    markers = [marker for marker in options.missing or () if not isinstance(marker, str)]
    if markers:
        values = contents.values
        dtype = values.dtype if values.dtype.kind == "f" else None  # -999.9 must find its float32
        contents.values = np.where(np.isin(values, np.array(markers, dtype)), np.nan, values)


def _apply_mask(contents: Contents, path: Path, kind: str, options: Options) -> None:
    """Make a gap of each entry that the option `mask` does not mark as observed."""
    shape = contents.axes.shape
    mask, source = _load_mask(path, kind, options, shape)
    _check_mask(mask, source, variable_axes(contents).shape, shape)
    observed = mask.astype(bool) != bool(options.invert_mask)
    observed = observed.reshape(mask.shape + (1,) * (len(shape) - mask.ndim))
    observed = np.broadcast_to(observed, shape)
    if contents.indices is not None:
        observed = observed[tuple(contents.indices.T)]
    contents.values = np.where(observed, contents.values, np.nan)
    polarity = "0 or black" if options.invert_mask else "1 or white"
    contents.notes.append(f"the mask is {polarity} where observed")


def _load_mask(
    path: Path, kind: str, options: Options, shape: tuple[int, ...]
) -> tuple[np.ndarray, Path]:
    """The option `mask` as an array, and the file to name if it is wrong.

    It is an array already, or the name of a variable in the data's file, or a file of its own.
    """
    mask = options.mask
    if isinstance(mask, str) and "variable" in FORMATS[kind].options and not Path(mask).suffix:
        return read_contents(path, kind, Options(variable=mask))[1].dense().values, path
    if not isinstance(mask, str | os.PathLike):
        return np.asarray(mask), path
    path = Path(mask).expanduser()
    sized = Options(shape=shape if plain_suffix(path) == ".tns" else None)
    kind, contents = read_contents(path, None, sized)
    if kind != "image":
        return np.nan_to_num(contents.dense().values), path
    marked = marked_pixels(contents.values)
    if marked.ndim == 3 and marked.shape != shape:  # its colours are no mode of the data
        marked = np.asarray(marked.all(axis=2))
    return marked, path


def _check_mask(
    mask: np.ndarray, source: Path, own_shape: tuple[int, ...], shape: tuple[int, ...]
) -> None:
    """Refuse a mask that is not 1 and 0 along the first modes of a tensor of this `shape`.

    It needs two modes at least, unless the variables themselves, of `own_shape`, are series.
    """
    if mask.shape != shape[: mask.ndim] or mask.ndim < min(2, len(own_shape)):
        problem = f"the mask has the shape {mask.shape}, and the data have {own_shape}"
        if mask.ndim and mask.shape == own_shape[-mask.ndim :]:  # a map, beside a field over time
            problem += "; it marks the observed entries, and to leave land empty, use where="
        raise FileError(source, problem)
    if not (np.isin(mask, (0, 1)).all() or np.isin(mask, (0, 255)).all()):
        raise FileError(source, "the mask must hold 1 (or True) where observed, and 0 in the gaps")


def _observations(contents: Contents, path: Path, kind: str, options: Options) -> Observations:
    """The entries that are no gaps. An error says where in the file a bad one stands."""
    entries = contents.listed()
    assert entries.indices is not None
    if np.isinf(entries.values).any():
        row = int(np.argmax(np.isinf(entries.values)))
        if contents.indices is None:
            place = f"at {entries.axes.entry(entries.indices[row])}"
        else:
            place = f"in {contents.place(row)}"
        raise FileError(path, f"the value {place} is infinite; if that is a gap, pass missing=inf")
    if np.isnan(entries.values).all() and needs_entries():
        raise FileError(path, "has no observed entry; at least one value must be known")
    merge = contents.style.duplicates if isinstance(contents.style, Layout) else options.duplicates
    try:
        return with_gaps(entries.indices, entries.values, entries.axes, entries.weights, merge)
    except DuplicateError as error:
        first, second = map(contents.place, error.rows)
        problem = f"{error.entry} is a duplicate: it is in {first} and {second}. {error.REMEDY}"
        if kind in TABLES and options.modes is None:
            problem += " If a column of labels was left out, pass modes=."
            problem += " If the rows are samples, pass value= for each measurement."
        raise FileError(path, problem) from None
