"""Matching rows: each gap from the rows that agree with its own row exactly, or nearly.

Real tables repeat records, and experiments repeat settings. A regression smooths over such ties.
Here a neighbour weighs ``Π_j 1 / (|q_j − q′_j| + ε)`` over the row's known quantiles `q`.
"""

from __future__ import annotations

import numpy as np

from ..ensemble import Ensemble
from ..grids import slices_as_rows
from ..kinds import Kind
from ..nearness import from_neighbors, quantiles
from ..work import Work
from .dense import add_dense

_NEIGHBORS, _WIDEST = 100, 32  # wider rows agree too seldom
_TIE, _ESTIMATED_TIE = 0.005, 0.1  # ε, where the neighbour's value is known and where it is not
_ESTIMATE_WEIGHT = 0.1  # of an estimated value in the mean, beside a known one


def match_rows(table: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """Every cell of a `table` with NaN in its gaps, from other rows. `estimate` is a first fill."""
    known = ~np.isnan(table)
    filled = np.where(known, table, estimate).astype(np.float32)
    places = quantiles(filled)
    ties = np.where(known, _TIE, _ESTIMATED_TIE).astype(np.float32)
    trust = np.where(known, 1.0, _ESTIMATE_WEIGHT).astype(np.float32)

    def predict(rows: slice, nearest: np.ndarray) -> np.ndarray:
        unlike = np.log(np.abs(places[nearest] - places[rows, None]) + ties[nearest])
        distances = unlike @ known[rows, :, None].astype(np.float32)
        weights = np.exp(distances.min(axis=1, keepdims=True) - distances) * trust[nearest]
        return np.sum(weights * filled[nearest], axis=1) / weights.sum(axis=1)

    return from_neighbors(predict, filled, known, _NEIGHBORS)


def match_member(ensemble: Ensemble, mode: int) -> Work:
    """Add the matches among the slices of `mode`, starting from the best member's fill."""
    if ensemble.cells > _WIDEST * ensemble.obs.shape[mode]:
        return
    base = ensemble.best

    def fill(table: np.ndarray) -> np.ndarray:
        return match_rows(table, np.moveaxis(base.tensor._expand(), mode, 0).reshape(table.shape))

    add_dense(ensemble, Kind.MATCHES, slices_as_rows(fill, mode)).bases = (base,)
    yield
