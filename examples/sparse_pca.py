"""Sparse PCA as a semidefinite problem on the spectrahedron, checked against CVXPY.

    minimise  −tr(A X) + ρ Σ_ij √(X_ij² + κ²)     over X ⪰ 0 with tr X = 1

This is the smoothed relaxation in Journée, Bach, Absil and Sepulchre, *Low-rank optimization on
the cone of positive semidefinite matrices*. The comparison needs `pip install cvxpy`.
"""

import importlib.util

import autograd
import autograd.numpy as anp
import numpy as np
import pymanopt

import manifold_tc as mtc
from manifold_tc.manifolds import Spectrahedron

SIZE, SUPPORT, RHO, KAPPA = 20, 4, 0.4, 1e-3

rng = np.random.default_rng(0)
samples = rng.normal(size=(200, SIZE))
samples[:, :SUPPORT] += rng.normal(size=(200, 1))
covariance = np.cov(samples.T)


def objective(x):
    return RHO * anp.sum(anp.sqrt(x**2 + KAPPA**2)) - anp.sum(covariance * x)


manifold = Spectrahedron(SIZE, 3)
cost = pymanopt.function.autograd(manifold)(lambda u: objective(u @ u.T))
solution = mtc.minimize(pymanopt.Problem(manifold, cost))
x = solution.point @ solution.point.T

# The objective is convex in X, so its linearisation bounds the optimum at every rank from below.
gradient = autograd.grad(objective)(x)
gap = np.sum(gradient * x) - np.linalg.eigvalsh(gradient)[0]
support = np.flatnonzero(np.abs(np.linalg.eigh(x)[1][:, -1]) > 0.05)
print(f"Objective {solution.cost:.8f}, at most {abs(gap):.0e} above the optimum.")
print(f"Variables in the component: {support.tolist()}")
assert support.tolist() == list(range(SUPPORT))

if importlib.util.find_spec("cvxpy") is None:
    print("Install cvxpy to compare with a general solver.")
else:
    import cvxpy as cp

    variable = cp.Variable((SIZE, SIZE), PSD=True)
    pairs = cp.vstack([cp.vec(variable, order="C"), np.full(SIZE**2, KAPPA)])
    goal = RHO * cp.sum(cp.norm(pairs, axis=0)) - cp.trace(covariance @ variable)
    reference = cp.Problem(cp.Minimize(goal), [cp.trace(variable) == 1]).solve(cp.CLARABEL)
    print(f"CVXPY finds {reference:.8f}.")
    assert abs(solution.cost - reference) < 1e-6 * abs(reference)
