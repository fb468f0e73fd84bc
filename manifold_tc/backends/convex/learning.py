"""Classification with tensor inputs under nuclear norms: inductive, and by soft completion.

Samples run along the first axis of the features. Labels are a samples × tasks matrix of ±1, with 0
for unknown, and a *score* is the log-odds of +1. ``‖A_k‖_*`` is the nuclear norm of the unfolding
of ``A`` along mode k. A point is a list of arrays, called *parts*.

Both problems have a dual, so the splitting solvers stop on a proven gap. The logistic loss's dual
variable at a known label ``y`` is ``y p``, where ``p`` is the *probability of the wrong label*, and
it adds the binary entropy of ``p`` to the dual value.

After sections 6 and 7 of Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with tensors:
a framework based on convex optimization and spectral regularization*.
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
#: The first threshold of the singular values, as a share of their likely size.
_FIRST_THRESHOLD = 0.3


class LabelTerm:
    """The logistic loss of a matrix of scores, on the known labels of tasks that have both signs.

    The loss of any other task has infimum zero whatever the weights, so it is left out.

    Parameters
    ----------
    labels : (samples, tasks) array
        ±1, or 0 for unknown.

    Attributes
    ----------
    active : (tasks,) bool array
        The tasks that have both signs.
    prior : (tasks,) array
        The best intercepts for scores that are otherwise zero.
    first_slope : (samples, tasks) array
        The gradient at those intercepts.
    """

    def __init__(self, labels: np.ndarray) -> None:
        positive = (labels > 0).sum(axis=0)
        negative = (labels < 0).sum(axis=0)
        self.active = (positive > 0) & (negative > 0)
        self._inactive_intercepts = _CERTAIN * np.sign(positive - negative)
        log_odds = np.log(np.maximum(positive, 1) / np.maximum(negative, 1))
        self.prior = np.where(self.active, log_odds, 0.0)
        known = (labels != 0) & self.active
        self.sampling = Sampling(np.argwhere(known), labels.shape)
        self.data = DataTerm(Logistic(), self.sampling, labels[known].astype(float))
        # Known labels are grouped by task and sign: 2 t for task t's negatives, 2 t + 1 otherwise.
        tasks = self.sampling.indices[:, 1]
        self._groups = 2 * tasks + (self.data.targets > 0)
        _, self.first_slope = self(np.broadcast_to(self.prior, labels.shape))

    def __call__(self, scores: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the loss of (samples, tasks) `scores`, and its gradient in them."""
        measured = self.sampling.measure(scores)
        return self.data.cost(measured), self.sampling.adjoint(self.data.derivative(measured))

    def intercepts(self, fitted: np.ndarray) -> np.ndarray:
        """Complete the intercepts of a solution.

        Parameters
        ----------
        fitted : (tasks,) array

        Returns
        -------
        (tasks,) array
            The same, but a task that was left out is all but certain of its only class.
        """
        return np.where(self.active, fitted, self._inactive_intercepts)

    def dual(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a dual point near minus the gradient: as a matrix, and as its probabilities.

        A free intercept needs each task's sum to vanish, so the heavier sign is scaled down.
        """
        wrong = np.abs(self.data.derivative(self.sampling.measure(scores)))
        by_task_and_sign = np.bincount(self._groups, wrong, 2 * len(self.prior)).reshape(-1, 2)
        lighter = by_task_and_sign.min(axis=1, keepdims=True)
        scales = lighter / np.maximum(by_task_and_sign, 1e-300)
        wrong *= scales.ravel()[self._groups]
        return self.sampling.adjoint(wrong * self.data.targets), wrong


def _entropy(probabilities: np.ndarray) -> float:
    """Return the sum of binary entropies, which is the logistic loss's part of the dual value."""
    return float(np.sum(entr(probabilities) + entr(1 - probabilities)))


class InductiveProblem(CompositeProblem):
    """``Σ logistic(⟨X_n, W_t⟩ + b_t, y_nt) + Σ_k levels[k] ‖W_k‖_*``, with tasks as mode 0 of W.

    The parts are the coefficients ``W`` and the intercepts ``b``.

    Parameters
    ----------
    features : (samples, *shape) array
        ``X``, with no gaps. Centred features of unit size make both parts converge together.
    labels : (samples, tasks) array
        ``y``: ±1, or 0 for unknown.
    levels : sequence of float
        The factor on the norm of each mode of ``W``, whose shape is ``(tasks, *shape)``.
    """

    has_dual = True

    def __init__(self, features: np.ndarray, labels: np.ndarray, levels: Sequence[float]) -> None:
        self.features = features.reshape(len(features), -1)
        self.labels = LabelTerm(labels)
        tasks = labels.shape[1]
        self._coef_shape = (tasks, *features.shape[1:])
        self._penalties = [
            TraceNorm(level, mode, {0: self._coef_shape})
            for mode, level in enumerate(levels)
            if level > 0
        ]
        super().__init__(Structure([self._coef_shape, (tasks,)], self._penalties))

    def initial_point(self, seed: int = 0) -> np.ndarray:
        """Return the optimum under a large penalty."""
        return self.point([np.zeros(self._coef_shape), self.labels.prior])

    def zero_scale(self) -> float:
        """Return a factor on the levels at which zero coefficients are optimal.

        At that factor, the gradient at zero can be shared among the norms so that no share's
        spectral norm exceeds its level.
        """
        slope = self._adjoint(self.labels.first_slope)
        shares = (
            norm.weight / max(spectral_norm(norm.matrix([slope])), 1e-12)
            for norm in self._penalties
        )
        return 1 / sum(shares)

    def scores(self, parts: Parts) -> np.ndarray:
        """Return the log-odds at ``[W, b]``, as a (samples, tasks) array."""
        coefficients, intercepts = parts
        return self.features @ coefficients.reshape(len(coefficients), -1).T + intercepts

    def _adjoint(self, by_score: np.ndarray) -> np.ndarray:
        """Turn a gradient in the (samples, tasks) scores into one in ``W``."""
        return (by_score.T @ self.features).reshape(self._coef_shape)

    def smooth(self, parts: Parts) -> tuple[float, Parts]:
        """Return the logistic loss, and its gradient in each part."""
        value, slope = self.labels(self.scores(parts))
        return value, [self._adjoint(slope), slope.sum(axis=0)]

    def dual(self, parts: Parts, pulls: Parts) -> Dual:
        """Return a dual point, and the dual value at its largest multiple within a limit and 1.

        The point comes from the loss's gradient at `parts` alone, so `pulls` is not used.
        """
        by_score, wrong = self.labels.dual(self.scores(parts))
        dual_point = [self._adjoint(by_score), np.zeros_like(parts[1])]
        return dual_point, lambda limit: _entropy(min(limit, 1.0) * wrong)

    def first_step(self) -> float:
        """Return a step that suits coefficients of about unit size."""
        return _FIRST_THRESHOLD / sum(norm.weight for norm in self.norms)


class TransductiveProblem(CompositeProblem):
    """Soft completion of features ``X`` and labels ``y`` together:

        ½‖X̃_Ω − X_Ω‖² + label_weight Σ logistic(Ỹ_nt + b_t, y_nt)
            + levels[0] ‖[X̃_0, Ỹ]‖_* + Σ_{k>0} levels[k] ‖X̃_k‖_*

    The parts are the completed features ``X̃``, the scores ``Ỹ`` and the intercepts ``b``. The first
    norm takes the samples' features and scores side by side, which ties the one to the other.

    Parameters
    ----------
    features : (samples, *shape) array
        ``X``, with NaN outside the known entries Ω.
    labels : (samples, tasks) array
        ``y``: ±1, or 0 for unknown.
    levels : sequence of float
        The factor on the norm of each mode of the features.
    label_weight : float
    """

    has_dual = True

    def __init__(
        self, features: np.ndarray, labels: np.ndarray, levels: Sequence[float], label_weight: float
    ) -> None:
        known = ~np.isnan(features)
        self.sampling = Sampling(np.argwhere(known), features.shape)
        self.data = DataTerm(Squared(), self.sampling, features[known])
        self.labels = LabelTerm(labels)
        self.label_weight = label_weight
        self._penalties = [TraceNorm(levels[0], 0, {0: features.shape, 1: labels.shape})]
        for mode in range(1, len(levels)):
            if levels[mode] > 0:
                self._penalties.append(TraceNorm(levels[mode], mode, {0: features.shape}))
        shapes = [features.shape, labels.shape, labels.shape[1:]]
        super().__init__(Structure(shapes, self._penalties))
        self.iterated = (1, 2)  # the logistic loss has no closed prox

    def initial_point(self, seed: int = 0) -> np.ndarray:
        """Return the known features with zeros in the gaps, and scores that are all alike."""
        features = self.sampling.adjoint(self.data.targets)
        return self.point([features, np.zeros(self.labels.sampling.shape), self.labels.prior])

    def zero_scale(self) -> float:
        """Return about the factor on the levels at which zero features become optimal."""
        largest = spectral_norm(unfold(self.sampling.adjoint(self.data.targets), 0))
        return (largest or 1.0) / sum(norm.weight for norm in self.norms)

    def scores(self, parts: Parts) -> np.ndarray:
        """Return the log-odds at ``[X̃, Ỹ, b]``, as a (samples, tasks) array."""
        _, scores, intercepts = parts
        return scores + intercepts

    def smooth(self, parts: Parts) -> tuple[float, Parts]:
        """Return the squared error plus the labels' loss, and the gradient in each part."""
        measured = self.sampling.measure(parts[0])
        label_cost, label_slopes = self.iterated_term(parts[1:])
        feature_slope = self.sampling.adjoint(self.data.derivative(measured))
        return self.data.cost(measured) + label_cost, [feature_slope, *label_slopes]

    def fit_prox(self, parts: Parts, steps: Sequence[float]) -> None:
        """Apply the squared error's prox to the features, ``parts[0]``, in place."""
        features, step = parts[0], steps[0]
        residual = self.data.derivative(self.sampling.measure(features))
        features.reshape(-1)[self.sampling.flat] -= step / (1 + step) * residual

    def iterated_term(self, arrays: Parts) -> tuple[float, Parts]:
        """Return the labels' weighted loss at ``[Ỹ, b]``, and its gradient in both."""
        scores, intercepts = arrays
        value, slope = self.labels(scores + intercepts)
        slope *= self.label_weight
        return self.label_weight * value, [slope, slope.sum(axis=0)]

    def dual(self, parts: Parts, pulls: Parts) -> Dual:
        """Return a dual point, and the dual value at its largest multiple within a limit and 1.

        For the features it is α, their summed multipliers `pulls` on Ω, worth ``⟨α, X⟩ − ½‖α‖²``.
        """
        alpha = self.sampling.measure(pulls[0])
        slope = float(alpha @ self.data.targets)
        curvature = float(alpha @ alpha)
        by_score, wrong = self.labels.dual(self.scores(parts))

        def value(limit: float) -> float:
            multiple = min(limit, 1.0)
            from_features = multiple * (slope - 0.5 * multiple * curvature)
            return from_features + self.label_weight * _entropy(multiple * wrong)

        dual_point = [
            self.sampling.adjoint(alpha),
            self.label_weight * by_score,
            np.zeros_like(parts[2]),
        ]
        return dual_point, value

    def first_step(self) -> float:
        """Return a step in proportion to the features' largest singular value."""
        return _FIRST_THRESHOLD * len(self._penalties) * self.zero_scale()
