"""Sparse PCA on the spectrahedron.

The semidefinite problem is

    minimise  −tr(A X) + ρ Σ_ij √(X_ij² + κ²)     over X ⪰ 0 with tr X = 1

This is the smoothed relaxation in Journée, Bach, Absil and Sepulchre, *Low-rank optimization on
the cone of positive semidefinite matrices*. CVXPY checks the answer, if it is installed.
"""

import importlib.util

import autograd.numpy as anp
import matplotlib.pyplot as plt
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


# The objective is convex in X, so columns can be added to U until the optimum is proved.
manifold = Spectrahedron(SIZE, 1)
cost = pymanopt.function.autograd(manifold)(lambda u: objective(u @ u.T))
solution = mtc.minimize(pymanopt.Problem(manifold, cost), grow_rank=True)
x, rank = solution.point @ solution.point.T, solution.point.shape[1]

support = np.flatnonzero(np.abs(np.linalg.eigh(x)[1][:, -1]) > 0.05)
print(
    f"Objective {solution.cost:.8f} at rank {rank}, at most {solution.gap:.0e} above the optimum."
)
print(f"Variables in the component: {support.tolist()}")
assert solution.converged and support.tolist() == list(range(SUPPORT))

if importlib.util.find_spec("cvxpy") is None:
    print("Install cvxpy to compare with a general solver.")
else:
    import cvxpy as cp

    variable = cp.Variable((SIZE, SIZE), PSD=True)
    pairs = cp.vstack([cp.vec(variable, order="C"), np.full(SIZE**2, KAPPA)])
    goal = RHO * cp.sum(cp.norm(pairs, axis=0)) - cp.trace(covariance @ variable)
    reference = cp.Problem(cp.Minimize(goal), [cp.trace(variable) == 1]).solve(cp.CLARABEL)
    print(f"CVXPY finds {reference:.6f}.")
    assert abs(solution.cost - reference) < 1e-6 * abs(reference)
    assert solution.cost - solution.gap <= objective(variable.value) + 1e-7  # CVXPY's accuracy

figure, (left, right) = plt.subplots(
    1, 2, figsize=(9, 3.6), width_ratios=[2, 3], layout="constrained"
)
limit = np.abs(x).max()
figure.colorbar(left.imshow(x, cmap="RdBu_r", vmin=-limit, vmax=limit))
ticks = range(0, SIZE, 5)
left.set(title="The solution X", xlabel="variable", xticks=ticks, yticks=ticks)
for shift, label, matrix in [(-0.2, "PCA", covariance), (0.2, "sparse PCA", x)]:
    loadings = np.abs(np.linalg.eigh(matrix)[1][:, -1])
    right.bar(np.arange(SIZE) + shift, loadings, width=0.4, label=label)
right.set(title="The first component", xlabel="variable", ylabel="absolute loading", xticks=ticks)
right.legend()
plt.show()
