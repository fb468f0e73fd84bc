"""Data with one mode fewer than their tensor: a single series, or a single new slice.

They are read with a mode of size 1 added, and `SqueezedForm` takes it off again. So a series of n
values is fitted as an n × 1 table.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.masked import as_array
from ..data.observations import Observations
from ..io_base.forms import Filler, Form

#: The name of the dimension that an xarray object gains, where the fit has none for it.
_ADDED = "series"


@dataclass(frozen=True, eq=False)
class SqueezedForm(Form):
    """The form `inner`, without its mode of size 1.

    Attributes
    ----------
    inner : Form
    mode : int
    library : {"numpy", "pandas", "polars", "xarray"}
    has_label : bool
        Whether the data had a label for that mode: a name, or a scalar coordinate.
    dimension : str
        xarray's name for the mode.
    """

    inner: Form
    mode: int
    library: str
    has_label: bool = False
    dimension: str = _ADDED

    def restore(self, filler: Filler) -> object:
        whole: Any = self.inner.restore(filler)
        if self.library == "numpy":
            return whole.squeeze(self.mode)
        if self.library == "polars":
            return whole.to_series()
        if self.library == "xarray":
            return whole.squeeze(self.dimension, drop=not self.has_label)
        series = whole.iloc[:, 0] if self.mode else whole.iloc[0]
        return series if self.has_label else series.rename(None)

    def filled_values(self, filler: Filler) -> np.ndarray:
        return self.inner.filled_values(filler)

    def given_values(self, obs: Observations) -> np.ndarray:
        return self.inner.given_values(obs)

    def left_out(self) -> list[str]:
        return self.inner.left_out()


def with_mode(
    data: Any, library: str, mode: int, name: str | None = None
) -> tuple[Any, SqueezedForm]:
    """Add a mode of size 1 to some data.

    Parameters
    ----------
    data : array, Series, DataArray or Dataset
    library : {"numpy", "pandas", "polars", "xarray"}
    mode : int
        Where the mode goes. A pandas Series becomes a row with 0, and a column with 1.
    name : str, optional
        The mode's name, for xarray.

    Returns
    -------
    data
        An array, a frame, or an xarray object.
    form : SqueezedForm
        Its `inner` is still to be replaced by the form of those data.
    """
    if library == "numpy":
        return np.expand_dims(as_array(data), mode), SqueezedForm(Form(), mode, library)
    if library == "polars":
        return data.to_frame(), SqueezedForm(Form(), mode, library)
    if library == "xarray":
        name = name or _ADDED
        form = SqueezedForm(Form(), mode, library, name in data.coords, name)
        return data.expand_dims(name, axis=min(mode, len(data.dims))), form
    frame = data.to_frame() if mode else data.to_frame().T.infer_objects()
    return frame, SqueezedForm(Form(), mode, library, has_label=data.name is not None)
