"""Draws for any method: its prediction, plus errors like those that it made on held-out entries.

This is a residual bootstrap. `marginals` gives each gap its distribution, as a function of a
standard normal number. Those numbers are correlated along ordered modes by `fields`, with weights
from `variogram` that `sums` corrects, and within rows by `rows`.

What the model has wrong, it has wrong in many gaps at once. So the gaps of a slice share an offset,
with the variance of the mean of that slice's entries. Those of a table's column also share the
error of a regression on their rows.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from ..data.entries import slice_counts
from ..data.indices import pick
from ..data.observations import trusted
from ..intervals.conformal import Calibration
from ..intervals.surroundings import DEPTH_EDGES
from ..tensors.blend import moved
from .deep_gaps import Mixture, slow_shares
from .fields import hashed_uniform, loadings
from .marginals import Marginals, Variables, describe_variables
from .rows import RowMixer, row_precision, standardised
from .sums import correct_sums
from .target import Target
from .variogram import Dependence, fit_dependence

#: Gives one copy's (m,) encoded values at (m, K) indices.
Draw = Callable[[np.ndarray], np.ndarray]

# Rows are correlated by a full matrix if they have up to so many cells, and outnumber them so.
_LONGEST_ROW = 256
_ROWS_PER_CELL = 3
# The size of the errors is uncertain as with at least so many degrees of freedom.
_FEWEST_DEGREES = 12
# A gap counts as deeper than the held-out ones beyond this quantile of their depths.
_TESTED = 0.99
# An empty slice is wrong throughout, but by no more than this share of each gap's variance.
_MOST_SHARED = 0.5


class ErrorLaw:
    """What the held-out errors of a fit say, for its own gaps and for those of new data.

    Parameters
    ----------
    fitted : Target
    calibration : Calibration
        Its own, with the held-out errors.
    """

    def __init__(self, fitted: Target, calibration: Calibration) -> None:
        if calibration.held is None:
            raise ValueError(
                "This model has no held-out errors to draw from: it has too few entries, or was "
                "saved by an earlier release. Fit it again."
            )
        self.fitted = fitted
        self.held = calibration.held
        self.units = calibration.units
        unit_mode = None if self.units is None else self.units.mode
        self.variables = describe_variables(fitted, self.held, calibration.positions, unit_mode)

    @cached_property
    def row_mode(self) -> int | None:
        """The mode whose slices have correlations of their own: variables, or else channels."""
        shape, cells = self.fitted.shape, math.prod(self.fitted.shape)
        unordered = [mode for mode in range(len(shape)) if mode not in self.held.ordered]
        if self.variables.mode is not None and self.variables.mode not in self.smooth_modes:
            unordered = [self.variables.mode]
        longest = min(_LONGEST_ROW, math.sqrt(cells / _ROWS_PER_CELL))
        return next((mode for mode in unordered[::-1] if 1 < shape[mode] <= longest), None)

    @property
    def smooth_modes(self) -> tuple[int, ...]:
        """The modes along which a gap's depth is measured, or else all the ordered ones."""
        return self.held.survey.depth_modes or self.held.ordered

    @cached_property
    def precision(self) -> np.ndarray:
        """The precision matrix along `row_mode`, in sorted positions."""
        assert self.row_mode is not None
        shape, entries = self.fitted.shape, self.fitted.entries
        grid = np.full(shape, np.nan)
        grid[tuple(moved(entries.indices, self.variables.positions).T)] = entries.values
        time = max(self.smooth_modes, key=shape.__getitem__, default=None)
        return row_precision(grid, self.row_mode, time, round(float(np.median(self.held.depths))))

    @cached_property
    def dependence(self) -> tuple[Dependence, float]:
        """The components with their weights, and the factor on the errors in long gaps."""
        held, shape, curves = self.held, self.fitted.shape, self.variables.curves
        own = self.variables.of(held.indices)
        found = fit_dependence(held, shape, own, len(curves), self.row_mode)
        return correct_sums(found, held, shape, own, curves)

    def size_factor(self, rng: np.random.Generator) -> float:
        """Draw the ratio of the errors' true size to that of the held-out ones."""
        degrees = max(len(self.held.scores), _FEWEST_DEGREES)
        return math.sqrt(degrees / rng.chisquare(degrees))


def residual_sampler(
    law: ErrorLaw, target: Target, growing: int | None
) -> GridSampler | CellSampler:
    """Choose the sampler for the fitted data, or for new slices along the mode `growing`."""
    variables = law.variables if growing is None else law.variables.shared(growing)
    offsets = _slice_variances(law, target, variables, growing)
    if target.is_dense and law.fitted.is_dense:
        return GridSampler(law, target, variables, offsets, growing)
    return CellSampler(law, target, variables, offsets)


def _slice_variances(
    law: ErrorLaw, target: Target, variables: Variables, growing: int | None
) -> dict[int, np.ndarray]:
    """The variance of the offset of each slice in sorted positions, for the unordered modes."""
    variances = {}
    for mode in range(len(target.shape)):
        if mode in law.held.ordered or mode == growing:
            continue
        if mode != law.row_mode and len(target.shape) == 2 and law.row_mode is not None:
            continue  # these slices are the rows, whose gaps the precision matrix ties
        counts = slice_counts(law.fitted.entries, mode)
        if variables.positions and (along := variables.positions[mode]) is not None:
            counts = counts[np.argsort(along)]
        variances[mode] = np.minimum(1 / (counts + 1), _MOST_SHARED)
    return variances


def _with_offsets(
    normal: np.ndarray,
    cells: np.ndarray,
    offsets: dict[int, np.ndarray],
    variances: dict[int, np.ndarray],
) -> np.ndarray:
    """Add each slice's standard normal offset to the numbers of (m, K) `cells`, at variance 1."""
    total = np.ones(len(cells))
    for mode, variance in variances.items():
        normal = normal + (np.sqrt(variance) * offsets[mode])[cells[:, mode]]
        total += variance[cells[:, mode]]
    return normal / np.sqrt(total)


@dataclass(frozen=True, eq=False)
class CellSampler:
    """Draws cells as they are asked for, where a tensor is too sparse to list its gaps."""

    law: ErrorLaw
    target: Target
    variables: Variables
    variances: dict[int, np.ndarray]

    def draw(self, rng: np.random.Generator) -> Draw:
        """Return one copy."""
        key, factor = int(rng.integers(2**63)), self.law.size_factor(rng)
        offsets = {mode: rng.standard_normal(len(own)) for mode, own in self.variances.items()}

        def values(indices: np.ndarray) -> np.ndarray:
            marginals = Marginals(self.target, self.variables, indices)
            normal = ndtri(hashed_uniform(marginals.sources, key))
            normal = _with_offsets(normal, marginals.sources, offsets, self.variances)
            return marginals.values(normal, factor)

        return values


class GridSampler:
    """Draws all the gaps of a target at once.

    Attributes
    ----------
    marginals : Marginals
        Those of the target's gaps.
    """

    def __init__(
        self,
        law: ErrorLaw,
        target: Target,
        variables: Variables,
        variances: dict[int, np.ndarray],
        growing: int | None,
    ) -> None:
        self._law, self._target, self._variances = law, target, variances
        self.marginals = Marginals(target, variables, target.gaps)
        flat = np.ravel_multi_index(tuple(self.marginals.sources.T), target.shape)
        self._flat, first, self._spread_to = np.unique(flat, return_index=True, return_inverse=True)
        self._cells = np.column_stack(np.unravel_index(self._flat, target.shape))

        mixture = self._mixture(variables, self.marginals.reaches[first])
        self._components = mixture.components
        self._amounts = np.ascontiguousarray(mixture.amounts.T, np.float32)
        in_long_gap = mixture.depths > DEPTH_EDGES[0]
        self._factors = np.where(in_long_gap, law.dependence[1], 1.0)[self._spread_to]

        self._mixer = None
        self._features = None
        if law.row_mode is not None and law.row_mode != growing:
            self._mixer = RowMixer(law.precision, self._cells, target.shape, law.row_mode)
            if len(target.shape) == 2 and not law.held.ordered:
                self._features = _row_features(target, law.row_mode)

    def _mixture(self, variables: Variables, reaches: np.ndarray) -> Mixture:
        """Work out how much of each component the gaps take, given their `reaches`."""
        entries, held = self._target.entries, self._law.held
        indices = moved(entries.indices, variables.positions)
        values = self.marginals.units.to_standard(entries.values, indices)
        entries = trusted(indices, values, None, entries._axes)
        depths = pick(held.survey.around(entries).depth, self._cells)

        dependence = self._law.dependence[0]
        weights = dependence.weights.astype(np.float32)
        if variables.mode is None:
            weights = weights.mean(axis=0, keepdims=True)
        amounts = loadings(dependence.components, weights[variables.of(self._cells)], depths)
        mixture = Mixture(dependence.components, amounts, depths)
        modes = held.survey.depth_modes
        if not modes or not len(depths):
            return mixture
        tested = float(np.quantile(held.depths, _TESTED))
        along = max(modes, key=entries.shape.__getitem__)
        shares = slow_shares(mixture, tested, along, entries, variables, self._cells, reaches)
        return mixture.with_slow(modes, shares)

    def grid(self, rng: np.random.Generator) -> np.ndarray:
        """Return the encoded tensor with one draw in its gaps."""
        shape = self._target.shape
        normal = np.zeros(len(self._flat))
        for component, amount in zip(self._components, self._amounts, strict=True):
            normal += amount * component.sample(shape, self._flat, rng)
        if self._mixer is not None:
            self._mixer.mix(normal)
        if self._features is not None:
            normal = self._with_slopes(normal, self._features, rng)
        offsets = {mode: rng.standard_normal(len(own)) for mode, own in self._variances.items()}
        normal = _with_offsets(normal, self._cells, offsets, self._variances)

        factors = self._factors * self._law.size_factor(rng)
        grid = self._target.grid.copy()
        grid[tuple(self._target.gaps.T)] = self.marginals.values(normal[self._spread_to], factors)
        return grid

    def _with_slopes(
        self, normal: np.ndarray, features: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Add the error of each column's regression on the whitened `features` of the rows."""
        mode = self._law.row_mode
        assert mode is not None
        rows, columns = self._cells[:, 1 - mode], self._cells[:, mode]
        errors = features @ rng.standard_normal((features.shape[1], self._target.shape[mode]))
        variances = self._variances[mode][columns]
        leverages = np.sum(features**2, axis=1)[rows] * variances
        return (normal + np.sqrt(variances) * errors[rows, columns]) / np.sqrt(1 + leverages)

    def draw(self, rng: np.random.Generator) -> Draw:
        """Return one copy."""
        grid = self.grid(rng)
        return lambda indices: grid[tuple(indices.T)]


def _row_features(target: Target, mode: int) -> np.ndarray:
    """Whiten a table's rows, whose columns lie along `mode`, with each gap at its column's mean."""
    rows = standardised(np.moveaxis(target.grid, mode, -1))
    values, vectors = np.linalg.eigh(rows.T @ rows + np.eye(rows.shape[1]))
    return rows @ vectors * np.sqrt(len(rows) / values)
