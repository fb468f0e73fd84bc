"""Classification with tensor inputs under nuclear norms: inductive, and by soft completion.

After sections 6 and 7 of Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with tensors*.
Samples run along the first axis. Labels are a samples × tasks matrix of ±1, with 0 for unknown.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import entr

from ...problems.composite import CompositeProblem
from ...problems.split import Dual
from ...problems.structures import Parts, Structure
from ...tensors.dense import unfold
from ...tensors.spectra import spectral_norm
from ...terms.data import DataTerm, Sampling
from ...terms.losses import Logistic, Squared
from ...terms.trace_norms import TraceNorm

#: The intercept of a task that has seen one class only. Its optimum is infinite.
_CERTAIN = 30.0


class LabelTerm:
    """The logistic loss of a matrix of scores, on the known labels of tasks that have both signs.

    The loss of any other task has infimum zero whatever the weights, so it is left out.
    """

    def __init__(self, labels: np.ndarray) -> None:
        positive, negative = (labels > 0).sum(axis=0), (labels < 0).sum(axis=0)
        self.active = (positive > 0) & (negative > 0)
        self._fixed = _CERTAIN * np.sign(positive - negative)
        #: The best intercepts for scores of zero.
        self.prior = self.active * np.log(np.maximum(positive, 1) / np.maximum(negative, 1))
        known = (labels != 0) & self.active
        self.sampling = Sampling(np.argwhere(known), labels.shape)
        self.data = DataTerm(Logistic(), self.sampling, labels[known].astype(float))
        self._groups = 2 * self.sampling.indices[:, 1] + (self.data.targets > 0)
        #: The gradient at the prior.
        self.first_slope = self(np.broadcast_to(self.prior, labels.shape))[1]

    def __call__(self, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss and its gradient."""
        measured = self.sampling.measure(scores)
        return self.data.cost(measured), self.sampling.adjoint(self.data.derivative(measured))

    def intercepts(self, fitted: np.ndarray) -> np.ndarray:
        """`fitted`, with those of the tasks that were left out."""
        return np.where(self.active, fitted, self._fixed)

    def dual(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the gradient, as a matrix and as the sizes of its known entries.

        A free intercept needs each task's sum to vanish, so the heavier sign is scaled down.
        """
        sizes = np.abs(self.data.derivative(self.sampling.measure(scores)))
        mass = np.bincount(self._groups, sizes, 2 * len(self.prior)).reshape(-1, 2)
        shares = mass.min(axis=1, keepdims=True) / np.maximum(mass, 1e-300)
        sizes *= shares.ravel()[self._groups]
        return self.sampling.adjoint(sizes * self.data.targets), sizes


def _entropy(sizes: np.ndarray) -> float:
    """The logistic loss's part of the dual value."""
    return float(np.sum(entr(sizes) + entr(1 - sizes)))


class InductiveProblem(CompositeProblem):
    """``Σ logistic(⟨X_n, W_t⟩ + b_t, y_nt) + Σ_k levels[k] ‖W_k‖_*``, with tasks as mode 0 of W.

    The parts are ``W`` and ``b``. Centred features of unit size make them converge together.
    """

    has_dual = True

    def __init__(self, features: np.ndarray, labels: np.ndarray, levels: Sequence[float]) -> None:
        self.features, self.labels = features.reshape(len(features), -1), LabelTerm(labels)
        self._coef_shape = shape = (labels.shape[1], *features.shape[1:])
        norms = [TraceNorm(w, mode, {0: shape}) for mode, w in enumerate(levels) if w > 0]
        super().__init__(Structure([shape, shape[:1]], norms))

    def initial_point(self, seed: int = 0) -> np.ndarray:
        """The optimum under a large penalty."""
        return self.point([np.zeros(self._coef_shape), self.labels.prior])

    def zero_scale(self) -> float:
        """A factor on the levels at which zero weights are optimal."""
        slope = self._back(self.labels.first_slope)
        penalised = self.norms[:-1]
        sizes = [max(spectral_norm(norm.matrix([slope])), 1e-12) for norm in penalised]
        return 1 / sum(norm.weight / size for norm, size in zip(penalised, sizes, strict=True))

    def scores(self, parts: Parts) -> np.ndarray:
        """The log-odds of each sample in each task."""
        return self.features @ parts[0].reshape(len(parts[0]), -1).T + parts[1]

    def _back(self, matrix: np.ndarray) -> np.ndarray:
        return (matrix.T @ self.features).reshape(self._coef_shape)

    def smooth(self, parts: Parts) -> tuple[float, Parts]:
        value, slope = self.labels(self.scores(parts))
        return value, [self._back(slope), slope.sum(axis=0)]

    def dual(self, parts: Parts, pulls: Parts) -> Dual:
        matrix, sizes = self.labels.dual(self.scores(parts))
        targets = [self._back(matrix), np.zeros_like(parts[1])]
        return targets, lambda limit: _entropy(min(limit, 1.0) * sizes)

    def first_step(self) -> float:
        return 0.3 / sum(norm.weight for norm in self.norms)


class TransductiveProblem(CompositeProblem):
    """Soft completion of features ``X`` (NaN where missing) and labels together:

        ½‖X̃_Ω − x‖² + label_weight Σ logistic(Ỹ_nt + b_t, y_nt)
            + levels[0] ‖[X̃_0, Ỹ]‖_* + Σ_{k>0} levels[k] ‖X̃_k‖_*

    The parts are ``X̃``, ``Ỹ`` and ``b``.
    """

    has_dual = True

    def __init__(
        self, features: np.ndarray, labels: np.ndarray, levels: Sequence[float], label_weight: float
    ) -> None:
        known = ~np.isnan(features)
        self.sampling = Sampling(np.argwhere(known), features.shape)
        self.data = DataTerm(Squared(), self.sampling, features[known])
        self.labels, self.label_weight = LabelTerm(labels), label_weight
        joint = TraceNorm(levels[0], 0, {0: features.shape, 1: labels.shape})
        modes = (TraceNorm(w, k, {0: features.shape}) for k, w in enumerate(levels) if k and w > 0)
        shapes = [features.shape, labels.shape, labels.shape[1:]]
        super().__init__(Structure(shapes, [joint, *modes]))
        self.iterated = (1, 2)

    def initial_point(self, seed: int = 0) -> np.ndarray:
        """The known features with zeros in the gaps, and scores that are all alike."""
        features = self.sampling.adjoint(self.data.targets)
        return self.point([features, np.zeros(self.labels.sampling.shape), self.labels.prior])

    def zero_scale(self) -> float:
        """About the factor on the levels at which zero features become optimal."""
        size = spectral_norm(unfold(self.sampling.adjoint(self.data.targets), 0))
        return (size or 1.0) / sum(norm.weight for norm in self.norms)

    def scores(self, parts: Parts) -> np.ndarray:
        """The log-odds of each sample in each task."""
        return parts[1] + parts[2]

    def smooth(self, parts: Parts) -> tuple[float, Parts]:
        measured, (value, slopes) = self.sampling.measure(parts[0]), self.iterated_term(parts[1:])
        slope = self.sampling.adjoint(self.data.derivative(measured))
        return self.data.cost(measured) + value, [slope, *slopes]

    def fit_prox(self, parts: Parts, steps: Sequence[float]) -> None:
        slope = self.data.derivative(self.sampling.measure(parts[0]))
        parts[0].reshape(-1)[self.sampling.flat] -= steps[0] / (1 + steps[0]) * slope

    def iterated_term(self, arrays: Parts) -> tuple[float, Parts]:
        value, slope = self.labels(arrays[0] + arrays[1])
        slope *= self.label_weight
        return self.label_weight * value, [slope, slope.sum(axis=0)]

    def dual(self, parts: Parts, pulls: Parts) -> Dual:
        alpha = self.sampling.measure(pulls[0])
        slope, curvature = float(alpha @ self.data.targets), float(alpha @ alpha)
        matrix, sizes = self.labels.dual(self.scores(parts))

        def value(limit: float) -> float:
            multiple = min(limit, 1.0)
            features = multiple * (slope - 0.5 * multiple * curvature)
            return features + self.label_weight * _entropy(multiple * sizes)

        scaled = self.label_weight * matrix
        return [self.sampling.adjoint(alpha), scaled, np.zeros_like(parts[2])], value

    def first_step(self) -> float:
        return 0.3 * len(self.norms[:-1]) * self.zero_scale()
