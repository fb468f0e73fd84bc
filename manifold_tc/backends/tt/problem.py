"""Completion on the manifold of tensor trains of fixed rank.

    minimise  Σ_Ω weight · loss(W, y) + (reg/2)‖W‖²

``y`` holds the values at the observed entries Ω, and ``‖W‖`` is the Frobenius norm over all cells.
See Steinlechner, *Riemannian optimization for high-dimensional tensor completion*. This file gives
the derivatives in the cores, and the manifold turns them into Riemannian ones.

A loss's *slope* and *curvature* are its derivatives in the model's value. Its *working weight* is a
positive curvature for reweighted least squares. *Partials* are derivatives in the cores, one array
of each core's shape.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from ...data.observations import Observations
from ...data.tt_layout import tangent_train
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

    Parameters
    ----------
    obs : Observations
        The entries.
    rank : sequence of int
        The rank of each bond.
    reg : float
        The weight of the norm.
    loss : Loss
        A smooth loss, with its scale if it takes one.
    solver : str
        The solver that `minimize` uses unless it is given another.
    """

    _uses_kernels = True

    def __init__(
        self, obs: Observations, rank: Sequence[int], reg: float, loss: Loss, solver: str
    ) -> None:
        super().__init__(_DataSizedTT(obs, rank))
        self.obs = obs
        self.reg = reg
        self.loss = loss
        self.shape = obs.shape
        self.default_solver = solver
        self.samples = samples_of(obs)
        self.cells = float(math.prod(obs.shape))
        self._at = PointCache(partial(_AtPoint, self.samples, DataTerm.sampled(obs, loss)))

    @property
    def ridge(self) -> float:
        """`reg` as a weight on the mean square over all cells, which is how sweeps take it."""
        return self.reg * self.cells

    def initial_point(self, seed: int = 0) -> list[np.ndarray]:
        """The best of the starts that the data suggest."""
        starter = Starter(self.obs, self.loss, self.ridge, seed)
        return self.point_of(starter.best(self.manifold.rank).cores)

    def at_rank(self, rank: Sequence[int]) -> TTProblem:
        """The same objective over trains of another rank."""
        return TTProblem(self.obs, rank, self.reg, self.loss, self.default_solver)

    def point_of(self, cores: Cores) -> list[np.ndarray]:
        """Rescale the cores of a sweep, orthogonal under the mean, to a point's, under the sum."""
        return tt_algebra.scaled(averaging(cores), math.sqrt(self.cells))

    def cost(self, point: Cores) -> float:
        penalty = 0.5 * self.reg * float(np.vdot(point[-1], point[-1])) if self.reg else 0.0
        return self._at(point).cost + penalty

    def euclidean_gradient(self, point: Cores) -> list[np.ndarray]:
        return self._with_penalty(self._at(point).partials, point)

    def euclidean_hessian(self, point: Cores, tangent: Cores) -> list[np.ndarray]:
        """The derivative of the partials along `tangent`, by the product rule."""
        at = self._at(point)
        moving = tangent_train(point, tangent)
        # One term comes from the change of the slopes.
        products = self.samples.partials(point, at.curvature * self.samples.values(moving))
        # The other comes from the change of the other cores.
        self.samples.add_cross_terms(products, moving, at.slopes)
        return self._with_penalty(products, tangent)

    def gauss_newton(self, point: Cores, tangent: Cores) -> TangentVector:
        """The Hessian without the manifold's curvature, and with the loss's working weights."""
        moves = self._at(point).weights * self.samples.values(tangent_train(point, tangent))
        partials = self.samples.partials(point, moves)
        product = self.manifold.euclidean_to_riemannian_gradient(point, partials)
        return product + self.reg * TangentVector(tangent)

    def _with_penalty(self, partials: Cores, cores: Cores) -> list[np.ndarray]:
        """Add the penalty's derivative to `partials`. It lies in the last of `cores` alone."""
        return [*partials[:-1], partials[-1] + self.reg * cores[-1]]

    def preconditioner(self, point: Cores, tangent: Cores) -> TangentVector:
        """Divide each slice of a core by the curvature its entries would have if spread evenly."""
        frame = self.manifold._frame(point)
        changes = frame.changes_of_left(tangent)
        scaled = []
        for mode, sums in enumerate(self._at(point).slice_weights):
            floor = _LEAST_SLICE * (sums.mean() or 1.0)
            density = (sums + floor) * len(sums) / self.cells  # the weight for each cell of a slice
            scaled.append(frame.horizontal(changes[mode] / (density + self.reg)[:, None], mode))
        return TangentVector(frame.changes_of_given(scaled))

    def norms(self, point: Cores) -> tuple[float, float, float]:
        """The sizes of the preconditioned gradient step, the residual and the model, for stopping.

        Each is a root mean square over the entries, under the working weights.
        """
        at = self._at(point)
        total_weight = float(at.weights.sum()) or 1.0
        if at.squared_step is None:
            gradient = self.riemannian_gradient(point)
            scaled = self.preconditioner(point, gradient)
            at.squared_step = max(self.manifold.inner_product(point, gradient, scaled), 0.0)
        # A residual is slope / weight, so its weighted square is slope² / weight.
        residuals = np.divide(at.slopes**2, at.weights, out=0 * at.slopes, where=at.weights > 0)
        squares = np.array([at.squared_step, residuals.sum(), at.weights @ at.values**2])
        return tuple(np.sqrt(squares / total_weight))


class _DataSizedTT(DataSized, FixedRankTT):
    """The manifold, with typical distances in the data's units."""


class _AtPoint:
    """What is known of the data term at one point, each computed when it is first needed."""

    def __init__(self, samples: Samples, term: DataTerm, point: Cores) -> None:
        self._samples = samples
        self._term = term
        self._cores = [np.array(core, np.float64) for core in point]
        self.values = samples.values(self._cores)
        self.cost = term.cost(self.values)
        self.squared_step: float | None = None  # set by `TTProblem.norms`

    @cached_property
    def slopes(self) -> np.ndarray:
        return self._term.derivative(self.values)

    @cached_property
    def curvature(self) -> np.ndarray:
        return self._term.curvature(self.values)

    @cached_property
    def weights(self) -> np.ndarray:
        """The working weight of each entry."""
        return self._term.working_weights(self.values)

    @cached_property
    def partials(self) -> list[np.ndarray]:
        """The data term's derivative in each core."""
        return self._samples.partials(self._cores, self.slopes)

    @cached_property
    def slice_weights(self) -> list[np.ndarray]:
        """For each mode, the sum of the working weights in each slice."""
        pairs = zip(self._samples.columns, self._samples.shape, strict=True)
        return [np.bincount(column, self.weights, size) for column, size in pairs]
