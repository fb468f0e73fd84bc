"""A plain TR-MM, as the baseline for ours."""

import numpy as np
import pymanopt
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from manifold_tc.manifolds import Product, Spectrahedron


class PlainTRMM:
    """The formulas as written: SciPy sparse products, SciPy's CG and stock trust regions.

    It numbers only the non-empty fibres, and solves once for each point.
    """

    def __init__(self, obs, rank, reg):
        self.obs = obs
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
        return optimizer.run(problem, initial_point=self.manifold.random_point(seed=0))

    def to_dense(self, point):
        z = np.zeros(self.obs.shape)
        z[tuple(self.obs.indices.T)] = self.dual(point)
        return sum(
            mu * np.moveaxis(np.tensordot(u @ u.T, z, (1, mode)), 0, mode)
            for mode, (mu, u) in enumerate(zip(self.mus, point, strict=True))
        )
