"""New slices for a member whose table they would widen.

A matrix with few rows and many columns is best modelled with its columns as the samples. A new row
is then a new variable, of which such a member has learnt nothing. So it stores the principal
components of its own fill instead, and a new slice x with the known cells o gets

    mean + W (W[o]ᵀ W[o] + noise · I)⁻¹ W[o]ᵀ (x − mean)[o],

as in Tipping and Bishop, "Probabilistic Principal Component Analysis".
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....tensors.factored import DenseTensor, FactoredTensor
from ...protocol import Fitted, Model, Task
from ...shown import Shown
from .layout import Layout

_MOST_COMPONENTS = 32
# The loadings take no more numbers than this for each entry, so that a saved model stays small.
_NUMBERS_PER_ENTRY = 4
_POWER_ITERATIONS = 2
# Keeps the systems regular where the fill is exact.
_LEAST_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class FoldIn(Model):
    """The `mean` slice of the growing mode, (cells, rank) `loadings`, and the `noise` variance."""

    mean: np.ndarray
    loadings: np.ndarray
    noise: float

    def predict(self, shown: Shown) -> FactoredTensor:
        layout = Layout(shown.roles.growing, as_columns=False)
        slices = layout.table(shown.grid) - self.mean
        loadings = self.loadings.astype(np.float64)
        prior = self.noise * np.eye(loadings.shape[1])
        scores = np.empty((len(slices), loadings.shape[1]))
        for number, values in enumerate(slices):
            known = ~np.isnan(values)
            seen = loadings[known]
            scores[number] = np.linalg.solve(seen.T @ seen + prior, values[known] @ seen)
        return layout.tensor(self.mean + scores @ loadings.T, shown.shape)


def fold_in(task: Task, fill: DenseTensor, warm: Fitted | None) -> FoldIn:
    """Summarise a member's `fill` of the task. `warm` is its pilot fit, if this is the refit."""
    layout = Layout(task.roles.growing, as_columns=False)
    slices = layout.table(np.where(task.shown.known, task.shown.grid, fill.values))
    mean = slices.mean(axis=0)
    slices = (slices - mean) / np.sqrt(len(slices))
    affordable = _NUMBERS_PER_ENTRY * len(task.entries) // slices.shape[1]
    rank = max(1, min(_MOST_COMPONENTS, affordable, *slices.shape))

    # Subspace iteration. Only W Wᵀ matters, so the basis need not be rotated to the components.
    basis = np.random.default_rng(0).normal(size=(len(slices), rank))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(slices @ (slices.T @ basis))[0]
    loadings = slices.T @ basis

    noise = (np.sum(slices**2) - np.sum(loadings**2)) / slices.shape[1]
    if task.holdout is not None:
        noise += task.holdout.score(fill) ** 2
    elif warm is not None:
        noise += warm.error**2
    noise = max(float(noise), _LEAST_NOISE)
    return FoldIn(mean.astype(np.float32), loadings.astype(np.float32), noise)
