"""Max-cut, with a proved bound.

The semidefinite relaxation is

    maximise  tr(L X) / 4     over X ⪰ 0 with a unit diagonal

``L`` is the graph's Laplacian. A cut is the case ``X = s sᵀ`` for a vector of signs, so no cut
exceeds the optimum. Goemans and Williamson, *Improved approximation algorithms for maximum cut and
satisfiability problems using semidefinite programming*, round ``X = U Uᵀ`` by a random hyperplane.
"""

import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
import pymanopt
import scipy.sparse

import manifold_tc as mtc
from manifold_tc.manifolds import matmul

VERTICES = 300
EDGES = 1200
HYPERPLANES = 500

rng = np.random.default_rng(0)
pairs = np.transpose(np.triu_indices(VERTICES, 1))
first, second = rng.choice(pairs, EDGES, replace=False).T
adjacency = scipy.sparse.coo_array((np.ones(EDGES), (first, second)), shape=(VERTICES, VERTICES))
laplacian = scipy.sparse.csgraph.laplacian(adjacency + adjacency.T).tocsr()

# U has rows of norm 1, and starts with one column.
manifold = pymanopt.manifolds.Elliptope(VERTICES, 1)


@pymanopt.function.autograd(manifold)
def cost(u):
    return -anp.sum(u * matmul(laplacian, u)) / 4


solution = mtc.minimize(pymanopt.Problem(manifold, cost), grow_rank=True)
factor = solution.point
upper_bound = -solution.cost + solution.gap
print(f"relaxation {-solution.cost:.4f} at rank {factor.shape[1]}, gap {solution.gap:.0e}")

sides = factor @ rng.standard_normal((factor.shape[1], HYPERPLANES)) > 0
cuts = (sides[first] != sides[second]).sum(axis=0)
best_cut = cuts.max()
print(f"the rounded cut has {best_cut} of {EDGES} edges, and no cut has over {int(upper_bound)}")
print(f"so it is at least {best_cut / upper_bound:.1%} of the best")

assert solution.converged and solution.gap < 1e-4
assert 0.878 * upper_bound < best_cut <= upper_bound

coin_flips = rng.random(sides.shape) < 0.5
coin_cuts = (coin_flips[first] != coin_flips[second]).sum(axis=0)
figure, ax = plt.subplots(figsize=(8, 3.6), layout="constrained")
bins = np.arange(coin_cuts.min(), upper_bound, 4)
ax.hist(coin_cuts, bins, color="0.6", label="sides by coin flips")
ax.hist(cuts, bins, label="the relaxation, rounded")
ax.axvline(upper_bound, color="C1", label="proved upper bound")
ax.set(xlabel="edges cut", ylabel=f"cuts, of {HYPERPLANES}")
ax.legend(loc="upper center")
plt.show()
