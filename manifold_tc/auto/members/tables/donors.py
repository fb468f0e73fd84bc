"""Regression on the complete columns of a panel: each series as a weighted mean of *donors*.

When a state's figures stop, those of the other states show how it would have gone on. It may have
fewer known times than there are donors, so the weights w are held close to an even mean w₀:

    minimise  Σ_t r_t (y_t − Σ_k w_k x_kt)²  +  λ Σ_k (w_k − w₀_k)² / w₀_k,   with Σ_k w_k = 1.

Here y is the series, and the x_k are the others that lie nearest to it. Their shares w₀ fall
steeply with their own share of gaps, which the blend of the earlier members fills. The weight r_t
may favour the times next to the series' gaps. There is no intercept, so a high level must come from
donors that are high, and it rises and falls with theirs.

This equals a ridge regression of each missing time on the known ones, with the donors as samples.
See Athey, Bayati, Doudchenko, Imbens and Khosravi, "Matrix Completion Methods for Causal Panel Data
Models".
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....data.grids import nearest_known
from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from ..first_blend import FirstBlend
from .layout import Layout, nearest_columns

_MOST_DONORS = 48
# With fewer series there is no population of donors, and column regression does the same.
_FEWEST_SERIES = 6
# It does so too where a series with gaps is known at more than so many times for each donor.
_TIMES_PER_DONOR = 4
# The typical entry must lie in a series that is known at this share of the times, or no series
# would be complete enough to stand for another.
_LEAST_COMPLETENESS = 0.75
# A donor's share of w₀ is its share of known times to this power.
_COMPLETENESS_POWER = 8
# λ, in units of the donors' variance at one time.
_RIDGES = (0.02, 0.2, 2.0)
# r_t falls by this power of e from the time nearest to a gap to the farthest.
_RECENCIES = (0.0, 4.0)
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class DonorsModel(Model):
    """Each series is its `intercept` plus its `donors` times their `weights`, in standard units.

    The last two have a row for each series.
    """

    intercepts: np.ndarray
    donors: np.ndarray
    weights: np.ndarray

    @property
    def needs(self) -> tuple[str, ...]:
        return (FirstBlend.name,)

    def predict(self, shown: Shown) -> DenseTensor:
        filled = _filled(shown)
        table = np.tile(self.intercepts, (len(filled), 1))
        for donors, weights in zip(self.donors.T, self.weights.T, strict=True):
            table += filled[:, donors] * weights
        return _layout(shown).tensor(table, shown.shape)


@dataclass(frozen=True)
class Donors(Member):
    """Weighted means of donors.

    Attributes
    ----------
    ridge, recency : float, optional
        λ, and how steeply r_t falls.
    in_data_units : bool, optional
        Whether series with units of their own are compared as the user gave them.
    """

    ridge: float | None = None
    recency: float | None = None
    in_data_units: bool | None = None

    name = "regression on complete series"

    def suits(self, task: Task) -> bool:
        if task.roles.time is None or not task.hole_share or FirstBlend.name not in task.results:
            return False
        known = _layout(task.shown).table(task.shown.known)
        series = int(np.bincount(_variables(task)).min())
        counts = known.sum(axis=0)
        gaps = (len(known) - counts) * (counts > 0)
        if series < _FEWEST_SERIES or not gaps.any():
            return False
        if np.average(counts, weights=counts) < _LEAST_COMPLETENESS * known.any(axis=1).sum():
            return False
        return bool(np.average(counts, weights=gaps) < _TIMES_PER_DONOR * min(series, _MOST_DONORS))

    def cost(self, task: Task) -> float:
        times, series = _layout(task.shown).size(task)
        one_fit = 6e-4 + 1e-6 * times
        return len(self._variants(task)) * series * (one_fit + 2e-10 * task.cells + 3e-8 * series)

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return ()

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        results = []
        for member in self._variants(task):
            results += member._fit_ridges(task)
            if task.clock.expired():
                break
        return min(results, key=lambda result: result.error, default=None)

    def _variants(self, task: Task) -> list[Donors]:
        """List copies with every setting chosen but the ridge."""
        if self.recency is not None and self.in_data_units is not None:
            return [self]
        has_own_units = len(task.shape) == 2 and task.units.mode not in (None, task.roles.time)
        unit_choices = (False, True) if has_own_units else (False,)
        return [
            replace(self, recency=recency, in_data_units=in_data_units)
            for in_data_units in unit_choices
            for recency in _RECENCIES
        ]

    def _fit_ridges(self, task: Task) -> list[Fitted]:
        """Fit every series, and give a result for each ridge."""
        layout = _layout(task.shown)
        ridges = np.array(_RIDGES if self.ridge is None else [self.ridge])
        known = layout.table(task.shown.known)
        series = known.shape[1]
        centre, scale = np.zeros(series), np.ones(series)
        if self.in_data_units:
            size = task.units.scale.max()  # keeps the squares of extreme values finite
            centre, scale = task.units.centre.ravel() / size, task.units.scale.ravel() / size
        filled = centre + scale * _filled(task.shown)
        shares = known.mean(axis=0) ** _COMPLETENESS_POWER + _TINY
        donors = _nearest_series(task, filled, known, shares)
        if not donors.size:
            return []
        time_weights = _time_weights(known, self.recency or 0.0)

        weights = np.empty((len(ridges), *donors.shape))
        tables = np.empty((len(ridges), *filled.shape))
        for column, own in enumerate(donors):
            weights[:, column], tables[:, :, column] = weigh_donors(
                filled[:, column], filled[:, own], time_weights[:, column], shares[own], ridges
            )
        results = []
        for ridge, found, table in zip(ridges.tolist(), weights, tables, strict=True):
            intercepts = (np.sum(found * centre[donors], axis=1) - centre) / scale
            standard_weights = (found * scale[donors] / scale[:, None]).astype(np.float32)
            model = DonorsModel(intercepts, donors, standard_weights)
            fill = layout.tensor((table - centre) / scale, task.shape)
            results.append(replace(self, ridge=ridge).result(task, model, fill))
        return results


def weigh_donors(
    series: np.ndarray,
    donors: np.ndarray,
    time_weights: np.ndarray,
    shares: np.ndarray,
    ridges: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Solve the problem that this module states, for one series and several ridges.

    Parameters
    ----------
    series : ndarray of shape (times,)
    donors : ndarray of shape (times, donors)
    time_weights : ndarray of shape (times,)
        r, which is 0 at the series' gaps.
    shares : ndarray of shape (donors,)
        In proportion to w₀.
    ridges : ndarray

    Returns
    -------
    weights : ndarray of shape (ridges, donors)
    predictions : ndarray of shape (ridges, times)
        At a known time, that of a fit without it.
    """
    even = shares / shares.sum()
    mean = donors @ even
    # With w = w₀ + √w₀ v, it is a plain ridge regression for v, whose solution keeps Σ w = 1.
    design = (donors - mean[:, None]) * np.sqrt(even)
    weighted = design.T * time_weights
    eigenvalues, basis = np.linalg.eigh(weighted @ design)
    variance = eigenvalues.sum() / max(time_weights.sum(), _TINY)
    inverses = 1 / (eigenvalues.clip(0) + ridges[:, None] * variance + _TINY)
    steps = (inverses * (weighted @ (series - mean) @ basis)) @ basis.T
    fitted = mean + steps @ design.T
    leverages = time_weights * (inverses @ (design @ basis).T ** 2)
    left_out = series - (series - fitted) / (1 - leverages).clip(_TINY)
    return even + np.sqrt(even) * steps, left_out


def _layout(shown: Shown) -> Layout:
    """Take the times as rows, and each series as a column."""
    return Layout(shown.roles.growing, as_columns=False)


def _filled(shown: Shown) -> np.ndarray:
    """Give the table of series, with the first blend's values in its gaps."""
    estimate = shown.fills[FirstBlend.name]._expand()
    return _layout(shown).table(np.where(shown.known, shown.grid, estimate))


def _variables(task: Task) -> np.ndarray:
    """Number the variable that each series measures. Those of a matrix count as one."""
    shape = list(task.shape)
    shape[task.roles.growing] = 1
    if len(shape) == 2 or task.roles.variables is None:
        return np.zeros(np.prod(shape), np.intp)
    return np.indices(shape)[task.roles.variables].ravel()


def _nearest_series(
    task: Task, filled: np.ndarray, known: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """List each series' donors: of the same variable, near it where it is known, and complete."""
    variables = _variables(task)
    squares = filled**2

    def distances(block: slice) -> np.ndarray:
        mask = known[:, block].astype(np.float64)
        own = mask * filled[:, block]
        squared = np.sum(own**2, axis=0)[:, None] - 2 * own.T @ filled + mask.T @ squares
        is_alike = variables[block, None] == variables
        return np.where(is_alike, (squared.clip(0) + _TINY) / shares, np.inf)

    linked = _layout(task.shown).linked_columns(task.shown)
    return nearest_columns(distances, len(variables), linked, _MOST_DONORS)


def _time_weights(known: np.ndarray, recency: float) -> np.ndarray:
    """Give r for each (time, series). In a series with no gap, the last time counts as nearest."""
    times = np.arange(len(known))
    before, after = nearest_known(~known.T)
    to_earlier_gap = np.where(before >= 0, times - before, len(known))
    distances = np.minimum(to_earlier_gap, after - times).T * known
    return known * np.exp(-recency * (distances - 1) / distances.max(axis=0).clip(1))
