"""A surrogate of a function of ten variables.

A tensor train is fitted to 4,000 of its 8¹⁰ values on a grid of Gauss–Legendre nodes. The cores
give the function's mean, its variance and each variable's share of that by quadrature, and its
values between the nodes by interpolation.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.interpolate import BarycentricInterpolator

import manifold_tc as mtc

VARIABLES, NODES, SAMPLES = 10, 8, 4000
RATES = 1 / np.arange(1, VARIABLES + 1)


def simulate(x):
    """Stands for a costly simulation. Each row of `x` is a point of the unit cube."""
    return np.cos(3 * x @ RATES) + x[:, 0] * x[:, -1] ** 2


rng = np.random.default_rng(0)
nodes, weights = np.polynomial.legendre.leggauss(NODES)
nodes, weights = (nodes + 1) / 2, weights / 2
indices = np.unique(rng.integers(0, NODES, (SAMPLES, VARIABLES)), axis=0)
samples = mtc.Observations(indices, simulate(nodes[indices]), (NODES,) * VARIABLES)
fit = mtc.complete(samples, "tt")
cores = fit.tensor.cores
print(fit)


def surrogate(x):
    """The train anywhere in the cube: each core is a polynomial in its variable."""
    rows = np.ones((len(x), 1))
    for core, column in zip(cores, x.T, strict=True):
        slices = BarycentricInterpolator(nodes, core, axis=1)(column)
        rows = np.einsum("ea,aeb->eb", rows, slices)
    return rows[:, 0]


def mean_given(variable):
    """The function's mean over all other variables, at each node of this one."""
    means = [np.einsum("aib,i->ab", core, weights)[:, None] for core in cores]
    means[variable] = cores[variable]
    return mtc.TTTensor(means).to_dense().ravel()


points = rng.random((20_000, VARIABLES))
truth = simulate(points)
error = mtc.metrics.relative_error(surrogate(points), truth)
mean = weights @ mean_given(0)
square = mtc.TTTensor([core * np.sqrt(weights)[:, None] for core in cores]).norm() ** 2
variance = square - mean**2
shares = [weights @ (mean_given(k) - mean) ** 2 / variance for k in range(VARIABLES)]

print(f"Relative error between the nodes: {error:.1e}")
print(f"Mean {mean:.4f} and variance {variance:.4f}")
print(f"By Monte Carlo, {truth.mean():.4f} and {truth.var():.4f}")
print("First-order Sobol indices:", np.round(shares, 3))
assert error < 1e-3 and abs(mean - truth.mean()) < 0.02 and abs(variance / truth.var() - 1) < 0.05

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
along = np.linspace(0, 1, 41)
line = np.outer(along, np.ones(VARIABLES))
left.plot(along, simulate(line), color="0.6", label="function")
left.plot(along, surrogate(line), ".", label="surrogate")
left.set(title="Along the cube's diagonal", xlabel="value of every variable")
left.legend()
right.bar(range(VARIABLES), shares)
right.set(title="First-order Sobol indices", xlabel="variable", xticks=range(VARIABLES))
right.set_ylabel("share of the variance")
plt.show()
