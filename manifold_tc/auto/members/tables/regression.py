"""Column regression: each column of a table from the others that its row has.

The rows are taken as Gaussian, and their covariance is learnt by expectation maximisation. That is
what chained ridge regressions converge to, at a small part of their cost.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ..ensemble import Ensemble
from ..grids import Filler, known_mean, known_spread, slices_as_columns
from ..kinds import Kind
from ..warps import nominate_powers
from ..work import Work
from .dense import add_dense

_WIDEST = 100  # columns; each row costs the cube of its gaps
_NARROW, _LEAST_OBSERVED = 32, 0.2  # wider rows that are nearly all gaps cost much and tell little
_ROUNDS, _LEARNING_CELLS, _FEWEST_ROWS = 8, 100_000, 1500  # a larger table learns from a sample
_BLOCK_NUMBERS = 2**21  # of the rows' inverses at a time, which bounds memory
_RIDGES = (1.0, 20.0)  # pseudo-rows of independent columns, for each ten columns
_FEW_ROWS = 100  # for each column; with more, a stronger ridge changes nothing
_ROWS_PER_COLUMN = 2  # fewer cannot determine a covariance


class GaussianRows:
    """A Gaussian model of the rows of a `table` with NaN in its gaps."""

    def __init__(self, table: np.ndarray, ridge: float) -> None:
        self.centre, self.scale = known_mean(table, 0), known_spread(table, 0)
        width, self.standard = table.shape[1], (table - self.centre) / self.scale
        rows = self.standard[~np.isnan(table).all(axis=1)]
        rows = rows[:: 1 + len(rows) // max(_LEARNING_CELLS // width, _FEWEST_ROWS)]
        filled, prior = np.nan_to_num(rows), ridge * width / 10 / max(len(rows), 1)
        self.mean = np.zeros(width)
        self.covariance = filled.T @ filled / max(len(rows), 1)
        self.covariance[np.diag_indices(width)] = 1 + prior
        for _ in range(_ROUNDS):
            filled, doubt = np.empty(rows.shape), np.zeros(width * width)
            for group, gaps, inverses, completed in self._conditioned(rows):
                filled[group] = completed
                pairs = gaps[:, :, None] * width + gaps[:, None]
                doubt += np.bincount(pairs.ravel(), inverses.ravel(), width * width)
            shift = filled.mean(axis=0)
            self.mean, filled = self.mean + shift, filled - shift
            moments = (filled.T @ filled + doubt.reshape(width, width)) / len(rows)
            self.covariance = (moments + moments.T + 2 * prior * np.eye(width)) / (2 + 2 * prior)

    def _conditioned(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """For groups of standard rows with equally many gaps: their numbers, the gaps' columns and
        covariance, and the rows less the mean, with the gaps' conditional mean.
        """
        self.precision, absent = np.linalg.inv(self.covariance), np.isnan(rows)
        width = rows.shape[1]
        counts = absent.sum(axis=1) % width  # an empty row gets the mean, and needs no solve
        for count in np.unique(counts):
            members = np.flatnonzero(counts == count)
            for group in np.array_split(
                members, 1 + len(members) * count * width // _BLOCK_NUMBERS
            ):
                gaps = np.argsort(~absent[group], axis=1, kind="stable")[:, :count]
                inverses = np.linalg.inv(self.precision[gaps[:, :, None], gaps[:, None]])
                completed = np.where(absent[group], 0.0, rows[group] - self.mean)
                pulls = np.take_along_axis(completed @ self.precision, gaps, 1)
                np.put_along_axis(completed, gaps, -(inverses @ pulls[..., None])[..., 0], 1)
                yield group, gaps, inverses, completed

    def _left_out(self) -> Iterator[tuple[np.ndarray, ...]]:
        """Those groups of all rows, with how far each known cell lies from what the rest predict,
        and how each gap's mean follows it.
        """
        for group, gaps, inverses, completed in self._conditioned(self.standard):
            links = self.precision[gaps]
            follows = -inverses @ links
            own = np.diag(self.precision) + np.einsum("nmj,nmj->nj", links, follows)
            known = ~np.isnan(self.standard[group])
            misses = known * (completed @ self.precision) / np.where(known, own, 1.0)
            yield group, gaps, follows, self.mean + completed, misses

    def predictions(self) -> np.ndarray:
        """Every cell from the other known cells of its row."""
        result = np.empty(self.standard.shape)
        for group, _, _, filled, misses in self._left_out():
            result[group] = filled - misses
        return self.centre + self.scale * result

    def without_a_column(self) -> Callable[[int], np.ndarray]:
        """From a column to the standard table, filled as if that column were empty."""
        parts = list(self._left_out())

        def without(column: int) -> np.ndarray:
            result = np.empty(self.standard.shape)
            for group, gaps, follows, filled, misses in parts:
                result[group] = filled
                result[group[:, None], gaps] -= follows[..., column] * misses[:, column, None]
                result[group, column] -= misses[:, column]
            return result

        return without


def column_mode(ensemble: Ensemble) -> int | None:
    """The mode whose slices can be the columns of a table, with all other modes as its rows."""
    shape, mode = ensemble.obs.shape, ensemble.units.mode
    wide = [k for k, size in enumerate(shape) if size > 1]
    if len(wide) == 2:
        mode = min(wide, key=lambda k: (shape[k], -k))
    if mode is None or not 1 < shape[mode] <= _WIDEST:
        return None
    if shape[mode] > _NARROW and len(ensemble.obs) < _LEAST_OBSERVED * ensemble.cells:
        return None
    return mode if ensemble.cells >= _ROWS_PER_COLUMN * shape[mode] ** 2 else None


def regression(mode: int, ridge: float = _RIDGES[0]) -> Filler:
    """The regression among the slices of `mode`."""
    return slices_as_columns(lambda table: GaussianRows(table, ridge).predictions(), mode)


def regression_members(ensemble: Ensemble, mode: int) -> Work:
    """Add the regression of the values, and of their roots or logarithms if they are skewed."""
    errors, few = [], ensemble.cells < _FEW_ROWS * ensemble.obs.shape[mode] ** 2
    for ridge in _RIDGES[: 1 + few]:
        errors.append(add_dense(ensemble, Kind.REGRESSION, regression(mode, ridge)).error)
        yield
    warp = nominate_powers(ensemble.grid(ensemble.obs), ensemble.units)
    if warp is not None and not ensemble.out_of_time():
        fill = warp.around(regression(mode, _RIDGES[int(np.argmin(errors))]))
        add_dense(ensemble, Kind.WARPED_REGRESSION, fill, warp.name)
        yield
