"""The measurement of multitask regression: a design matrix for each task.

The tensor ``W`` holds the regression coefficients. Its first mode runs over the ``D`` features,
and its other ``N`` modes over the labels that together name a task. Each of ``m`` samples belongs
to one task, and measures the inner product of its features with that task's coefficients.

Reference: Romera-Paredes, Aung, Bianchi-Berthouze and Pontil, *Multilinear multitask learning*.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..data.indices import row_keys
from ..tensors.factored import FactoredTensor
from .data import Measurement, Sampling


class TaskDesign(Measurement):
    """Sample ``i`` measures ``⟨features[i], W[:, *tasks[i]]⟩``, for W of features × task labels.

    Parameters
    ----------
    features : (m, D) array
    tasks : (m, N) array of int
    task_shape : sequence of int
        The number of values of each task label.

    Attributes
    ----------
    support : (T·D, 1 + N) array
        The entries of W that any sample reads: all D features of each of the T tasks present.
    matrix : (m, T·D) sparse array
        The map from those entries to the measurements.
    owner : (m,) array
        Each sample's number among the tasks present.
    """

    def __init__(self, features: np.ndarray, tasks: np.ndarray, task_shape: Sequence[int]) -> None:
        count, width = features.shape
        self.features = features
        self.shape = (width, *task_shape)
        keys = row_keys(list(tasks.T), task_shape)
        _, first, self.owner = np.unique(keys, return_index=True, return_inverse=True)
        self.support = np.column_stack(
            [np.tile(np.arange(width), len(first)), np.repeat(tasks[first], width, axis=0)]
        )
        columns = self.owner[:, None] * width + np.arange(width)
        self.matrix = sparse.csr_array(
            (features.ravel(), columns.ravel(), np.arange(count + 1) * width),
            shape=(count, len(self.support)),
        )
        self._sampling = Sampling(self.support, self.shape)

    def measure(self, tensor: FactoredTensor | np.ndarray) -> np.ndarray:
        return self.matrix @ self._sampling.measure(tensor)

    def adjoint(self, vector: np.ndarray) -> np.ndarray:
        return self._sampling.adjoint(self.matrix.T @ vector)

    def squared_norm(self, weights: np.ndarray | None = None) -> float:
        """Return the squared operator norm of the map, with (m,) `weights` on the samples.

        Tasks share no coefficient, so it is the largest eigenvalue of any task's Gram matrix.
        """
        rows = self.features if weights is None else self.features * np.sqrt(weights)[:, None]
        ends = np.cumsum(np.bincount(self.owner))[:-1]
        blocks = np.split(rows[np.argsort(self.owner)], ends)
        return max(float(np.linalg.norm(block, 2)) for block in blocks) ** 2
