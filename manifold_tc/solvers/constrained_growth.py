"""``grow_rank=True`` under constraints: semidefinite programs, with a proved gap.

Let the cost ``f`` be convex in ``X = U Uᵀ``, and the constraints ``c`` linear in it. For any
multipliers ``y``, non-negative on the inequalities, the Lagrangian ``L = f + ⟨y, c⟩`` is convex and
is at most ``f`` on the feasible set. So at any point, feasible or not,

    optimum  ≥  L(X) − (the gap of `semidefinite` for L at X)

Every round of the augmented Lagrangian gives such a bound, and the run keeps the best. The
eigenvectors behind it are the columns to add. With ``f = 0``, a positive bound proves that no
``X`` is feasible.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..data.messages import FitWarning, warn
from ..manifolds.support import draw, nested
from ..problems.constrained import ConstrainedProblem, plus, without_cost
from ..problems.points import leaves
from .augmented_lagrangian import AugmentedLagrangian
from .constraint_scales import Scales
from .convexity import MIX, mixture
from .driver import Control
from .iterates import length
from .rank_growth import DOUBLING_RATE, cost_range, cost_scale, warn_if_at_limit
from .registry import Solver
from .rounding import ROUNDING
from .semidefinite import Certificate, at_ranks, blocks_of, radius_of
from .status import Status
from .widening import ranks_of, widened

#: Scales are measured at a random point of at least this rank, where no row is small by chance.
_TYPICAL_RANK = 8
#: Columns are added once the gradient, times the radius, is below this share of their gain.
_USED_UP = 1.0
#: The gradient that ends a run, times the radius, as a share of the gap that is allowed.
_GRADIENT_SHARE = 0.03
#: A departure from a straight line, as a share of a function's variation, that rounding explains.
_STRAIGHT = 1e-10
#: Constraints that are not linear count as infeasible once their violation has a gap of this share.
_LOCALLY_LEAST = 1e-3


class GrowingLagrangian(AugmentedLagrangian):
    """An augmented Lagrangian run that adds columns, up to the `limits` on the ranks."""

    # A semidefinite program's multipliers converge at any stiffness, and a high one slows the
    # solver.
    stiffening = 2.0

    def __init__(
        self,
        problem: ConstrainedProblem,
        solver: str | Solver,
        point: Any,
        multipliers: Sequence[np.ndarray] | None,
        control: Control,
        limits: list[int],
    ) -> None:
        super().__init__(problem, solver, point, multipliers, control)
        self.limits = limits
        self.radius = radius_of(self.base.manifold)
        self.cost_range = cost_range(self.base, point, control.seed)
        self.lower_bound = -math.inf
        #: The Lagrangian's certificate at the end of the last round.
        self.certificate: Certificate | None = None
        self.slackness = 0.0  # |⟨y, c⟩| there, as a share of the cost

    @property
    def cost_scale(self) -> float:
        return cost_scale(self.cost, self.cost_range)

    def random_point(self, rank: int, stream: int) -> tuple[Any, Any]:
        """The cost's problem at this rank in each factor, and a random point of it."""
        problem = at_ranks(self.base, [rank] * len(ranks_of(self.point)))
        return problem, draw(problem.manifold.random_point, np.random.default_rng([stream, 5]))

    def measured_scales(self) -> Scales:
        problem, point = self.random_point(_TYPICAL_RANK, 0)
        return Scales.at(problem, self.constraints, point, point)

    def scales_hold(self) -> bool:
        return True  # the manifold is bounded

    def target_norm(self) -> float:
        return _GRADIENT_SHARE * self.tol * self.cost_scale / self.radius

    def target_distance(self) -> float:
        return 0.0 if self.slackness > self.tol else self.tol

    def certify(self) -> Certificate:
        """Compute the Lagrangian's certificate at the point, and keep its bound if it is best."""
        self.cost = float(self.base.cost(self.point))
        values = self.constraints.values(self.point)
        lagrangian: Any = plus(self.base, self.constraints.linear_term(self.multipliers))
        proof = Certificate.at(lagrangian, self.point, 0.25 * self.tol * self.cost_scale)
        added = float(self.multipliers @ values)
        magnitude = np.abs(self.multipliers) @ (self.scales.slopes * self.scales.length)
        rounding = 8 * np.finfo(float).eps * (abs(self.cost) + magnitude)
        self.lower_bound = max(self.lower_bound, self.cost + added - proof.gap - rounding)
        self.slackness = abs(added) / self.cost_scale
        self.certificate = proof
        return proof

    def optimality(self, norm: float, ending: Status) -> float:
        """The gap and the slackness together, as a share of the cost."""
        proof = self.certify()
        unexplained = max(proof.gap - ROUNDING * sum(map(abs, proof.levels)), 0.0)
        return unexplained / self.cost_scale + self.slackness

    def widen(self, augmented: Any, norm: float) -> bool:
        """Add the certificate's columns, if they promise more than the gradient does."""
        assert self.certificate is not None
        if self.radius * norm > _USED_UP * self.certificate.gain:
            return False
        if self.certificate.gain <= 0.5 * self.tol * self.cost_scale:
            return False
        ranks = ranks_of(self.point)
        most = np.minimum(ranks, np.subtract(self.limits, ranks))
        point = widened(augmented, self.point, self.certificate.columns(most, DOUBLING_RATE))
        if point is None:
            return False
        self.point = point
        self.base = at_ranks(self.base, ranks_of(point))
        wide = at_ranks(augmented, ranks_of(point))
        self.add_record(length(wide, point, wide.riemannian_gradient(point)))
        return ranks_of(point) != ranks

    def is_infeasible(self) -> bool:
        """Whether some sum of the constraints is positive at every matrix, of any rank.

        The multipliers tend to such a sum, and so does the weighted violation.
        """
        weighted = self.weights() * self.constraints.broken(self.values)
        for multipliers in (self.multipliers, weighted):
            alone: Any = plus(without_cost(self.base), self.constraints.linear_term(multipliers))
            value = alone.cost(self.point)
            if value <= 0:
                continue
            gap = Certificate.at(alone, self.point, _LOCALLY_LEAST * value).gap
            if gap < value / 2 and (gap < _LOCALLY_LEAST * value or self.flaw() is None):
                return True
        return False

    def final_gap(self, cost: float, status: Status) -> float | None:
        """The cost less the best lower bound, or None where no bound holds."""
        if status is Status.INFEASIBLE:
            return None
        if status is Status.STALLED:
            warn_if_at_limit(self.point, self.limits)
        # Ctrl-C may have come between a new point and its problem.
        self.base = at_ranks(self.base, ranks_of(self.point))
        if status is not Status.CONVERGED:
            self.certify()
        if (flaw := self.flaw()) is not None:
            fact = f"{flaw} in U Uᵀ, so no gap is proved, and the point may be a local optimum."
            remedy = "For a proof, write a convex cost under constraints that are linear in U Uᵀ."
            warn(FitWarning(fact, remedy, code="no-certificate"))
            return None
        return max(cost - self.lower_bound, 0.0)

    def flaw(self) -> str | None:
        """Say why the bound does not hold, if the cost or a constraint shows a reason.

        They are tried on segments from the point and from the start: to random matrices, and to
        the certificate's eigenvectors, where the bound leans on them most.
        """
        ends = [self.random_point(rank, stream)[1] for stream, rank in enumerate((1, 1, 2, 8))]
        if self.certificate is not None:
            ends.append(self.lowest_vertex(self.certificate))
        segments = [(self.point, end) for end in ends] + [(self.start, self.point), ends[:2]]
        variations = self.scales.slopes * self.scales.length
        for first, second in segments:
            points = first, second, mixture(first, second)
            a, b, between = map(self.constraints.values, points)
            departure = np.abs(between - (1 - MIX) * a - MIX * b)
            if not np.all(departure <= _STRAIGHT * (variations + np.abs(a) + np.abs(b))):
                return "A constraint is not linear"
            f, g, middle = (at_ranks(self.base, ranks_of(x)).cost(x) for x in points)
            # A backend's cost comes from an inner solve, and has fewer digits.
            allowed = math.sqrt(_STRAIGHT) * self.cost_range + ROUNDING * abs(middle)
            if middle > (1 - MIX) * f + MIX * g + allowed:
                return "The cost is not convex"
        return None

    def lowest_vertex(self, proof: Certificate) -> Any:
        """The point whose factors are the lowest eigenvectors, scaled onto their manifolds."""
        factors = []
        blocks = blocks_of(self.base.manifold)
        for block, spectrum, old in zip(blocks, proof.spectra, leaves(self.point), strict=True):
            vector = spectrum.vectors[:, :1]
            # The offset gives a sign to an elliptope's row of zeros.
            factors.append(block.normalised(vector + 1e-100) if vector.size else old)
        return nested(self.point, iter(factors), list)
