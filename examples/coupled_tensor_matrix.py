"""A tensor and a matrix that share a mode.

The user × item × context tensor holds nothing for five new users. The user × trait matrix has
gaps too, but covers them, and its columns lie in the tensor's user subspace. We complete both
together, on a product manifold.
"""

import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
import pymanopt

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTucker, Product, tucker_dense, tucker_entries

NEW_USERS = 5

rng = np.random.default_rng(0)
users, items, contexts = (rng.normal(size=(size, 3)) for size in (30, 15, 8))
tensor = tucker_dense(rng.normal(size=(3, 3, 3)) / 5, [users, items, contexts])
matrix = users @ rng.normal(size=(3, 16))
in_tensor = rng.random(tensor.shape) < 0.3
in_tensor[:NEW_USERS] = False
ratings = mtc.Observations.from_dense(tensor, in_tensor)
traits = mtc.Observations.from_dense(matrix, rng.random(matrix.shape) < 0.7)

manifold = Product([FixedRankTucker(tensor.shape, 3), FixedRankTucker(matrix.shape, 3)])


@pymanopt.function.autograd(manifold)
def cost(core, u1, u2, u3, middle, v1, v2):
    tensor_misfit = tucker_entries(core, [u1, u2, u3], ratings.indices) - ratings.values
    matrix_misfit = tucker_entries(middle, [v1, v2], traits.indices) - traits.values
    # The part of the tensor outside the matrix's column space. It is the same for any rotation
    # of the factors, as a cost on these manifolds must be; ‖u1 − v1‖ would not be.
    outside = (u1 - v1 @ (v1.T @ u1)) @ anp.reshape(core, (3, -1))
    return anp.sum(tensor_misfit**2) + anp.sum(matrix_misfit**2) + 0.3 * anp.sum(outside**2)


problem = pymanopt.Problem(manifold, cost)
print(mtc.check_gradient(problem))
print(mtc.check_hessian(problem))

start = [mtc.Tucker(rank=3, reg=0).problem(obs).initial_point() for obs in (ratings, traits)]
solution = mtc.minimize(problem, init=start)
print(solution.status.message, f"{len(solution.history)} iterations.")

(core, *factors), _ = solution.point
misfit = (tucker_dense(core, factors) - tensor)[:NEW_USERS]
error = np.linalg.norm(misfit) / np.linalg.norm(tensor[:NEW_USERS])
print(f"Relative error on the users without a single rating: {error:.1e}")
assert error < 1e-4

panels = {
    "Given": np.where(in_tensor, tensor, np.nan),
    "Completed with the traits": tucker_dense(core, factors),
    "Truth": tensor,
}
figure, axes = plt.subplots(1, 3, figsize=(9, 3.8), sharey=True, layout="constrained")
limit = np.abs(tensor[:, :, 0]).max()
for ax, (title, values) in zip(axes, panels.items(), strict=True):
    image = ax.imshow(values[:, :, 0], cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    ax.axhline(NEW_USERS - 0.5, color="black")
    ax.set(title=title, xlabel="item", facecolor="0.6")
axes[0].set_ylabel("user (new ones above the line)")
figure.colorbar(image, label="rating in the first context")
plt.show()
