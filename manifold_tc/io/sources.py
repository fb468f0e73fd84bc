"""From the user's value to observations, and from a model back to the user's type."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..data.cluster import ClusterEntries
from ..data.entries import Entries
from ..data.observations import Observations
from . import labelled, xarrays
from .cluster import DaskForm, fill_frame, from_dask
from .forms import ArrayForm, Filler, Form, float_type, from_sparse, predict_wanted
from .frames import from_any_frame


@dataclass(frozen=True, eq=False)
class Source:
    """The user's data, and what it takes to give them back in their own type."""

    observations: Entries
    form: Form = ArrayForm()

    def fill(
        self, to_dense: Callable[[], np.ndarray], predict: Callable[[np.ndarray], np.ndarray]
    ) -> object:
        """The data with their gaps taken from a model."""
        if not isinstance(self.observations, Observations):
            wanted = partial(predict_wanted, predict, self.observations.axes)
            return fill_frame(self.observations, wanted)
        return self.form.restore(Filler(self.observations, to_dense, predict))


def is_a(data: object, library: str, *names: str) -> bool:
    """Whether `data` is of a library's class, found without importing the library."""
    return any(
        f"{kind.__module__}.".startswith(f"{library}.") and (not names or kind.__name__ in names)
        for kind in type(data).__mro__
    )


def adapt(data: Any) -> Source:
    """The source for anything that `complete` takes."""
    if is_a(data, "dask", "DataFrame") or is_a(data, "dask_expr", "DataFrame"):
        data = from_dask(data)
    if isinstance(data, ClusterEntries):
        return Source(data, DaskForm())
    if isinstance(data, Entries):
        return Source(data)
    if is_a(data, "pandas", "Series"):
        return Source(*labelled.from_series(data))
    if is_a(data, "pandas", "DataFrame") or is_a(data, "polars", "DataFrame"):
        return Source(*from_any_frame(data))
    if is_a(data, "polars", "LazyFrame"):
        raise TypeError("Give the frame itself: lazy.collect().")
    if is_a(data, "xarray", "DataArray"):
        return Source(*xarrays.from_data_array(data))
    if is_a(data, "scipy.sparse"):
        return Source(*from_sparse(data, "scipy"))
    if is_a(data, "sparse", "SparseArray"):
        return Source(*from_sparse(data, "sparse"))
    if is_a(data, "pyttb", "sptensor"):
        return Source(*from_sparse(data, "pyttb"))
    if is_a(data, "pyttb", "tensor"):
        form = ArrayForm(float_type(data.data.dtype), "pyttb")
        return Source(Observations.from_dense(data.data), form)
    if is_a(data, "xarray", "Dataset"):
        return Source(*xarrays.from_dataset(data))
    if isinstance(data, str | os.PathLike):
        raise TypeError(
            f"Read the file first: mtc.read({os.fspath(data)!r}), whose fit fills an array. To "
            "get a table or a Dataset back, open it with pandas or xarray instead, or run "
            "manifold-tc complete on the file."
        )
    array = np.asanyarray(data)
    if array.ndim == 0 and array.dtype == object:
        raise TypeError(
            f"A {type(data).__name__} is not a tensor with gaps. Give an array with NaN, "
            "Observations, a sparse array, or a pandas, xarray or pyttb object."
        )
    form = ArrayForm(float_type(array.dtype), "masked" if np.ma.isMaskedArray(array) else "plain")
    return Source(Observations.from_dense(array), form)
