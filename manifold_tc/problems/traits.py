"""The properties of a problem that a solver may need.

A problem says which it has, in `Problem._traits`, and a solver which it needs, when it is offered
to `solvers.registry`. Neither has to know the other's class or name.
"""

from __future__ import annotations

from enum import Enum


class Trait(Enum):
    """A property of a problem. Its value completes the sentence "The solver needs …"."""

    #: The problem is on a manifold, or its points are plain arrays that move in straight lines.
    SMOOTH = "a smooth cost, on a manifold or with the default step and inner product"
    #: The problem has the members of a `CompositeProblem`.
    COMPOSITE = "a dense tensor under spectral penalties, as in mtc.composite"
    CONVEX_PENALTY = "a convex penalty, such as the nuclear norm"
    #: The problem is a `StochasticProblem`.
    STOCHASTIC = (
        "a mean over rows of data, from mtc.stochastic(manifold, loss, samples=...), with no "
        "constraints and no semidefinite rank that grows"
    )
