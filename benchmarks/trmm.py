"""TR-MM beside a plain implementation, its growth with the entries, and its start-up."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
import pymanopt
from PIL import Image
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

import manifold_tc as mtc
from manifold_tc.manifolds import Product, Spectrahedron

from .harness import (
    best_time,
    data_path,
    in_fresh_process,
    print_table,
    reset_peak,
    run_parts,
    timed,
)


class PlainTRMM:
    """The formulas as written: SciPy sparse products, SciPy's CG and stock trust regions.

    It numbers only the non-empty fibres, and solves once for each point.
    """

    def __init__(self, obs, rank, reg):
        self.values, self.mus = obs.values, [size / reg for size in obs.shape]
        self.manifold = Product(
            [Spectrahedron(*pair) for pair in zip(obs.shape, rank, strict=True)]
        )
        self.modes, self.point, self.products = [], None, 0
        for mode, size in enumerate(obs.shape):
            rows = obs.indices[:, mode]
            columns = np.unique(np.delete(obs.indices, mode, 1), axis=0, return_inverse=True)[1]
            positions = np.arange(1, len(obs) + 1), (rows, columns)
            pattern = sparse.csr_array(positions, shape=(size, columns.max() + 1))
            self.modes.append((rows, columns, pattern))

    def unfoldings(self, z):
        for _, _, p in self.modes:
            yield sparse.csr_array((z[p.data - 1], p.indices, p.indptr), shape=p.shape)

    def project(self, z, lefts, rights):
        self.products += 1
        parts = zip(self.mus, self.modes, self.unfoldings(z), lefts, rights, strict=True)
        return sum(
            mu * np.einsum("mr,mr->m", left.take(rows, 0), (matrix.T @ right).take(columns, 0))
            for mu, (rows, columns, _), matrix, left, right in parts
        )

    def solve(self, point, right):
        shape = (len(right),) * 2
        system = LinearOperator(shape, lambda z: z + self.project(z, point, point), dtype=float)
        return cg(system, right, rtol=1e-6)[0]

    def dual(self, point):
        if self.point is None or not all(map(np.array_equal, point, self.point)):
            self.point, self.z = point, self.solve(point, self.values)
        return self.z

    def cost(self, *point):
        z = self.dual(point)
        return z @ (self.values - z / 2 - self.project(z, point, point) / 2)

    def gradient(self, *point):
        parts = zip(self.mus, self.unfoldings(self.dual(point)), point, strict=True)
        return [-mu * (z @ (z.T @ u)) for mu, z, u in parts]

    def hessian(self, *arrays):
        point, tangent = arrays[: len(self.mus)], arrays[len(self.mus) :]
        z = self.dual(point)
        change = self.solve(
            point, -self.project(z, point, tangent) - self.project(z, tangent, point)
        )
        parts = zip(
            self.mus, self.unfoldings(z), self.unfoldings(change), point, tangent, strict=True
        )
        return [-mu * (z @ (z.T @ v + d.T @ u) + d @ (z.T @ u)) for mu, z, d, u, v in parts]

    def run(self):
        wrap = pymanopt.function.numpy(self.manifold)
        problem = pymanopt.Problem(
            self.manifold,
            wrap(lambda *point: self.cost(*point)),
            euclidean_gradient=wrap(lambda *point: self.gradient(*point)),
            euclidean_hessian=wrap(lambda *arrays: self.hessian(*arrays)),
        )
        optimizer = pymanopt.optimizers.TrustRegions(max_iterations=30, max_time=1e9, verbosity=0)
        return optimizer.run(problem, initial_point=self.manifold.random_point(seed=0)).cost


def sampled(dense, fraction):
    return mtc.Observations.from_dense(
        dense, np.random.default_rng(0).random(dense.shape) < fraction
    )


def spectral_scene(shape):
    """A tensor with a decaying spectrum, a mean and noise, as a hyperspectral image has."""
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, 30)) for size in shape]
    factors[0] *= 0.1 / np.arange(1, 31)
    return 0.5 + mtc.CPTensor(factors).to_dense() + 0.01 * rng.normal(size=shape)


def race(name, obs, rank, reg):
    plain = PlainTRMM(obs, rank, reg)
    cost, plain_seconds = timed(plain.run)

    def ours():
        fresh = mtc.Observations(obs.indices, obs.values, obs.shape)
        reached = lambda record: record.cost <= cost * (1 + 1e-6)  # noqa: E731
        return mtc.complete(fresh, "trmm", rank=rank, reg=reg, tol=1e-6, callback=reached)

    fit, seconds = ours(), best_time(ours, 3)
    header = ["case", "plain cost", "products", "plain s", "our cost", "our s", "sooner"]
    row = [f"{cost:.6f}", plain.products, plain_seconds, f"{fit.history[-1].cost:.6f}", seconds]
    print_table("Time to the plain objective", header, [[name, *row, plain_seconds / seconds]])


def image():
    truth = np.asarray(Image.open(data_path("images/baboon.bmp"))) / 255
    obs = sampled(truth, 0.1)
    race("baboon", obs, (4, 4, 3), 1.0)
    fit, seconds = timed(mtc.complete, obs, "trmm", rank=(4, 4, 3))
    error = np.sqrt(np.mean((fit.to_dense() - truth)[np.isnan(obs.to_dense())] ** 2))
    header = ["paper RMSE", "our RMSE", "reg", "seconds"]
    print_table("baboon, reg left out", header, [[0.121, float(error), fit.reg, seconds]])


def cube():
    race("203×268×33", sampled(spectral_scene((203, 268, 33)), 0.1), (5, 5, 5), 1.0)


def _iterations(shape):
    mtc.complete(sampled(spectral_scene((30, 30, 30)), 0.1), "trmm", rank=5, reg=1.0)
    obs = sampled(spectral_scene(shape), 0.1)
    base = reset_peak()
    fit = mtc.complete(obs, "trmm", rank=5, reg=1.0, max_iterations=8, tol=0)
    return len(obs), fit.history[-1].time / len(fit.history), base


def growth():
    rows = []
    for shape in ((112, 148, 78), (242, 320, 167)):
        (entries, seconds, base), peak = in_fresh_process(_iterations, shape)
        rows.append(["×".join(map(str, shape)), entries, seconds, (peak - base) / 1e6])
    rows.append(
        ["ratio", *(large / small for small, large in zip(rows[0][1:], rows[1][1:], strict=True))]
    )
    print_table("Rank 5, 10% observed", ["shape", "entries", "s per iteration", "MB added"], rows)


def _ratings(count, dtype):
    from .ratings import ratings

    warnings.simplefilter("ignore")
    mtc.complete(sampled(spectral_scene((30, 30, 30)), 0.1), "trmm", rank=(20, 10, 1), reg=1.0)
    obs = ratings(count).observations()
    options = {"rank": (20, 10, 1), "reg": 1000.0, "max_iterations": 5, "dtype": dtype}
    fit, seconds = timed(mtc.complete, obs, "trmm", **options)
    return len(obs), dtype, seconds, fit.history[-1].time / len(fit.history), fit.history[-1].error


def scale():
    def rows():
        for count in (10**6, 10**7):
            row, peak = in_fresh_process(_ratings, count, "float64")
            yield [*row, peak / 1e9]

    header = ["entries", "dtype", "seconds", "s per iteration", "error", "peak GB"]
    print_table("71567×10681×731 ratings, rank (20, 10, 1)", header, rows())


def start():
    fit = "mtc.complete(np.random.default_rng(0).random((9, 8, 7)), 'trmm', rank=(5, 4, 3), reg=1)"
    programs = {"import": "", "first fit ever": fit, "a later one": fit}
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        rows = [
            [name, timed(subprocess.run, command, env=environment, check=True)[1]]
            for name, program in programs.items()
            for command in [
                [sys.executable, "-c", f"import numpy as np, manifold_tc as mtc; {program}"]
            ]
        ]
    print_table("Whole processes", ["program", "seconds"], rows)


if __name__ == "__main__":
    run_parts(
        __doc__, {"image": image, "cube": cube, "growth": growth, "scale": scale, "start": start}
    )
