"""What the overlapped and latent problems share: squared error on sampled entries."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ...data.entries import moments
from ...data.observations import Observations
from ...problems.base import Problem
from ...problems.split import Dual, Parts, SplitProblem
from ...tensors.dense import unfold
from ...tensors.factored import FactoredTensor
from ...tensors.spectra import spectral_norm
from ...terms.data import DataTerm, Sampling
from ...terms.losses import Squared

#: The rank counts the singular values above this share of the largest.
RANK_SHARE = 0.01


class TraceNormProblem(Problem, SplitProblem):
    """``½‖W_Ω − y‖² + reg · norm``, or at ``reg=0`` the least norm with ``W_Ω = y``.

    ``W`` is the sum of the parts. At ``reg=0``, `cost` is the norm alone, and `gradient` is still
    that of the squared error, which vanishes where the constraint holds.
    """

    def __init__(self, obs: Observations, reg: float, weights: Sequence[float]) -> None:
        # An entry of weight zero is not observed, and must not become a constraint.
        kept = slice(None) if obs.weights is None else obs.weights > 0
        self.sampling = Sampling(obs.indices[kept], obs.shape)
        entry_weights = None if obs.weights is None else obs.weights[kept]
        self.data = DataTerm(Squared(), self.sampling, obs.values[kept], entry_weights)
        self.shape, self.exact = obs.shape, reg == 0
        self.variation = variation(obs)
        #: The factor on the norm of each penalised mode.
        self.levels = {mode: (reg or 1.0) * w for mode, w in enumerate(weights) if w > 0}

    @abstractmethod
    def parts(self, point: np.ndarray) -> Parts:
        """The arrays that make up a point."""

    @abstractmethod
    def point(self, parts: Parts) -> np.ndarray:
        """The inverse of `parts`."""

    @abstractmethod
    def point_from(self, tensor: FactoredTensor) -> np.ndarray:
        """A point whose model is `tensor`."""

    @abstractmethod
    def rank(self, tensor: FactoredTensor) -> tuple[int, ...]:
        """For each mode of a model of this problem, the singular values above `RANK_SHARE`."""

    @abstractmethod
    def leading_part(self, parts: Parts) -> int:
        """The part that carries most of the model."""

    def cost(self, point: np.ndarray) -> float:
        """The objective, norms included."""
        return self.objective(self.parts(point))

    def measure(self, parts: Parts) -> np.ndarray:
        """The model's values at the observed entries."""
        measured = self.sampling.measure(parts[0])
        for part in parts[1:]:
            measured += self.sampling.measure(part)
        return measured

    def fit_cost(self, parts: Parts) -> float:
        return 0.0 if self.exact else self.data.cost(self.measure(parts))

    def fit_prox(self, parts: Parts, steps: Sequence[float]) -> None:
        weights = 1.0 if self.data.weights is None else self.data.weights
        slack = 0.0 if self.exact else 1 / weights
        pull = (self.data.targets - self.measure(parts)) / (slack + sum(steps))
        for part, step in zip(parts, steps, strict=True):
            part.reshape(-1)[self.sampling.flat] += step * pull

    def feasible(self, parts: Parts) -> Parts:
        return self._matched(parts, self.data.targets) if self.exact else parts

    def _matched(self, parts: Parts, values: np.ndarray) -> Parts:
        """The parts, with the leading one replaced so that the model has `values` on Ω."""
        at, parts = self.leading_part(parts), list(parts)
        parts[at] = parts[at] + self.sampling.adjoint(values - self.measure(parts))
        return parts

    def dual(self, parts: Parts, pulls: Parts) -> Dual:
        """The dual is ``⟨α, y⟩ − ½‖α‖²`` for ``α`` on Ω, without the square at ``reg=0``."""
        alpha = self.measure(pulls) / len(pulls)
        slope = max(float(alpha @ self.data.targets), 0.0)
        scaled = alpha if self.data.weights is None else alpha / self.data.weights
        curvature = 0.0 if self.exact else float(alpha @ scaled)

        def value(limit: float) -> float:
            multiple = min(limit, slope / curvature) if curvature else limit
            return multiple * (slope - 0.5 * multiple * curvature)

        return [self.sampling.adjoint(alpha)] * len(parts), value

    def first_step(self) -> float:
        """It follows the data's deviation, so that the units do not change the iterations."""
        values = self.data.targets
        centred = values - values.mean()
        if np.abs(centred).max() <= 1e-12 * np.abs(values).max():
            centred = values
        size = spectral_norm(unfold(self.sampling.adjoint(centred), min(self.levels)))
        return 0.7 * (size or 1.0) / float(np.mean(list(self.levels.values())))

    def _filled(self) -> np.ndarray:
        """The data, with their mean in the gaps."""
        dense = np.full(self.shape, self.data.targets.mean())
        dense.put(self.sampling.flat, self.data.targets)
        return dense


def variation(obs: Observations) -> float:
    """The deviation of the values as a share of their size, or 1 for a constant."""
    summary = moments(obs)
    return summary.deviation / summary.rms if summary.deviation > 1e-12 * summary.rms else 1.0
