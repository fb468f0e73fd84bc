"""One solver for every method.

It is gradient descent with backtracking, written once against `mtc.Problem`. `step` makes it
Riemannian on a manifold, proximal under a penalty, and greedy in a pursuit.
"""

import matplotlib.pyplot as plt
import numpy as np

import manifold_tc as mtc


def descend(problem, x):
    cost, size = problem.cost(x), 1.0
    while True:
        gradient = problem.gradient(x)
        yield mtc.Step(x, cost, gradient_norm=problem.inner(x, gradient, gradient) ** 0.5)
        for _ in range(40):
            trial = problem.step(x, -1.0 * gradient, size)
            if (value := problem.cost(trial)) < cost:
                break
            size /= 2
        else:
            return mtc.Status.STALLED
        x, cost, size = trial, value, 1.5 * size


STEPS = 30
METHODS = [
    mtc.TRMM(rank=3, reg=0.5),
    mtc.Tucker(rank=2, reg=1e-3),
    mtc.CP(rank=2, reg=0.1),
    mtc.TT(rank=2, reg=1e-3),
    mtc.AsMatrix(reg=0.5),
    mtc.Overlapped(reg=0.5),
    mtc.Latent(reg=0.5),
    mtc.NORT(reg=1.0),
    mtc.HoMP(rank=20),
    mtc.Kriging(reg=0.01, covariance=[np.eye(10) + 0.05] * 3),
]

rng = np.random.default_rng(0)
truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 10, 2)))
noisy = truth + 0.1 * rng.normal(size=truth.shape)
obs = mtc.Observations.from_dense(noisy, rng.random(truth.shape) < 0.5)

print(f"{'method':<12}{'start':>10}{'descend':>10}{'its own':>10}")
figure, axes = plt.subplots(2, 5, figsize=(10, 4.4), sharex=True, layout="constrained")
for method, ax in zip(METHODS, axes.flat, strict=True):
    problem = method.problem(obs)
    start = problem.cost(problem.initial_point(seed=0))
    ours, own = mtc.minimize(problem, descend, max_iterations=STEPS), mtc.minimize(problem)
    print(f"{method.name:<12}{start:>10.2f}{ours.cost:>10.2f}{own.cost:>10.2f}")
    assert ours.cost < start
    for label, solution in {"descend": ours, "the method's own solver": own}.items():
        ax.plot([step.cost for step in solution.history[: STEPS + 1]], ".-", ms=3, label=label)
    ax.set(title=method.name, xlim=(-1, STEPS + 1))

figure.supxlabel("iteration", fontsize="medium")
figure.supylabel("cost", fontsize="medium")
figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
plt.show()
