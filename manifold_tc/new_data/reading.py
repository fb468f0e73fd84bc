"""Reading new data in the way that the fitted data were read.

A few new rows cannot show which column is what, or which variables have gaps, so the fitted data
decide. New data may have no known value at all, and a single slice may lack the mode that grows.
"""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from ..data.axes import Axes
from ..data.entries import Entries
from ..data.messages import muted, warn
from ..data.observations import Observations, empty_allowed
from ..io.lines import SqueezedForm, with_mode
from ..io.reading import Document, open_document
from ..io.sources import Source, adapt, is_a, library_of, order_of
from ..io.xarrays import from_dataset
from ..io_base.contents import Options
from ..tables.frames.labelled import FrameForm

#: Warnings about the roles of columns, which the fit has settled, and about rows that new data
#: need not have.
SETTLED_CODES = ("labels-as-values", "ids-as-values", "absent-times")
#: What readers call the mode that lists a table's columns, or a file's variables.
_VARIABLE_MODES = ("column", "variable")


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
    if isinstance(data, Entries) and not isinstance(data, Observations):
        raise TypeError("New entries cannot be on a cluster. Give their Dask DataFrame instead.")
    with empty_allowed(), muted(*SETTLED_CODES):
        if _is_one_slice(data, fitted, growing):
            whole, form = with_mode(data, library_of(data), growing, fitted.name(growing))
            source = _read(whole, fitted)
            source = replace(source, form=replace(form, inner=source.form))
        else:
            source = _read(data, fitted)
    return source, _partial_modes(data, source)


def open_new(
    path: str | os.PathLike[str],
    fitted: Axes,
    kind: str | None = None,
    options: Options | None = None,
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

    Returns
    -------
    Document
    """
    with empty_allowed():
        return open_document(path, kind, options or Options())


def _is_one_slice(data: Any, fitted: Axes, growing: int) -> bool:
    """Tell whether the data have every mode but the growing one. One series is no such slice."""
    if is_a(data, "xarray"):
        return fitted.name(growing) is not None and fitted.name(growing) not in data.dims
    if is_a(data, "polars") or (fitted.shape[1:] == (1,) and growing == 0):
        return False
    return order_of(data) == len(fitted.shape) - 1 and (library_of(data) == "numpy" or growing < 2)


def _read(data: Any, fitted: Axes) -> Source:
    """Read data that have all their modes."""
    if is_a(data, "xarray", "Dataset"):
        return Source(*from_dataset(data, fitted_variables(data, fitted)))
    return adapt(data)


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
    last = len(fitted.shape) - 1
    labels = fitted.along(last)
    if labels is not None and fitted.name(last) not in dataset.dims:
        wanted = [str(label) for label in labels]
    elif fitted.knowledge.variable is not None:
        wanted = [fitted.knowledge.variable]
    else:
        return None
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
    return {mode for mode in range(len(axes.shape)) if axes.name(mode) not in _VARIABLE_MODES}
