"""Non-negative CP with gaps, beside TensorLy's masked ``non_negative_parafac``."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorly
from scipy.optimize import nnls
from tensorly.decomposition import non_negative_parafac

import manifold_tc as mtc

from .harness import cpu_timed, print_table, run_parts, span, threads

SHAPE = (20, 40, 30)
RANK = 4
SEEN = 0.3
NOISE = 0.05  # as a share of the tensor's root mean square
SEEDS = range(10)


def overlapping_peaks(seed: int) -> tuple[list[np.ndarray], np.ndarray]:
    """Draw amounts and two modes of Gaussian peaks. Returns these, and noisy data with gaps."""
    rng = np.random.default_rng(seed)
    factors = [rng.random((SHAPE[0], RANK))]
    for size in SHAPE[1:]:
        centres = rng.permutation(np.linspace(0.3, 0.7, RANK)) + rng.normal(0, 0.02, RANK)
        widths = rng.uniform(0.08, 0.16, RANK)
        factors.append(np.exp(-0.5 * ((np.linspace(0, 1, size)[:, None] - centres) / widths) ** 2))
    truth = mtc.CPTensor(factors).to_dense()
    noisy = truth + NOISE * np.sqrt(np.mean(truth**2)) * rng.standard_normal(SHAPE)
    return factors, np.where(rng.random(SHAPE) < SEEN, noisy, np.nan)


def violation(factors: Sequence[np.ndarray], data: np.ndarray, reg: float = 0.0) -> float:
    """The largest element of ``min(A, gradient)``, which is zero at a constrained minimum."""
    residual = np.nan_to_num(mtc.CPTensor(factors).to_dense() - data)
    worst = 0.0
    for mode, factor in enumerate(factors):
        others = [other for k, other in enumerate(factors) if k != mode]
        gradient = np.einsum("ijk,jr,kr->ir", np.moveaxis(residual, mode, 0), *others)
        worst = max(worst, np.abs(np.minimum(factor, gradient + reg * factor)).max())
    return worst


def ours(data: np.ndarray, **options: Any) -> list[np.ndarray]:
    fit = mtc.complete(data, "cp", rank=RANK, reg=0, nonnegative=True, **options)
    return list(fit.tensor.factors)


def theirs(data: np.ndarray, **options: Any) -> list[np.ndarray]:
    mask = tensorly.tensor(np.isfinite(data), dtype=float)
    weights, factors = non_negative_parafac(
        np.nan_to_num(data), RANK, mask=mask, random_state=0, **options
    )
    return [factors[0] * weights, *factors[1:]]


def _row(name: str, fit: Callable[..., list[np.ndarray]], **options: Any) -> list[Any]:
    errors, violations, seconds = [], [], []
    for seed in SEEDS:
        true_factors, data = overlapping_peaks(seed)
        truth, gaps = mtc.CPTensor(true_factors).to_dense(), np.isnan(data)
        factors, taken = cpu_timed(fit, data, **options)
        missed = (mtc.CPTensor(factors).to_dense() - truth)[gaps]
        errors.append(np.linalg.norm(missed) / np.linalg.norm(truth[gaps]))
        violations.append(violation(factors, data))
        seconds.append(taken)
    median = statistics.median
    return [name, median(errors), span(errors, 3), max(violations), median(seconds)]


@threads(1)
def peaks() -> None:
    """Ten tensors of overlapping peaks, at their true rank and without a ridge."""
    ours(overlapping_peaks(0)[1])  # loads the kernels
    runs: list[tuple[str, Callable[..., list[np.ndarray]], dict[str, Any]]] = [
        ("`CP(nonnegative=True)`", ours, {}),
        ("The same with `tol=1e-6`", ours, {"tol": 1e-6}),
        ("TensorLy, its defaults", theirs, {}),
        ("TensorLy, 1,000 iterations", theirs, {"n_iter_max": 1000, "tol": 0, "init": "random"}),
    ]
    print_table(
        "Overlapping peaks: relative error in the gaps, and processor seconds",
        ["Fit", "Median error", "Errors", "Worst violation", "Median seconds"],
        (_row(name, fit, **options) for name, fit, options in runs),
    )


@threads(1)
def known_spectra() -> None:
    """With two modes fixed, each sample's amounts beside SciPy's ``nnls``."""
    worst = 0.0
    for seed in SEEDS:
        (_, first, second), data = overlapping_peaks(seed)
        amounts = ours(data, fixed={1: first, 2: second})[0]
        design = np.einsum("jr,kr->jkr", first, second)
        for sample, found in zip(data, amounts, strict=True):
            seen = np.isfinite(sample)
            worst = max(worst, np.abs(found - nnls(design[seen], sample[seen])[0]).max())
    print(f"\nWith two modes fixed, the amounts are within {worst:.0e} of SciPy's nnls.")


if __name__ == "__main__":
    run_parts(__doc__, {"peaks": peaks, "known_spectra": known_spectra})
