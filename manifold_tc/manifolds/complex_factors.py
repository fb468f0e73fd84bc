"""The flat space of complex CP factors. pymanopt has no flat space of complex arrays."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from .fixed_rank import Arrays
from .support import Seed, TangentVector


class ComplexFactors(Manifold):
    """Lists of complex (n_k, rank) matrices, with the real part of the dot product as metric."""

    def __init__(self, shape: Sequence[int], rank: int) -> None:
        self._shapes = [(size, rank) for size in shape]
        super().__init__("Space of complex CP factors", 2 * rank * sum(shape), len(shape))

    @property
    def typical_dist(self) -> float:
        return np.sqrt(self.dim)

    def inner_product(self, point: Arrays, first: Arrays, second: Arrays) -> float:
        return sum(float(np.vdot(a, b).real) for a, b in zip(first, second, strict=True))

    def norm(self, point: Arrays, tangent: Arrays) -> float:
        return np.sqrt(self.inner_product(point, tangent, tangent))

    def projection(self, point: Arrays, vector: Arrays) -> TangentVector:
        return TangentVector(vector)

    to_tangent_space = euclidean_to_riemannian_gradient = projection

    def euclidean_to_riemannian_hessian(
        self, point: Arrays, gradient: Arrays, product: Arrays, tangent: Arrays
    ) -> TangentVector:
        return TangentVector(product)

    def retraction(self, point: Arrays, tangent: Arrays) -> list[np.ndarray]:
        return list(TangentVector(point) + tangent)

    exp = retraction

    def transport(self, source: Arrays, target: Arrays, tangent: Arrays) -> TangentVector:
        return TangentVector(tangent)

    def zero_vector(self, point: Arrays) -> TangentVector:
        return TangentVector(np.zeros(shape, complex) for shape in self._shapes)

    def random_point(self, seed: Seed = None) -> list[np.ndarray]:
        rng = np.random.default_rng(seed)
        return [rng.standard_normal(s) + 1j * rng.standard_normal(s) for s in self._shapes]

    def random_tangent_vector(self, point: Arrays, seed: Seed = None) -> TangentVector:
        # A stream of its own: the seed that made the point would draw the point again.
        own_seed = int(np.random.default_rng(seed).integers(2**63))
        vector = TangentVector(self.random_point(own_seed))
        return vector / self.norm(point, vector)
