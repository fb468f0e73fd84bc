"""From the user's data to observations, and from a model back to the user's container.

`adapt` picks the reader for the container's class. Each reader gives the entries and a `Form`,
which can build the container again; a `Source` holds the two. Classes are recognised by name,
since their libraries are optional and slow to import.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from ..data.cluster import ClusterEntries
from ..data.entries import Entries
from ..data.masked import as_array
from ..data.observations import Observations, with_axes
from ..io_base.forms import (
    ArrayForm,
    Filler,
    Form,
    from_dense,
    from_pydata,
    from_scipy,
    from_sptensor,
    predict_wanted,
)
from ..tables.frames import labelled
from ..tables.frames.reading import from_any_frame
from ..tables.schema import Schema
from . import xarrays
from .cluster import DaskForm, fill_frame, from_dask
from .lines import with_mode


@dataclass(frozen=True, eq=False)
class Source:
    """The user's data, and what it takes to give them back in their own type."""

    observations: Entries
    form: Form = ArrayForm()

    def fill(
        self, to_dense: Callable[[], np.ndarray], predict: Callable[[np.ndarray], np.ndarray]
    ) -> object:
        """Give back the data with their gaps taken from a model.

        Parameters
        ----------
        to_dense : callable
            Gives the model's values everywhere, as a new array.
        predict : callable
            Maps (m, K) indices to the model's m values there.

        Returns
        -------
        object
            A new container like the one that was given. That of a Dask DataFrame is lazy.
        """
        if not isinstance(self.observations, Observations):
            wanted = partial(predict_wanted, predict, self.observations._axes)
            return fill_frame(self.observations, wanted)
        return self.form.restore(Filler(self.observations, to_dense, predict))


def is_a(data: object, library: str, *names: str) -> bool:
    """Whether `data` is of a library's class, found without importing the library.

    Parameters
    ----------
    data : object
    library : str
        The package that defines the class, such as "pandas" or "scipy.sparse".
    *names : str
        The names of the classes that count, with their subclasses. By default, any does.

    Returns
    -------
    bool
    """
    return any(
        f"{kind.__module__}.".startswith(f"{library}.") and (not names or kind.__name__ in names)
        for kind in type(data).__mro__
    )


def library_of(data: object) -> str:
    """Name the library of a labelled container, or give "numpy" for anything else."""
    return next((name for name in ("pandas", "polars", "xarray") if is_a(data, name)), "numpy")


def order_of(data: Any) -> int | None:
    """Count the modes of an array, a Series or a DataArray. Other containers give None."""
    if is_a(data, "pandas", "Series"):
        return int(data.index.nlevels)
    if is_a(data, "polars", "Series"):
        return 1
    if isinstance(data, np.ndarray) or is_a(data, "xarray", "DataArray"):
        return int(data.ndim)
    if isinstance(data, list | tuple) and len(data) > 0:
        return 1 + as_array(data[0]).ndim
    return None


def _from_one_series(data: Any) -> Source:
    """Read n values as an n × 1 table. Its column has no label, so any other series matches it."""
    table, form = with_mode(data, library_of(data), 1)
    source = adapt(table)
    obs = cast(Observations, source.observations)
    axes = replace(obs._axes, labels=(obs._axes.along(0), None), schema=None)
    return Source(with_axes(obs, axes), replace(form, inner=source.form))


def adapt(data: Any, categorical: Sequence[Hashable] = (), schema: Schema | None = None) -> Source:
    """Read the entries of anything that `complete` takes.

    Parameters
    ----------
    data : object
        An array, a sparse array, a frame, an xarray or pyttb object, or entries.
    categorical : list, optional
        A frame's columns of codes or text to fill with their own levels.
    schema : Schema, optional
        That of an earlier table, whose roles a frame's columns of the same names take.

    Returns
    -------
    Source
    """
    if is_a(data, "dask", "DataFrame") or is_a(data, "dask_expr", "DataFrame"):
        data = from_dask(data)
    if isinstance(data, ClusterEntries):
        return Source(data, DaskForm())
    if isinstance(data, Entries):
        return Source(data)
    if order_of(data) == 1:
        return _from_one_series(data)
    if is_a(data, "pandas", "Series"):
        return Source(*labelled.from_series(data))
    if is_a(data, "pandas", "DataFrame") or is_a(data, "polars", "DataFrame"):
        return Source(*from_any_frame(data, categorical, schema))
    if is_a(data, "polars", "LazyFrame"):
        raise TypeError("Give the frame itself: lazy.collect().")
    if is_a(data, "xarray", "DataArray"):
        return Source(*xarrays.from_data_array(data))
    if is_a(data, "xarray", "Dataset"):
        return Source(*xarrays.from_dataset(data))
    if is_a(data, "scipy.sparse"):
        return Source(*from_scipy(data))
    if is_a(data, "sparse", "SparseArray"):
        return Source(*from_pydata(data))
    if is_a(data, "pyttb", "sptensor"):
        return Source(*from_sptensor(data))
    if is_a(data, "pyttb", "tensor"):
        obs, form = from_dense(data.data)
        return Source(obs, replace(form, kind="pyttb"))
    if isinstance(data, str | os.PathLike):
        raise TypeError(
            f"Read the file first: mtc.read({os.fspath(data)!r}), whose fit fills an array. To "
            "get a table or a Dataset back, open it with pandas or xarray instead, or run "
            "manifold-tc complete on the file."
        )
    return Source(*from_dense(data))
