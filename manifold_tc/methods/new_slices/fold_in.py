"""Folding new slices into a fitted low-rank model.

The model's other factors stay as they are, and each new slice gets its own scores (see
`tensors/slices.py`). The scores of the fitted slices give a normal prior for them:

    a = mean + directions · z,      z standard normal.

``z`` minimises the method's loss at the slice's entries plus ``(noise/2) ‖z‖²``. Centring and
offsets are part of the tensor, so a slice with no entry gets the mean of the fitted ones, and one
with few entries is drawn towards it.

`noise` is the weight under which the fitted scores themselves are stationary, so new slices are
shrunk as the method shrank the fitted ones. It is at least the variance of the residuals.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, singledispatch

import numpy as np

from ...data.entries import Entries, slice_counts, total
from ...data.indices import row_keys, without
from ...data.observations import Observations, take
from ...data.window import Window
from ...solvers.status import Status
from ...tensors.blend import Blend
from ...tensors.factored import FactoredTensor
from ...tensors.slices import FibreTerm, SliceForm, covariance_root, principal_slices, slice_form
from ...tensors.unfoldings import Unfolding, UnfoldingSum
from ...terms.losses import Loss
from ...terms.nonsmooth import typical_size
from ..base import Fit, Given, Method, Predictor
from .intervals import ErrorScales, Uncertainty, WindowIntervals, shrunk_ratios
from .ridge import DenseDesign, Design, Regressions, SparseDesign

#: Slices are solved in batches whose regressors have about this many numbers, to bound memory.
_BATCH_FLOATS = 2**22
#: The weight and the residuals are measured on about this many entries at most.
_SAMPLE_ENTRIES = 200_000
#: A model with fibre terms is written out if it has at most this many cells for each entry, and
#: this many in all.
_DENSE_ENOUGH = 20
_MOST_CELLS = 20_000_000
#: The least noise, as a share of the model's variance. It keeps every system regular.
_LEAST_NOISE = 1e-10
#: Residuals are taken to keep at least this share of the entries' degrees of freedom.
_LEAST_FREEDOM = 0.25
#: Added to the prior's variances, as a share of the largest, where it has to be inverted.
_PRIOR_FLOOR = 1e-10
#: Steps of nonnegative least squares for each score. It seldom needs more than three.
_MOST_NNLS_STEPS = 30


@dataclass(frozen=True, eq=False)
class FoldIn(Predictor):
    """Fills each new slice by itself, from the fitted factors of the other modes.

    Attributes
    ----------
    mean_slice : FactoredTensor
        The model with one slice along the growing mode, which has the mean scores.
    directions : (R, q) array
        A root of the scores' covariance.
    fibre_terms : tuple of FibreTerm
    loss : Loss
        The method's loss, with any kink rounded.
    noise : float
        The weight of the prior, for entries of the mean fitted weight.
    mean_weight : float
        That mean. Entries that come without weights have it.
    typical_residual : float
        The usual size of the fit's residuals.
    nonnegative : bool
        Whether scores must not be negative.
    errors : ErrorScales or None
        Held-out errors on unseen slices, once they have been measured.
    """

    growing_mode: int
    mean_slice: FactoredTensor
    directions: np.ndarray
    fibre_terms: tuple[FibreTerm, ...]
    loss: Loss
    noise: float
    mean_weight: float
    typical_residual: float
    nonnegative: bool = False
    errors: ErrorScales | None = None
    is_time: bool = False
    margin: int = 0

    @cached_property
    def _form(self) -> SliceForm:
        return slice_form(self.mean_slice, self.growing_mode)

    def apply(self, window: Window) -> Fit:
        if window.entries._is_complex and not self.mean_slice._is_complex:
            window.entries._require_real("A model of real values")
        self.loss.check(window.entries.values)
        scores = np.repeat(self._form.scores, window.length, axis=0)
        scores = scores.astype(self.mean_slice._dtype)
        unfoldings: list[Unfolding] = []
        for members, entries in self._batches(window.entries):
            scores[members], terms = self._fold(entries, members)
            unfoldings += terms
        tensor = self._form.with_scores(scores)
        if unfoldings:
            parts = (tensor, UnfoldingSum(window.shape, tuple(unfoldings)))
            tensor = Blend(parts, np.ones((2, len(parts))))
        fit = Fit(Given(self.loss), tensor, math.nan, Status.CONVERGED)
        uncertainty = _ScoreUncertainty(self, window.entries, fit)
        return replace(fit, calibration=WindowIntervals(uncertainty, self.errors))

    def _batches(self, entries: Observations) -> Iterator[tuple[np.ndarray, Observations]]:
        """Yield runs of the slices that have entries, and those entries in the slices' order."""
        slices = entries.indices[:, self.growing_mode]
        order = np.argsort(slices, kind="stable")
        members, starts = np.unique(slices[order], return_index=True)
        width = len(self.directions) + sum(term.loadings.shape[1] for term in self.fibre_terms)
        # A slice's covariance takes as much room as `width` entries do.
        work = (starts + width * np.arange(len(members))) * max(width, 1)
        cuts = np.flatnonzero(np.diff(work // _BATCH_FLOATS)) + 1
        if len(members):
            for run, rows in zip(
                np.split(members, cuts), np.split(order, starts[cuts]), strict=True
            ):
                yield run, take(entries, rows)

    def _weights(self, entries: Observations) -> np.ndarray:
        """Return the entries' weights, relative to the mean fitted one."""
        if entries.weights is None:
            return np.ones(len(entries))
        return entries.weights / self.mean_weight

    def _regressors(self, indices: np.ndarray) -> np.ndarray:
        """Return the (m, q) effect of each element of ``z`` at some indices."""
        return self._form.loadings(indices) @ self.directions

    def _fold(
        self, entries: Observations, members: np.ndarray
    ) -> tuple[np.ndarray, list[Unfolding]]:
        """Find the scores of the slices `members`, and their part of each fibre term."""
        slices = np.searchsorted(members, entries.indices[:, self.growing_mode])
        dense = DenseDesign(self._regressors(entries.indices), slices, len(members))
        design: Design = dense
        fibres = [_fibres_of(entries, term.mode) for term in self.fibre_terms]
        if fibres:
            design = self._with_fibres(dense, entries, fibres)
        base = _in_slice(self.mean_slice, self.growing_mode, entries.indices)
        weights = self._weights(entries)
        problems = Regressions(design, base, entries.values, weights, self.loss, self.noise)
        coefficients = problems.solve(self.typical_residual)

        end = len(dense.owners)
        whitened = coefficients[:end].reshape(len(members), self.directions.shape[1])
        scores = self._form.scores + whitened @ self.directions.T
        if self.nonnegative and (scores < 0).any():
            self._keep_nonnegative(scores, entries, slices, *problems.linearised(coefficients))
        terms = []
        for term, (listed, _) in zip(self.fibre_terms, fibres, strict=True):
            start, end = end, end + len(listed) * term.loadings.shape[1]
            right = coefficients[start:end].reshape(len(listed), -1)
            terms.append(Unfolding(term.mode, term.loadings, right, listed))
        return scores, terms

    def _with_fibres(
        self, dense: DenseDesign, entries: Observations, fibres: list[tuple[np.ndarray, np.ndarray]]
    ) -> SparseDesign:
        """Add to a design the coefficients of each fibre that has an entry."""
        from scipy.sparse import csr_array

        blocks = [(dense.rows, dense.slices)]  # the regressors of each entry, and whose they are
        for term, (_, numbers) in zip(self.fibre_terms, fibres, strict=True):
            blocks.append((term.loadings[entries.indices[:, term.mode]], numbers))
        columns, count = [], 0
        for rows, numbers in blocks:
            width = rows.shape[1]
            columns.append(count + width * numbers[:, None] + np.arange(width))
            count += width * (int(numbers.max()) + 1)
        places = np.hstack(columns)
        owners = np.empty(count, np.int64)
        owners[places] = dense.slices[:, None]
        values = np.hstack([rows for rows, _ in blocks]).ravel()
        pointers = places.shape[1] * np.arange(len(entries) + 1)
        matrix = csr_array((values, places.ravel(), pointers), shape=(len(entries), count))
        return SparseDesign(matrix, dense.slices, owners, dense.slice_count)

    def _keep_nonnegative(
        self,
        scores: np.ndarray,
        entries: Observations,
        slices: np.ndarray,
        targets: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        """Solve again, under the constraint, for each row of `scores` with a negative element."""
        from scipy.optimize import nnls

        mean = self._form.scores[0]
        variances, axes = np.linalg.eigh(self.directions @ self.directions.T)
        prior = (axes * np.sqrt(self.noise / (variances + _PRIOR_FLOOR * variances[-1]))).T
        roots = np.sqrt(weights)
        loadings = self._form.loadings(entries.indices)
        starts = np.searchsorted(slices, np.arange(len(scores) + 1))
        for row in np.flatnonzero((scores < 0).any(axis=1)):
            own = slice(starts[row], starts[row + 1])
            matrix = np.vstack([roots[own, None] * loadings[own], prior])
            right = matrix @ mean
            right[: -len(prior)] += roots[own] * targets[own]
            scores[row] = nnls(matrix, right, maxiter=_MOST_NNLS_STEPS * len(mean))[0]


def _in_slice(single: FactoredTensor, mode: int, indices: np.ndarray) -> np.ndarray:
    """Return the values of a tensor with one slice along `mode`, at the indices of any slice."""
    indices = indices.copy()
    indices[:, mode] = 0
    return single._values_at(indices)


def _fibres_of(entries: Observations, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """List the fibres along `mode` that have entries, sorted, and give each entry's number."""
    others = np.delete(entries.indices, mode, axis=1)
    keys = row_keys(list(others.T), without(entries.shape, mode))
    _, first, numbers = np.unique(keys, return_index=True, return_inverse=True)
    return others[first], numbers


@dataclass(frozen=True, eq=False)
class _ScoreUncertainty(Uncertainty):
    """The deviation of a new value: the noise, and what the entries leave open of the scores.

    It is scaled by how far the slice's own entries are from what the model expects, as in a
    Student-t process. So intervals widen on slices that are unlike the fitted ones.
    """

    predictor: FoldIn
    entries: Observations
    fit: Fit

    def at(self, indices: np.ndarray) -> np.ndarray:
        predictor, mode = self.predictor, self.predictor.growing_mode
        variances = np.empty(len(indices))
        order = np.argsort(indices[:, mode], kind="stable")
        step = max(1, _BATCH_FLOATS // max(predictor.directions.size, 1))
        for start in range(0, len(indices), step):
            rows = order[start : start + step]
            variances[rows] = self._score_variances(indices[rows])
        predicted = self.fit.tensor._values_at(indices)
        curvature = predictor.loss._working_weight(predicted, predictor.loss.mean(predicted))
        variances = variances.clip(0) + predictor.noise / curvature
        deviations = np.sqrt(variances * self._surprises[indices[:, mode]])
        # Under a canonical link, the curvature is also the slope of the mean.
        return deviations * curvature if predictor.loss._has_link else deviations

    @cached_property
    def _surprises(self) -> np.ndarray:
        """Each slice's squared Mahalanobis distance from the mean slice, per entry."""
        predictor, entries, mode = self.predictor, self.entries, self.predictor.growing_mode
        predicted = self.fit.tensor._values_at(entries.indices)
        away = predicted - _in_slice(predictor.mean_slice, mode, entries.indices)
        slope = predictor.loss.derivative(predicted, entries.values)
        curvature = predictor.loss._working_weight(predicted, entries.values)
        misfit = np.divide(slope**2, curvature, out=np.zeros(len(slope)), where=curvature > 0)
        shares = predictor._weights(entries) * (misfit - slope * away) / predictor.noise
        sums = np.bincount(entries.indices[:, mode], shares, entries.shape[mode])
        return shrunk_ratios(sums.clip(0), slice_counts(entries, mode))

    def _score_variances(self, indices: np.ndarray) -> np.ndarray:
        """Return the posterior variance of the model's value at some indices."""
        predictor, mode = self.predictor, self.predictor.growing_mode
        members, owners = np.unique(indices[:, mode], return_inverse=True)
        slices = self.entries.indices[:, mode]
        rows = np.flatnonzero(np.isin(slices, members))
        known = take(self.entries, rows[np.argsort(slices[rows], kind="stable")])
        numbers = np.searchsorted(members, known.indices[:, mode])
        design = DenseDesign(predictor._regressors(known.indices), numbers, len(members))
        predicted = self.fit.tensor._values_at(known.indices)
        weights = predictor._weights(known) * predictor.loss._working_weight(
            predicted, known.values
        )
        covariances = design.covariances(weights, predictor.noise)
        asked = predictor._regressors(indices)
        return np.einsum("mq,mqr,mr->m", asked, covariances[owners], asked)


@singledispatch
def predictor_for(method: Method, fit: Fit, obs: Entries, mode: int, is_time: bool) -> Predictor:
    """Build what fills new slices after a named method. A backend may register its own way.

    Parameters
    ----------
    method : Method
        That of `fit`.
    fit : Fit
    obs : Entries
        The canonical entries that it was fitted to, here or on a cluster.
    mode : int
        The mode that grows.
    is_time : bool
        Whether it is time. Folding in makes no use of that.

    Returns
    -------
    Predictor
        A dataclass with a field `errors`, which is None. `measure_errors` finds its value.
    """
    form = slice_form(fit.tensor, mode)
    if form.fibre_terms and math.prod(obs.shape) <= min(_DENSE_ENOUGH * len(obs), _MOST_CELLS):
        # Fibre terms tie no fibre to another, and so miss what the slices have in common.
        form = principal_slices(fit.tensor.to_dense(), mode)
    scores = form.scores[slice_counts(obs, mode) > 0].astype(fit.tensor._dtype)
    mean_slice = form.with_scores(scores.mean(axis=0, keepdims=True))
    directions = covariance_root(_shrunk_covariance(scores))
    terms = tuple(term for term in form.fibre_terms if term.loadings.size)

    count, weight, residual = total(obs, _residual_sums, fit)
    mean_weight, typical_residual = weight / count, residual / count
    loss = method.loss_function._smoothed(typical_residual)
    sums = np.array(total(obs, _loss_sums, fit.tensor, mean_slice, mode, loss)) / weight
    curvature, squared_slope, pull, variance = sums.tolist()

    coefficients = len(scores) * directions.shape[1]
    for term in terms:
        fibres = math.prod(without(obs.shape, term.mode))
        coefficients += min(fibres, len(obs)) * term.loadings.shape[1]
    stationary = pull * len(obs) / max(coefficients, 1)
    freedom = max(1 - coefficients / len(obs), _LEAST_FREEDOM)
    dispersion = squared_slope / curvature / freedom if curvature else 0.0
    noise = max(stationary, dispersion, _LEAST_NOISE * (variance * curvature or 1.0))
    noise += form.unexplained * curvature
    nonnegative = bool(method._option_values.get("nonnegative")) and scores.min(initial=0.0) >= 0
    return FoldIn(
        mode, mean_slice, directions, terms, loss, noise, mean_weight, typical_residual, nonnegative
    )


def _shrunk_covariance(scores: np.ndarray) -> np.ndarray:
    """Return the covariance of (n, R) scores, with correlations shrunk as R more slices would.

    With few slices the plain estimate is singular, and would confine new slices to their span.
    """
    count, width = scores.shape
    centred = scores - scores.mean(axis=0) if count > 1 else scores
    covariance = centred.T @ centred.conj() / max(count - 1, 1)
    return (count * covariance + width * np.diag(np.diag(covariance))) / (count + width)


def _sample(part: Observations) -> tuple[Observations, np.ndarray]:
    """Return some evenly spaced entries, and their weights."""
    if len(part) > _SAMPLE_ENTRIES:
        part = take(part, np.linspace(0, len(part) - 1, _SAMPLE_ENTRIES).astype(np.int64))
    return part, np.ones(len(part)) if part.weights is None else part.weights


def _residual_sums(part: Observations, fit: Fit) -> tuple[int, float, float]:
    """Return a sample's size, its total weight, and its typical residual times its size."""
    part, weights = _sample(part)
    typical = typical_size(fit.predict(part.indices) - part.values) if len(part) else 0.0
    return len(part), float(weights.sum()), typical * len(part)


def _loss_sums(
    part: Observations, tensor: FactoredTensor, mean_slice: FactoredTensor, mode: int, loss: Loss
) -> tuple[float, ...]:
    """Return four weighted sums over a sample of the entries.

    They are of the loss's curvature, of its squared slope, of its pull away from the mean slice,
    and of the model's squared distance from that slice.
    """
    part, weights = _sample(part)
    predicted = tensor._values_at(part.indices)
    away = predicted - _in_slice(mean_slice, mode, part.indices)
    slope = loss.derivative(predicted, part.values)
    curvature = loss._working_weight(predicted, part.values)
    terms = (curvature, np.abs(slope) ** 2, -slope * away.conj(), np.abs(away) ** 2)
    return tuple(float(np.real(weights @ term)) for term in terms)
