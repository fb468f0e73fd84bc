"""What the overlapped and latent problems share: squared error on sampled entries, and its dual.

    reg > 0:   minimise  ½ Σ_Ω w (W − y)² + Σ_k levels[k] ‖·‖_*
    reg = 0:   minimise  Σ_k levels[k] ‖·‖_*   subject to   W_Ω = y         (*exact* completion)

``y`` holds the values at the observed entries Ω, and ``w`` their weights. ``‖·‖_*`` is the nuclear
norm of an unfolding along mode k. ``W`` is the sum of a point's *parts*, which are dense arrays:
the overlapped problem has one, and the latent problem one for each mode.

The splitting solvers keep a low-rank *copy* for each norm, and stop on the duality gap. The dual is

    maximise  ⟨α, y⟩ − ½ Σ_Ω α² / w

over tensors α that vanish off Ω and whose dual norm is at most 1. The square is absent at reg = 0.

Tomioka, Hayashi and Kashima, *Estimation of low-rank tensors via convex optimization*.
"""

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
#: If cutting an iterate to low rank multiplies its squared error by more than this, as it can
#: under a tiny reg, `candidate` also tries a point that keeps the fit.
CUT_MISFIT_FACTOR = 2
#: Values that vary by less than this share of their size count as constant.
_CONSTANT = 1e-12
#: The first threshold, as a share of the centred data's largest singular value.
_FIRST_THRESHOLD = 0.7


class TraceNormProblem(CompositeProblem):
    """Completion under a sum of nuclear norms. A subclass says what the norms apply to.

    At ``reg=0``, `cost` is the norm alone, and `smooth_cost` and `gradient` are still those of the
    squared error, which vanishes where the constraint holds.

    Parameters
    ----------
    obs : Observations
    reg : float
        The factor on all the norms, or 0 for exact completion.
    weights : sequence of float
        The factor on each mode's norm. A mode of weight 0 is not penalised.
    solver : str
        The name of the problem's default solver.

    Attributes
    ----------
    exact : bool
        Whether `reg` is 0.
    levels : dict of int to float
        The whole factor on the norm of each penalised mode.
    large : bool
        Whether a penalised unfolding is so large that its SVD is worth avoiding.
    variation : float
        The deviation of the values, as a share of their size.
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
        factor = 1.0 if self.exact else reg
        self.levels = {mode: factor * weight for mode, weight in enumerate(weights) if weight > 0}
        self.large = is_large(obs.shape, self.levels)
        constraint = AffineSet.sampled(self.sampling, self.data.targets) if self.exact else None
        super().__init__(self._structure(obs.shape, self.levels), constraint)
        self.iterated = ()  # `fit_prox` is exact in every part
        self.default_solver = solver

    @abstractmethod
    def rank(self, tensor: FactoredTensor) -> tuple[int, ...]:
        """Count each mode's singular values above `RANK_SHARE`, in a result of `tensor`."""

    @abstractmethod
    def leading_part(self, parts: Parts) -> int:
        """Return the index of the part that carries most of the model."""

    def initial_point(self, seed: int = 0) -> np.ndarray:
        """Return the data with their mean in the gaps, shared equally among the parts."""
        dense = np.full(self.shape, self.data.targets.mean())
        dense.put(self.sampling.flat, self.data.targets)
        return self.structure.shared(dense)

    def measure(self, parts: Parts) -> np.ndarray:
        """Return the model's values at the observed entries."""
        measured = self.sampling.measure(parts[0])
        for part in parts[1:]:
            measured += self.sampling.measure(part)
        return measured

    def _adjoint(self, values: np.ndarray) -> Parts:
        """Apply the adjoint of `measure`: for each part, one tensor that is `values` on Ω."""
        return [self.sampling.adjoint(values)] * len(self.structure.shapes)

    def smooth_cost(self, point: np.ndarray) -> float:
        """Return the squared error."""
        return self.data.cost(self.measure(self.parts(point)))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient of the squared error."""
        slopes = self.data.derivative(self.measure(self.parts(point)))
        return self.point(self._adjoint(slopes))

    def hessian(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Apply the Hessian of the squared error to `direction`."""
        weighted = self.data.weighted(self.measure(self.parts(direction)))
        return self.point(self._adjoint(weighted))

    def __add__(self, other: object) -> Problem:
        """Add a user's term. The dual is then unknown, so the sum is a general composite."""
        if not isinstance(other, Term):
            return NotImplemented
        require_room(self.shape, len(self.structure.shapes), len(self.norms))
        start = self.initial_point()
        values = self.sampling.adjoint(self.data.targets)
        weights = self.sampling.adjoint(self.data.weighted(np.ones(len(self.data.targets))))
        other.value(start)  # a faulty term fails here, with a clearer error than the sum's

        def squared_error(point: np.ndarray) -> float:
            dense = point if point.shape == self.shape else anp.sum(point, axis=0)
            return 0.5 * anp.sum(weights * (dense - values) ** 2)

        smooth = other if self.exact else Term(squared_error) + other
        problem = AutogradComposite(self.structure, smooth.function, self.constraint, [start])
        problem.default_solver = self.default_solver
        return problem

    # The rest serves the splitting solvers. For them, exact completion has no smooth term.

    def smooth(self, parts: Parts) -> tuple[float, Parts]:
        """Return `fit_cost`, and its gradient in each part."""
        measured = self.data.targets if self.exact else self.measure(parts)
        return self.data.cost(measured), self._adjoint(self.data.derivative(measured))

    def fit_cost(self, parts: Parts) -> float:
        """Return the squared error, or 0 where the data are a constraint."""
        return 0.0 if self.exact else self.data.cost(self.measure(parts))

    def objective(self, parts: Parts) -> float:
        """Return `fit_cost` plus the norms. A large unfolding of low rank is compressed first."""
        if self.exact or not self.large:  # a point that matches the data seldom has low rank
            return super().objective(parts)
        cost = self.fit_cost(parts)
        for norm in self.norms:
            matrix = norm.matrix(parts)
            span = thin_span(matrix)
            if span is not None:
                matrix = span.T @ matrix
            cost += norm.of_spectrum(singular_values(matrix))
        return cost

    def fit_prox(self, parts: Parts, steps: Sequence[float]) -> None:
        """Apply the squared error's prox in place, with a step for each part.

        On Ω, part k moves by ``steps[k] (y − W) / (1/w + Σ steps)``. Exact completion is the limit
        of infinite weights ``w``, in which this projects onto the constraint.
        """
        weights = 1.0 if self.data.weights is None else self.data.weights
        inverse_weights = 0.0 if self.exact else 1 / weights
        move = (self.data.targets - self.measure(parts)) / (inverse_weights + sum(steps))
        for part, step in zip(parts, steps, strict=True):
            part.reshape(-1)[self.sampling.flat] += step * move

    def feasible(self, parts: Parts) -> Parts:
        """Return the parts, made to match the data if those are a constraint."""
        return self._matched(parts, self.data.targets) if self.exact else parts

    def _matched(self, parts: Parts, values: np.ndarray) -> Parts:
        """Return parts whose sum is `values` on Ω. Only the leading one loses its low rank."""
        leading = self.leading_part(parts)
        matched = list(parts)
        matched[leading] = parts[leading] + self.sampling.adjoint(values - self.measure(parts))
        return matched

    def dual(self, parts: Parts, pulls: Parts) -> Dual:
        """Make a dual point α from `pulls`, the sum of each part's multipliers.

        Returns α for each part, and a function that gives the highest dual value at ``t α`` for
        ``t`` up to a limit. The caller finds the limit, from the bound on the dual norm.
        """
        alpha = self.measure(pulls) / len(pulls)
        slope = max(float(alpha @ self.data.targets), 0.0)
        scaled = alpha if self.data.weights is None else alpha / self.data.weights
        curvature = 0.0 if self.exact else float(alpha @ scaled)

        def best_value(limit: float) -> float:
            multiple = min(limit, slope / curvature) if curvature else limit
            return multiple * (slope - 0.5 * multiple * curvature)

        return self._adjoint(alpha), best_value

    def first_step(self) -> float:
        """Return a step in proportion to the data, so that units do not change the iterations."""
        values = self.data.targets
        centred = values - values.mean()
        if np.abs(centred).max() <= _CONSTANT * np.abs(values).max():
            centred = values
        largest = sampled_norm(unfold(self.sampling.adjoint(centred), min(self.levels)))
        mean_level = float(np.mean(list(self.levels.values())))
        return _FIRST_THRESHOLD * (largest or 1.0) / mean_level


def variation(obs: Observations) -> float:
    """Return the values' deviation as a share of their root mean square, or 1 for a constant."""
    summary = moments(obs)
    if summary.deviation > _CONSTANT * summary.rms:
        return summary.deviation / summary.rms
    return 1.0
