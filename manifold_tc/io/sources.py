"""From the user's value to observations, and from a model back to the user's type."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..tensors.entries import Entries
from ..tensors.observations import Observations


@dataclass(frozen=True, eq=False)
class Source:
    """The user's data, and what it takes to give them back in their own type."""

    observations: Any
    dtype: str = "float64"
    masked: bool = False

    def fill(
        self, to_dense: Callable[[], np.ndarray], predict: Callable[[np.ndarray], np.ndarray]
    ) -> Any:
        """The data with their gaps taken from a model."""
        filled = to_dense()
        filled[tuple(self.observations.indices.T)] = self.observations.values
        filled = filled.astype(self.dtype, copy=False)
        return np.ma.masked_array(filled, mask=False) if self.masked else filled


def adapt(data: Any) -> Source:
    """The source for anything that `complete` takes."""
    if isinstance(data, Entries):
        return Source(data)
    array = np.asanyarray(data)
    dtype = array.dtype.name if array.dtype.kind == "f" else "float64"
    return Source(Observations.from_dense(array), dtype, np.ma.isMaskedArray(array))
