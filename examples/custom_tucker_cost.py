"""Completion from censored readings.

The sensor saturates, so a reading at its ceiling says only that the value is at least that high.
A cost of our own on the Tucker manifold says just that.
"""

import autograd.numpy as anp
import matplotlib.pyplot as plt
import numpy as np
import pymanopt

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTucker, tucker_dense, tucker_entries

CEILING = 0.5

rng = np.random.default_rng(0)
manifold = FixedRankTucker((20, 25, 15), (2, 3, 2))
core, *factors = manifold.random_point(rng)
truth = tucker_dense(core, factors)
truth /= truth.std()
indices = np.argwhere(rng.random(truth.shape) < 0.3)
readings = np.minimum(truth[tuple(indices.T)], CEILING)
saturated = readings == CEILING


@pymanopt.function.autograd(manifold)
def cost(core, u1, u2, u3):
    residual = tucker_entries(core, [u1, u2, u3], indices) - readings
    # A model above a saturated reading agrees with it.
    return 0.5 * anp.sum(anp.where(saturated, anp.minimum(residual, 0.0), residual) ** 2)


problem = pymanopt.Problem(manifold, cost)
print(mtc.check_gradient(problem))
print(mtc.check_hessian(problem))

# Ordinary completion takes the readings at face value. It is biased, but a good start.
plain = mtc.complete(
    mtc.Observations(indices, readings, truth.shape), "tucker", rank=manifold.rank, reg=0
).tensor
solution = mtc.minimize(problem, init=[plain.core, *plain.factors])
print(solution.status.message, f"{len(solution.history)} iterations.")

core, *factors = solution.point
plain_error, error = (
    np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
    for estimate in (plain.to_dense(), tucker_dense(core, factors))
)
print(f"{saturated.mean():.0%} of the readings are saturated.")
print(f"Relative error: {plain_error:.2f} at face value, {error:.1e} with the censored cost.")
assert error < 1e-4

estimates = {"At face value": plain.to_dense(), "Censored cost": tucker_dense(core, factors)}
figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
for ax, (title, estimate) in zip(axes, estimates.items(), strict=True):
    ax.plot(truth.ravel(), estimate.ravel(), ".", markersize=2)
    ax.axhline(CEILING, color="C1", linestyle="--", label="the sensor's ceiling")
    ax.set(title=title, xlabel="true value")
axes[0].set_ylabel("estimate")
axes[0].legend(loc="upper left")
plt.show()
