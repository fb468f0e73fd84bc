"""Completion on the manifold of tensor trains of fixed rank."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ...data.observations import Observations
from ...manifolds.support import TangentVector
from ...manifolds.tt import FixedRankTT
from ...problems.data_sized import DataSized
from ...problems.points import PointCache
from ...problems.riemannian import RiemannianProblem
from ...tensors import tt_algebra
from ...tensors.tt_algebra import Cores
from ...terms.data import DataTerm
from ...terms.losses import Loss
from .sampling import Samples, samples_of
from .start import Starter
from .sweeps import averaging

_LEAST_SLICE = 1e-3  # of the mean slice's curvature, for a slice with next to no entries


class TTProblem(RiemannianProblem[Cores, Cores]):
    """``Σ_Ω weight · loss(W, y) + (reg/2)‖W‖²`` over tensors of one tensor-train rank.

    A point is a list of cores of which all but the last are left-orthogonal, so ``‖W‖`` is the
    last core's norm.
    """

    uses_kernels = True

    def __init__(
        self, obs: Observations, rank: Sequence[int], reg: float, loss: Loss, solver: str
    ) -> None:
        super().__init__(_DataSizedTT(obs, rank))
        self.obs, self.reg, self.loss = obs, reg, loss
        self.shape, self.default_solver = obs.shape, solver
        self.samples, self.cells = samples_of(obs), float(math.prod(obs.shape))
        self._at = PointCache(partial(_AtPoint, self.samples, DataTerm.sampled(obs, loss)))

    @property
    def ridge(self) -> float:
        """`reg` as a weight on the mean square."""
        return self.reg * self.cells

    def initial_point(self, seed: int = 0) -> list[np.ndarray]:
        """The best of the starts that the data suggest."""
        starter = Starter(self.obs, self.loss, self.ridge, seed)
        return self.point_of(starter.best(self.manifold.rank).cores)

    def at_rank(self, rank: Sequence[int]) -> TTProblem:
        """The same objective over trains of another rank."""
        return TTProblem(self.obs, rank, self.reg, self.loss, self.default_solver)

    def point_of(self, cores: Cores) -> list[np.ndarray]:
        """Cores that are left-orthogonal under the mean, as a point."""
        return tt_algebra.scaled(averaging(cores), math.sqrt(self.cells))

    def cost(self, point: Cores) -> float:
        penalty = 0.5 * self.reg * float(np.vdot(point[-1], point[-1])) if self.reg else 0.0
        return self._at(point).cost + penalty

    def euclidean_gradient(self, point: Cores) -> list[np.ndarray]:
        return self._with_ridge(self._at(point).partials, point)

    def euclidean_hessian(self, point: Cores, tangent: Cores) -> list[np.ndarray]:
        at, moving = self._at(point), _moving(point, tangent)
        products = self.samples.partials(point, at.curvature * self.samples.values(moving))
        # Each core occurs twice in `moving`: before the core that changes, and after it.
        for mode, twice in enumerate(self.samples.partials(moving, at.slopes)):
            rows, _, columns = point[mode].shape
            if mode:
                products[mode] += twice[rows:, :, -columns:]
            if mode < len(point) - 1:
                products[mode] += twice[:rows, :, :columns]
        return self._with_ridge(products, tangent)

    def gauss_newton(self, point: Cores, tangent: Cores) -> TangentVector:
        """The Hessian without the manifold's curvature, and with the loss's working weights."""
        moves = self._at(point).weights * self.samples.values(_moving(point, tangent))
        partials = self.samples.partials(point, moves)
        product = self.manifold.euclidean_to_riemannian_gradient(point, partials)
        return product + self.reg * TangentVector(tangent)

    def _with_ridge(self, partials: Cores, cores: Cores) -> list[np.ndarray]:
        return [*partials[:-1], partials[-1] + self.reg * cores[-1]]

    def preconditioner(self, point: Cores, tangent: Cores) -> TangentVector:
        """Each slice divided by the curvature that its entries would have if spread evenly."""
        frame, scaled = self.manifold.frame(point), []
        changes = frame.changes_of_left(tangent)
        for mode, sums in enumerate(self._at(point).slice_weights):
            density = (sums + _LEAST_SLICE * (sums.mean() or 1.0)) * len(sums) / self.cells
            scaled.append(frame.horizontal(changes[mode] / (density + self.reg)[:, None], mode))
        return TangentVector(frame.changes_of_given(scaled))

    def norms(self, point: Cores) -> tuple[float, float, float]:
        """The sizes of the next step, the residual and the model, at a typical entry."""
        at = self._at(point)
        total = float(at.weights.sum()) or 1.0
        if at.step is None:
            gradient = self.riemannian_gradient(point)
            scaled = self.preconditioner(point, gradient)
            at.step = max(self.manifold.inner_product(point, gradient, scaled), 0.0)
        residual = np.divide(at.slopes**2, at.weights, out=0 * at.slopes, where=at.weights > 0)
        squares = np.array([at.step, residual.sum(), at.weights @ at.values**2])
        return tuple(np.sqrt(squares / total))


def _moving(cores: Cores, changes: Cores) -> list[np.ndarray]:
    """The derivative of a train along `changes` of its cores, as a train of twice the rank."""
    doubled = []
    for core, change in zip(cores, changes, strict=True):
        rows, size, columns = core.shape
        block = np.zeros((2 * rows, size, 2 * columns))
        block[:rows, :, :columns] = block[rows:, :, columns:] = core
        block[:rows, :, columns:] = change
        doubled.append(block)
    return [doubled[0][:1], *doubled[1:-1], doubled[-1][:, :, 1:]]


class _DataSizedTT(DataSized, FixedRankTT):
    """The manifold, in the data's units."""


class _AtPoint:
    """What is known of the data term at one point, each computed when it is first needed."""

    def __init__(self, samples: Samples, term: DataTerm, point: Cores) -> None:
        self._samples, self._term = samples, term
        self._cores = [np.array(core, np.float64) for core in point]
        self.values = samples.values(self._cores)
        self.cost = term.cost(self.values)
        self.step: float | None = None

    @cached_property
    def slopes(self) -> np.ndarray:
        return self._term.derivative(self.values)

    @cached_property
    def curvature(self) -> np.ndarray:
        return self._term.curvature(self.values)

    @cached_property
    def weights(self) -> np.ndarray:
        return self._term.working_weights(self.values)

    @cached_property
    def partials(self) -> list[np.ndarray]:
        return self._samples.partials(self._cores, self.slopes)

    @cached_property
    def slice_weights(self) -> list[np.ndarray]:
        pairs = zip(self._samples.columns, self._samples.shape, strict=True)
        return [np.bincount(column, self.weights, size) for column, size in pairs]
