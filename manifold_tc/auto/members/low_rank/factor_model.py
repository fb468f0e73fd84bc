"""The model that one CP, Tucker or TT fit leaves: its parts, less the growing mode's.

Each of these forms is linear in the part that belongs to one mode, which has a *row* of R numbers
for each slice: a row of the factor, or a slice of the train's core. Putting a multiple of the
identity in its place gives the *basis*, a tensor with R slices. Each fitted slice is a combination
of those. New slices are folded in (see `fold_in.py`) under a prior that is fitted to the old rows.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ....data.entries import slice_counts
from ....tensors.factored import FactoredTensor
from ...protocol import Model, Task
from ...shown import Shown
from .encoding import Encoding
from .fold_in import MARGIN, fold_in
from .prior import RowPrior, estimate_prior

# The least variance of the noise, as a share of the targets' mean square. An exact fit stays
# exact, and a slice with too few entries is still held by the prior.
_LEAST_NOISE = 1e-16
_LIKELIHOOD_OF_LINK = {"logistic": "logistic", "exp": "poisson"}


@dataclass(frozen=True, eq=False)
class FactorModel(Model):
    """The `basis` of the scores, the rows' `prior`, and the `precision` of an entry of weight 1."""

    basis: FactoredTensor
    prior: RowPrior
    precision: float
    encoding: Encoding

    @property
    def margin(self) -> int:
        return MARGIN if self.prior.lags else 0

    def predict(self, shown: Shown) -> FactoredTensor:
        growing = shown.roles.growing
        targets = self.encoding.targets(shown)

        def design(indices: np.ndarray, draws: slice) -> np.ndarray:
            return self.basis._fibres(indices, growing)[:, None]

        weights = np.full(len(targets), self.precision)
        if targets.weights is not None:
            weights *= targets.weights
        likelihood = _LIKELIHOOD_OF_LINK.get(self.encoding.link, "gaussian")
        independent = shown.start is None
        rows = fold_in(targets, growing, design, [self.prior], weights, likelihood, independent)
        scores = _with_rows(self.basis, growing, rows[:, 0] @ _rows(self.basis, growing))
        return self.encoding.decode(shown, scores)


def factor_model(
    task: Task, scores: FactoredTensor, encoding: Encoding, pilot_error: float | None = None
) -> FactorModel:
    """Build the model of a fit.

    Parameters
    ----------
    task : Task
    scores : CPTensor, TuckerTensor or TTTensor
        Fitted to the task's entries under `encoding`.
    encoding : Encoding
    pilot_error : float, optional
        In a refit, the held-out error of the pilot.
    """
    growing, entries = task.roles.growing, task.entries
    rows = _rows(scores, growing)
    # Rows of unit size keep the prior's floors in proportion.
    size = math.sqrt(np.mean(rows**2)) or 1.0
    basis = _with_rows(scores, growing, size * np.eye(rows.shape[1]))
    seen = slice_counts(entries, growing) > 0
    prior = estimate_prior(rows / size, seen, growing in task.roles.ordered)
    precision = 1.0 if entries.weights is None else 1 / float(entries.weights.mean())
    if encoding.link not in _LIKELIHOOD_OF_LINK:
        precision /= _noise_variance(task, scores, encoding, pilot_error)
    return FactorModel(basis, prior, precision, encoding)


def _noise_variance(
    task: Task, scores: FactoredTensor, encoding: Encoding, pilot_error: float | None
) -> float:
    """Estimate the variance of the targets' noise.

    Residuals understate it by about the factor by which held-out errors overstate it, so this is
    their geometric mean.
    """
    targets, fill = encoding.targets(task.shown), encoding.decode(task.shown, scores)
    variance = float(np.mean((scores._values_at(targets.indices) - targets.values) ** 2))
    held_error = pilot_error if task.holdout is None else task.holdout.score(fill)
    residual = math.sqrt(np.mean((fill._values_at(targets.indices) - task.entries.values) ** 2))
    if held_error is not None and 0 < residual < held_error < math.inf:
        variance *= held_error / residual
    return max(variance, _LEAST_NOISE * float(np.mean(targets.values**2))) or 1.0


def _rows(tensor: FactoredTensor, mode: int) -> np.ndarray:
    """Return the (slices, R) rows of a mode."""
    part = tensor._arrays[mode - len(tensor.shape)]
    if tensor._has_factor_matrices:
        return part
    return part.swapaxes(0, 1).reshape(tensor.shape[mode], -1)


def _with_rows(tensor: FactoredTensor, mode: int, rows: np.ndarray) -> FactoredTensor:
    """Return the tensor with other (slices, R) rows for a mode."""
    arrays = list(tensor._arrays)
    place = mode - len(tensor.shape)
    if not tensor._has_factor_matrices:
        before, _, after = arrays[place].shape
        rows = np.ascontiguousarray(rows.reshape(-1, before, after).swapaxes(0, 1))
    arrays[place] = rows
    return tensor._with_arrays(arrays)
