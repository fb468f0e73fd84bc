"""Costs that are badly scaled, not convex or least at zero: the status and the gap stay true."""

import warnings

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Elliptope, Euclidean

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTucker, Spectrahedron, tucker_dense


def problem_of(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def badly_scaled(stiff, flat):
    """A quadratic whose least cost is 0, at (0, 3, 1 / flat)."""
    return problem_of(
        Euclidean(3),
        lambda x: (stiff * x[0]) ** 2 / 2 + (x[1] - 3) ** 2 / 2 + (flat * x[2] - 1) ** 2,
    )


@pytest.mark.parametrize("stiff", [1e4, 1e5])
@pytest.mark.parametrize("seed", range(6))
def test_a_stiff_direction_does_not_hide_a_flat_one(stiff, seed):
    assert mtc.minimize(badly_scaled(stiff, 1e-2), seed=seed).cost < 1e-6


@pytest.mark.parametrize(("stiff", "flat"), [(1e4, 1e-3), (1e6, 1.0)])
def test_a_stiff_direction_does_not_hide_a_multiplier(stiff, flat):
    problem = mtc.constrained(badly_scaled(stiff, flat), at_most=lambda x: x[1] - 2)
    solution = mtc.minimize(problem)
    assert solution.cost == pytest.approx(0.5, abs=1e-5)
    assert solution.multipliers.at_most == pytest.approx(1.0, abs=1e-2)


@pytest.mark.parametrize("manifold", [Spectrahedron(8, 1), Elliptope(8, 1)])
def test_a_gap_that_bounds_nothing_is_not_given_in_silence(manifold):
    weights = np.linspace(1, 3, 64).reshape(8, 8)
    concave = problem_of(manifold, lambda u: -anp.sum(weights * (u @ u.T) ** 2))
    with pytest.warns(mtc.FitWarning, match="not convex") as caught:
        mtc.minimize(concave, grow_rank=True)
    assert caught[0].message.code == "no-certificate"


@pytest.mark.parametrize(
    "cost",
    [
        lambda u: anp.sum(u * u) - 1,
        lambda u: 1e9 + u[0] @ u[1],
        lambda u: anp.sum((u @ u.T - np.eye(4) / 4) ** 2),
        lambda u: -anp.linalg.slogdet(u @ u.T)[1],
    ],
)
def test_a_convex_cost_gets_no_warning(cost):
    with warnings.catch_warnings():
        warnings.simplefilter("error", mtc.FitWarning)
        assert mtc.minimize(problem_of(Spectrahedron(4, 4), cost), grow_rank=True).gap < 1e-3


def test_the_rank_stays_at_one_where_the_minimum_is_the_zero_tensor():
    manifold = FixedRankTucker((6, 7, 5), 1)
    problem = problem_of(
        manifold, lambda *arrays: anp.sum(tucker_dense(arrays[0], arrays[1:]) ** 2)
    )
    solution = mtc.minimize(problem, grow_rank=True)
    assert solution.cost < 1e-20 and solution.tensor.rank == (1, 1, 1)
