"""Data for tests."""

import numpy as np
import pytest

import manifold_tc as mtc
from benchmarks.harness import DATA


def data_file(name):
    """The path of a real data set; skips the test where it is absent."""
    if not (DATA / name).exists():
        pytest.skip(f"the data set {name} is absent; docs/benchmarks/index.md says where to get it")
    return DATA / name


def random_tucker(shape, rank, seed=0):
    """A dense tensor of that multilinear rank and unit root mean square."""
    rng = np.random.default_rng(seed)
    factors = [np.linalg.qr(rng.normal(size=size))[0] for size in zip(shape, rank, strict=True)]
    dense = mtc.TuckerTensor(rng.normal(size=rank), factors).to_dense()
    return dense / np.sqrt(np.mean(dense**2))


def random_cp(shape, rank, seed=0):
    """A dense tensor of that CP rank and unit root mean square."""
    rng = np.random.default_rng(seed)
    dense = mtc.CPTensor([rng.normal(size=(size, rank)) for size in shape]).to_dense()
    return dense / np.sqrt(np.mean(dense**2))


def even_factor(rng, size, rank):
    """Orthonormal columns in which no row stands out."""
    factor = rng.normal(size=(size, rank))
    for _ in range(10):
        factor = np.linalg.qr(factor / np.linalg.norm(factor, axis=1, keepdims=True))[0]
    return factor


def even_cp(shape, rank, seed=0, weakest=0.6):
    """As `random_cp`, but with no spike, and components of sizes from 1 down to `weakest`."""
    rng = np.random.default_rng(seed)
    factors = [even_factor(rng, size, rank) for size in shape]
    factors[0] = factors[0] * np.linspace(1, weakest, rank)
    dense = mtc.CPTensor(factors).to_dense()
    return dense / np.sqrt(np.mean(dense**2))


def even_tucker(shape, rank, seed=0):
    """As `random_tucker`, but with no weak component and no spike, whatever the seed."""
    rng = np.random.default_rng(seed)
    core = rng.normal(size=rank)
    for _ in range(10 * len(rank)):  # level the singular values of each unfolding in turn
        left, _, right = np.linalg.svd(core.reshape(len(core), -1), full_matrices=False)
        core = np.moveaxis((left @ right).reshape(core.shape), 0, -1)
    factors = [even_factor(rng, *size) for size in zip(shape, rank, strict=True)]
    dense = mtc.TuckerTensor(core, factors).to_dense()
    return dense / np.sqrt(np.mean(dense**2))


def hide(dense, observed, seed=0, noise=0.0):
    """A noisy copy in which all but the fraction `observed` is NaN."""
    rng = np.random.default_rng(seed)
    known = rng.random(dense.shape) < observed
    return np.where(known, dense + noise * rng.normal(size=dense.shape), np.nan)


def sample(dense, observed, seed=0, noise=0.0):
    """The same, as Observations."""
    return mtc.Observations.from_dense(hide(dense, observed, seed, noise))


def relative_error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
