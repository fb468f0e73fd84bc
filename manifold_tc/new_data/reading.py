"""Reading new data in the way that the fitted data were read.

A few new rows cannot show which column is what, or which variables have gaps, so the fitted data
decide. New data may have no known value at all, and a single slice may lack the mode that grows.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..data.axes import Axes
from ..data.entries import Entries
from ..data.messages import muted, warn
from ..data.observations import Observations, empty_allowed
from ..io.lines import SqueezedForm, with_mode
from ..io.reading import Document, checked_format, open_document, reading
from ..io.registry import TABLES, read_table
from ..io.sources import Source, adapt, is_a, library_of, order_of
from ..io.xarrays import from_dataset
from ..io_base.contents import Options
from ..tables.frames.labelled import FrameForm
from .columns import VARIABLE_MODES, schema_for

#: Warnings about the roles of columns, which the fit has settled, and about rows that new data
#: need not have.
SETTLED_CODES = ("labels-as-values", "ids-as-values", "absent-times")


def read_new(data: Any, fitted: Axes, growing: int) -> tuple[Source, set[int]]:
    """Read new data of any type.

    Parameters
    ----------
    data
        Anything that `complete` takes, a single slice of that, or the path of a file.
    fitted : Axes
    growing : int
        The mode that a single slice lacks.

    Returns
    -------
    source : Source
    partial : set of int
        The modes along which they need not have every fitted label, as they list their entries.
    """
    if isinstance(data, str | os.PathLike):
        document = open_new(data, fitted)
        for warning in document.contents.warnings_about(document.path):
            warn(warning)
        data = document.observations
    is_remote = isinstance(data, Entries) and not isinstance(data, Observations)
    if is_remote or is_a(data, "dask", "DataFrame", "Series"):
        raise TypeError("Only fill takes a Dask DataFrame as new data. Load it with compute().")
    with empty_allowed(), muted(*SETTLED_CODES):
        if _is_one_slice(data, fitted, growing):
            whole, form = with_mode(data, library_of(data), growing, fitted.name(growing))
            source = _read(whole, fitted, growing)
            source = replace(source, form=replace(form, inner=source.form))
        else:
            source = _read(data, fitted, growing)
    return source, _partial_modes(data, source)


def open_new(
    path: str | os.PathLike[str],
    fitted: Axes,
    kind: str | None = None,
    options: Options | None = None,
    variables: Sequence[str] = (),
) -> Document:
    """Read a file of new data.

    Parameters
    ----------
    path : path
    fitted : Axes
    kind : str, optional
        The format. By default the file's content shows it.
    options : Options, optional
        What the user says about the file. Whatever it leaves out is taken from the fitted data.
    variables : list of str, optional
        Those of a NetCDF file. By default, the fitted ones.

    Returns
    -------
    Document
    """
    path, options = Path(path).expanduser(), options or Options()
    found = checked_format(path, kind, options)
    if found == "triples" and fitted.schema is not None:  # a few rows of text can look like them
        found = "csv"
    if found in TABLES and not (options.modes or options.value):
        options = _table_options(path, found, fitted, options)
    if found == "netcdf" and not variables:
        variables = _variable_names(fitted) or ()
    with empty_allowed():
        document = open_document(path, found, options, variables)
    contents = document.contents
    contents.warnings = [note for note in contents.warnings if note.code not in SETTLED_CODES]
    return document


def _table_options(path: Path, kind: str, fitted: Axes, options: Options) -> Options:
    """Add the fitted roles to the options for a table's file."""
    with reading(path):
        names = read_table(path, kind, options).names
    if (schema := schema_for(fitted, names)) is not None:
        return replace(options, schema=schema)
    if len(fitted.shape) == 2 and len(names) == fitted.shape[1] and fitted.index_base is None:
        return replace(options, value=tuple(range(1, len(names) + 1)))
    return options


def _is_one_slice(data: Any, fitted: Axes, growing: int) -> bool:
    """Tell whether the data have every mode but the growing one. One series is no such slice."""
    if is_a(data, "xarray"):
        return fitted.name(growing) is not None and fitted.name(growing) not in data.dims
    if is_a(data, "polars") or (fitted.shape[1:] == (1,) and growing == 0):
        return False
    return order_of(data) == len(fitted.shape) - 1 and (library_of(data) == "numpy" or growing < 2)


def _read(data: Any, fitted: Axes, growing: int) -> Source:
    """Read data that have all their modes."""
    if is_a(data, "xarray", "Dataset"):
        return Source(*from_dataset(data, fitted_variables(data, fitted)))
    if is_a(data, "pandas", "DataFrame") or is_a(data, "polars", "DataFrame"):
        if fitted.schema is not None and fitted.schema.matrix and growing == len(fitted.shape) - 1:
            return adapt(data)  # the columns are the times
        return adapt(data, schema=schema_for(fitted, list(map(str, data.columns))))
    return adapt(data)


def _variable_names(fitted: Axes) -> list[str] | None:
    """Return the names of the variables that a model of a Dataset or a NetCDF file has."""
    last = len(fitted.shape) - 1
    labels = fitted.along(last)
    if labels is not None and (fitted.name(last) or "").rstrip("_") == "variable":
        return [str(label) for label in labels]
    return None if fitted.knowledge.variable is None else [fitted.knowledge.variable]


def fitted_variables(dataset: Any, fitted: Axes) -> list[Any] | None:
    """Find the variables of an xarray Dataset that a model was fitted to.

    Parameters
    ----------
    dataset : xarray.Dataset
    fitted : Axes

    Returns
    -------
    list or None
        Their names in the fitted order, or None if the model does not name them.
    """
    by_text = {str(name): name for name in dataset.data_vars}
    wanted = _variable_names(fitted)
    if wanted is None or len(by_text) == len(wanted) == 1:
        return list(by_text.values()) if len(by_text) == 1 else None
    if absent := [name for name in wanted if name not in by_text]:
        raise ValueError(
            f"The new Dataset lacks the variables {', '.join(absent)}, which the model was fitted "
            f"to. It has {', '.join(by_text) or 'none'}."
        )
    return [by_text[name] for name in wanted]


def _partial_modes(data: Any, source: Source) -> set[int]:
    """Find the modes whose labels come from rows, as opposed to columns or dimensions."""
    axes, form = source.observations._axes, source.form
    if isinstance(form, SqueezedForm):
        return set()
    if isinstance(form, FrameForm):
        return set(range(len(form.rows.levels)))
    if isinstance(data, Observations) or is_a(data, "pandas") or is_a(data, "polars"):
        return listed_modes(axes)
    return set()


def listed_modes(axes: Axes) -> set[int]:
    """Return the modes of a list of entries, less any that stands for its columns of values."""
    return {mode for mode in range(len(axes.shape)) if axes.name(mode) not in VARIABLE_MODES}
