"""The phase transition of convex completion.

Past some share of the entries, recovery is exact. On the left the tensor has low rank in every
mode, and the overlapped norm needs the fewest entries. On the right it has low rank in one mode,
which the latent norm finds by itself. After figures 2 and 5 of Tomioka, Hayashi and Kashima,
*Estimation of low-rank tensors via convex optimization*.

    python examples/phase_transition.py            # small tensors, a few seconds
    python examples/phase_transition.py --paper    # the paper's 50×50×20
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np

import manifold_tc as mtc

METHODS = {
    "matrix, mode 0": (mtc.AsMatrix(mode=0, reg=0), ":"),
    "matrix, mode 1": (mtc.AsMatrix(mode=1, reg=0), ":"),
    "matrix, mode 2": (mtc.AsMatrix(mode=2, reg=0), ":"),
    "overlapped": (mtc.Overlapped(reg=0), "o-"),
    "latent": (mtc.Latent(reg=0), "s-"),
}
FLOOR = 1e-3  # the tolerance of each fit; smaller errors are drawn here


def draw(axis, shape, rank, fractions, rng):
    factors = [np.linalg.qr(rng.normal(size=size))[0] for size in zip(shape, rank, strict=True)]
    truth = mtc.TuckerTensor(rng.normal(size=rank), factors).to_dense()
    entries = mtc.Observations.from_dense(truth)
    splits = [entries.split(1 - fraction) for fraction in fractions]
    for label, (method, style) in METHODS.items():
        errors = []
        for train, test in splits:
            fit = mtc.complete(train, method, tol=FLOOR)
            residual = fit.predict(test.indices) - test.values
            errors.append(max(np.linalg.norm(residual) / np.linalg.norm(test.values), FLOOR))
        axis.semilogy(fractions, errors, style, label=label, markersize=4)
        exact = [f"{f:.0%}" for f, error in zip(fractions, errors, strict=True) if error < 1e-2]
        print(f"rank {rank}, {label}: error below 1% from {exact[0] if exact else 'nowhere'}")
    axis.set(title=f"{'×'.join(map(str, shape))}, rank {rank}", xlabel="Fraction observed")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--paper", action="store_true", help="use the paper's sizes")
    parser.add_argument("--output", default="phase_transition.png", help="where the figure goes")
    options = parser.parse_args()
    warnings.filterwarnings("ignore", "The model rests on")  # too few entries, on purpose
    if options.paper:
        shape, ranks, fractions = (50, 50, 20), [(7, 8, 9), (50, 50, 5)], np.arange(1, 20) / 20
    else:
        shape, ranks, fractions = (20, 20, 16), [(3, 3, 5), (20, 20, 2)], np.arange(1, 10) / 10
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for axis, rank in zip(axes, ranks, strict=True):
        draw(axis, shape, rank, fractions, np.random.default_rng(0))
    axes[0].set_ylabel(f"Relative test error (at least {FLOOR:g})")
    axes[1].legend(loc="lower left")
    figure.savefig(options.output, dpi=120)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
