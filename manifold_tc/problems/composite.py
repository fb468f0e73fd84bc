"""The template that the splitting solvers solve: a smooth term, spectral penalties, constraints.

    minimise  fit(parts) + Σ_k norm_k(parts) + Σ_j term_j(Σ parts)   where   A vec(Σ parts) = b

After section 4.5 of Signoretto, Tran Dinh, De Lathauwer and Suykens, *Learning with tensors*.
Convex completion, the two classifiers and `composite` are its uses. The *parts* are the arrays that
make up a point: one tensor, the latent norm's summands, or a classifier's weights and bias. ``fit``
is the smooth term. The further *terms* have a closed prox: an ℓ1 distance, or a convex set.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..data.values import as_real
from ..kernels.runtime import limited_blas, thread_count
from ..tensors.convert import Model, as_factored
from ..tensors.factored import FactoredTensor
from ..terms.constraints import AffineSet
from ..terms.entrywise import ConvexSet, ProxTerm
from .base import Problem
from .points import like
from .prox import JointProx
from .split import Copy, Dual, cut_to_subspaces, lower_bound
from .structures import Parts, Structure, joined
from .traits import Trait

#: `scales` bisects the logarithm of a distance so many times, within this factor of the start's
#: size.
_BISECTIONS = 12
_WIDEST_FACTOR = 1e40
#: The first threshold, as a share of the problem's length.
_FIRST_THRESHOLD = 0.3
#: Projections alternate between the equations and a convex set at most so many times, until they
#: are this near, as a share of the norm.
_ALTERNATIONS = 30
_COINCIDE = 1e-13


class Scales(NamedTuple):
    """The scales of a problem, from which steps and tolerances follow."""

    length: float  # about the norm of a solution
    curvature: float  # of the smooth term against its first gradient; 0 if it has none


class CompositeProblem(Problem[np.ndarray, np.ndarray]):
    """A problem in that form. A point is one array, which `structure` divides into *parts*.

    A subclass gives `initial_point` and `smooth`. It can add a closed prox for some parts
    (`fit_prox`, `iterated`), and a `dual`, with which solvers stop on a proven gap.
    """

    #: Whether there is a `dual`. The objective must then be non-negative.
    has_dual = False

    def __init__(
        self,
        structure: Structure,
        constraint: AffineSet | None = None,
        terms: Sequence[ProxTerm] = (),
    ) -> None:
        self.structure = structure
        self.constraint = constraint
        self.norms = structure.norms
        self.terms = tuple(terms)
        self.shape = structure.shape
        #: From a point to its parts, and back.
        self.parts = structure.parts
        self.point = structure.point
        #: The parts in which the smooth term has no closed prox.
        self.iterated = tuple(range(len(structure.shapes)))
        self.convex = all(norm.convex for norm in self.norms)
        self.default_solver = "admm" if self.convex else "proximal_average"
        #: The nearest parts that satisfy the linear constraints.
        self.project = partial(_project, constraint)
        self._sets = [term for term in terms if isinstance(term, ConvexSet)]
        self._into_sets = partial(_alternate, constraint, self._sets)
        self._joint_prox = JointProx(structure, self.terms, self.project, self._into_sets)

    @abstractmethod
    def smooth(self, parts: Parts) -> tuple[float, Parts]:
        """The smooth term, and its gradient in each part."""

    def cost(self, point: np.ndarray) -> float:
        """The objective, penalties included."""
        return self.objective(self.parts(point))

    def smooth_cost(self, point: np.ndarray) -> float:
        return self.fit_cost(self.parts(point))

    def gradient(self, point: np.ndarray) -> np.ndarray:
        return self.point(self.smooth(self.parts(point))[1])

    def step(self, point: np.ndarray, direction: np.ndarray, size: float) -> np.ndarray:
        """The prox of `size` times the whole penalty, within the constraints, after the move."""
        if not 0 <= size < math.inf:
            raise ValueError(f"size must be finite and not negative; got {size!r}.")
        parts = self.parts(as_real(point + size * direction, "The point and the direction"))
        if size == 0 or not (self.terms or any(norm.weight for norm in self.norms)):
            return self.point(self._into_sets(parts))
        if self.terms or self.constraint is not None or max(self.structure.counts) > 1:
            present = self.feasible(self.parts(np.array(point, float)))
            return self.point(self._joint_prox(parts, size, present))
        for norm in self.norms:  # no two share a part, so their proxes are independent
            parts = norm.prox(parts, size)
        return self.point(parts)

    def tensor(self, point: np.ndarray) -> FactoredTensor:
        return self.structure.tensor(point)

    def point_from(self, tensor: Model) -> np.ndarray:
        if self.shape is None:
            return super().point_from(tensor)
        return self._checked_point(self.structure.point_from(as_factored(tensor, self.shape)))

    def _checked_point(self, point: object) -> np.ndarray:
        return self.point(self.feasible(self.parts(like(self.initial_point(), point))))

    def _threads(self) -> AbstractContextManager[None]:
        return limited_blas(thread_count())

    def _traits(self) -> frozenset[Trait]:
        if self.convex:
            return frozenset({Trait.COMPOSITE, Trait.CONVEX_PENALTY})
        return frozenset({Trait.COMPOSITE})

    # The rest serves the splitting solvers.

    def fit_cost(self, parts: Parts) -> float:
        """The value of `smooth`."""
        return self.smooth(parts)[0]

    def objective(self, parts: Parts) -> float:
        """The smooth term plus the norms and the further terms, at feasible parts."""
        cost = self.fit_cost(parts) + sum(norm.value(parts) for norm in self.norms)
        return cost + sum(term.value(parts) for term in self.terms)

    def fit_prox(self, parts: Parts, steps: Sequence[float]) -> None:
        """Apply the smooth term's prox in place, with a step for each part not in `iterated`."""

    def iterated_term(self, arrays: Parts) -> tuple[float, Parts]:
        """`smooth` in the `iterated` parts alone."""
        return self.smooth(arrays)

    def feasible(self, parts: Parts) -> Parts:
        """Parts near these that satisfy the constraints, linear or not."""
        return self._into_sets(parts)

    def tangent(self, directions: Parts) -> Parts:
        """The nearest directions along which the constraints keep holding."""
        if self.constraint is None:
            return directions
        normal = self.constraint.normal(sum(directions[1:], directions[0])) / len(directions)
        return [direction - normal for direction in directions]

    def candidate(self, parts: Parts, copies: Sequence[Copy]) -> tuple[Parts, float]:
        """A feasible point near an iterate, in new arrays, and its objective."""
        cut = self.feasible(cut_to_subspaces(parts, copies))
        return cut, self.objective(cut)

    def dual(self, parts: Parts, pulls: Parts) -> Dual:
        """A dual point, from a primal one and from `pulls`, the sum of each part's multipliers."""
        raise NotImplementedError

    def lower_bound(self, parts: Parts, copies: Sequence[Copy], step: float) -> float:
        """A value that the optimum cannot be below."""
        return lower_bound(self.dual, parts, copies, step) if self.has_dual else -math.inf

    def first_step(self) -> float:
        """The splitting solvers' first step, in the problem's own units."""
        length, curvature = self.scales
        weights = [norm.weight for norm in self.norms if norm.weight > 0]
        weights += [term.slope for term in self.terms if term.slope]
        if not weights and self.terms:  # only sets: the step is that of projected gradients
            return 1 / curvature if curvature else length / (self._first_slope() or 1.0)
        if not weights:  # the prox is then all but the minimiser
            return 1e10 / (curvature or 1.0)
        return _FIRST_THRESHOLD * length / float(np.mean(weights))

    def _first_slope(self) -> float:
        """The norm of the smooth term's gradient at the start."""
        return float(np.linalg.norm(joined(self.smooth(self.parts(self.initial_point()))[1])))

    @cached_property
    def scales(self) -> Scales:
        """Measure the scales, by how far one must go against the first gradient to halve it."""
        start = joined(self.parts(self.initial_point()))
        size = float(np.linalg.norm(start))
        linear = Scales(size or 1.0, 0.0)  # for a term that shows no curvature
        whole = self.smooth(self.structure.unpacked(start))[1]
        gradient = joined(self.tangent(whole))
        slope = float(np.linalg.norm(gradient))
        if slope <= 1e-12 * np.linalg.norm(joined(whole)):
            return linear

        def lost(distance: float) -> float:
            """The share of the first slope that is gone at this distance."""
            value, parts = self.smooth(self.structure.unpacked(start - distance / slope * gradient))
            share = 1 - float(joined(parts) @ (gradient / slope)) / slope
            return share if math.isfinite(value + share) else math.inf

        near = linear.length * (1 / _WIDEST_FACTOR)
        far = linear.length * _WIDEST_FACTOR
        with np.errstate(all="ignore"):
            if lost(far) < 0.5:
                return linear
            for _ in range(_BISECTIONS):
                middle = math.sqrt(near) * math.sqrt(far)
                if lost(middle) < 0.5:
                    near = middle
                else:
                    far = middle
            length = near / max(lost(near), 0.25)  # where a quadratic's slope would be all gone
        return Scales(max(length, size), slope / length)


def _alternate(constraint: AffineSet | None, sets: Sequence[ConvexSet], parts: Parts) -> Parts:
    """Find parts near these within the equations and the `sets`, by projecting on each in turn.

    The sets come last, so they hold exactly, and the equations as nearly as the rounds allow.
    """
    for _ in range(_ALTERNATIONS):
        parts = on_equations = _project(constraint, parts)
        for each in sets:
            parts = each.prox(parts, 1.0)
        if constraint is None or not sets:
            break
        apart = np.linalg.norm(joined(parts) - joined(on_equations))
        if apart <= _COINCIDE * np.linalg.norm(joined(parts)):
            break
    return parts


def _project(constraint: AffineSet | None, parts: Parts) -> Parts:
    """The nearest parts whose sum satisfies the constraints. They share the correction equally."""
    if constraint is None:
        return parts
    correction = constraint.correction(sum(parts[1:], parts[0])) / len(parts)
    return [part + correction for part in parts]
