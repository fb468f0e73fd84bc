"""What the overlapped and latent problems share: squared error on sampled entries."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import autograd.numpy as anp
import numpy as np

from ...data.entries import moments
from ...data.observations import Observations
from ...problems.base import Problem
from ...problems.composite import CompositeProblem
from ...problems.custom import AutogradComposite, require_room
from ...problems.split import Dual
from ...problems.structures import LatentStructure, OverlappedStructure, Parts
from ...problems.sums import Term
from ...tensors.dense import unfold
from ...tensors.factored import FactoredTensor
from ...tensors.spectra import singular_values
from ...terms.constraints import AffineSet
from ...terms.data import DataTerm, Sampling
from ...terms.losses import Squared
from .large import is_large, sampled_norm, thin_span

#: The rank counts the singular values above this share of the largest.
RANK_SHARE = 0.01


class TraceNormProblem(CompositeProblem):
    """``½‖W_Ω − y‖² + reg · norm``, or at ``reg=0`` the least norm with ``W_Ω = y``.

    ``W`` is the sum of the parts. At ``reg=0``, `cost` is the norm alone, and `smooth_cost` and
    `gradient` are still those of the squared error, which vanishes where the constraint holds.
    """

    has_dual = True
    shape: tuple[int, ...]
    _structure: type[OverlappedStructure] | type[LatentStructure]

    def __init__(
        self, obs: Observations, reg: float, weights: Sequence[float], solver: str = "admm"
    ) -> None:
        # An entry of weight zero is not observed, and must not become a constraint.
        kept = slice(None) if obs.weights is None else obs.weights > 0
        self.sampling = Sampling(obs.indices[kept], obs.shape)
        entry_weights = None if obs.weights is None else obs.weights[kept]
        self.data = DataTerm(Squared(), self.sampling, obs.values[kept], entry_weights)
        self.exact = reg == 0
        self.variation = variation(obs)
        #: The factor on the norm of each penalised mode.
        self.levels = {mode: (reg or 1.0) * w for mode, w in enumerate(weights) if w > 0}
        self.large = is_large(obs.shape, self.levels)
        constraint = AffineSet.sampled(self.sampling, self.data.targets) if self.exact else None
        super().__init__(self._structure(obs.shape, self.levels), constraint)
        self.iterated, self.default_solver = (), solver

    @abstractmethod
    def rank(self, tensor: FactoredTensor) -> tuple[int, ...]:
        """For each mode of a model of this problem, the singular values above `RANK_SHARE`."""

    @abstractmethod
    def leading_part(self, parts: Parts) -> int:
        """The part that carries most of the model."""

    def initial_point(self, seed: int = 0) -> np.ndarray:
        """The data, with their mean in the gaps, in equal shares. Nothing is random."""
        dense = np.full(self.shape, self.data.targets.mean())
        dense.put(self.sampling.flat, self.data.targets)
        return self.structure.shared(dense)

    def smooth_cost(self, point: np.ndarray) -> float:
        """The squared error."""
        return self.data.cost(self.measure(self.parts(point)))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """The gradient of the squared error."""
        return self.point(self._spread(self.data.derivative(self.measure(self.parts(point)))))

    def hessian(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self.point(self._spread(self.data.weighted(self.measure(self.parts(direction)))))

    def __add__(self, other: object) -> Problem:
        """With a term the dual is unknown, so the sum is a general composite problem."""
        if not isinstance(other, Term):
            return NotImplemented
        require_room(self.shape, len(self.structure.shapes), len(self.norms))
        start, values = self.initial_point(), self.sampling.adjoint(self.data.targets)
        weights = self.sampling.adjoint(self.data.weighted(np.ones(len(self.data.targets))))
        other.value(start)  # its own errors say more

        def squared_error(point: np.ndarray) -> float:
            dense = point if point.shape == self.shape else anp.sum(point, axis=0)
            return 0.5 * anp.sum(weights * (dense - values) ** 2)

        whole = other if self.exact else Term(squared_error) + other
        problem = AutogradComposite(self.structure, whole.function, self.constraint, [start])
        problem.default_solver = self.default_solver
        return problem

    def smooth(self, parts: Parts) -> tuple[float, Parts]:
        measured = self.data.targets if self.exact else self.measure(parts)
        return self.data.cost(measured), self._spread(self.data.derivative(measured))

    def _spread(self, values: np.ndarray) -> Parts:
        """The adjoint of `measure`."""
        return [self.sampling.adjoint(values)] * len(self.structure.shapes)

    def measure(self, parts: Parts) -> np.ndarray:
        """The model's values at the observed entries."""
        measured = self.sampling.measure(parts[0])
        for part in parts[1:]:
            measured += self.sampling.measure(part)
        return measured

    def fit_cost(self, parts: Parts) -> float:
        return 0.0 if self.exact else self.data.cost(self.measure(parts))

    def objective(self, parts: Parts) -> float:
        if self.exact or not self.large:  # a point that matches the data seldom has low rank
            return super().objective(parts)
        cost = self.fit_cost(parts)
        for norm in self.norms:
            span = thin_span(matrix := norm.matrix(parts))
            cost += norm.of_spectrum(singular_values(matrix if span is None else span.T @ matrix))
        return cost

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

        return self._spread(alpha), value

    def first_step(self) -> float:
        """It follows the data's deviation, so that the units do not change the iterations."""
        values = self.data.targets
        centred = values - values.mean()
        if np.abs(centred).max() <= 1e-12 * np.abs(values).max():
            centred = values
        size = sampled_norm(unfold(self.sampling.adjoint(centred), min(self.levels)))
        return 0.7 * (size or 1.0) / float(np.mean(list(self.levels.values())))


def variation(obs: Observations) -> float:
    """The deviation of the values as a share of their size, or 1 for a constant."""
    summary = moments(obs)
    return summary.deviation / summary.rms if summary.deviation > 1e-12 * summary.rms else 1.0
