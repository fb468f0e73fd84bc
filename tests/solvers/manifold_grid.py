"""Every manifold of pymanopt's and of ours, each with a cost whose minimum is known.

A case *pictures* a point as one array that is the same for all arrays that stand for that point.
Its cost is a weighted squared distance from the picture of a random target. So the least cost is 0,
and no operation of the manifold is needed to judge a result.
"""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pymanopt.manifolds as pm

from manifold_tc import manifolds as ours
from manifold_tc.manifolds.support import draw
from manifold_tc.problems.points import leaves

SPAN = np.random.default_rng(0).normal(size=(6, 3))


def arrays(*parts):
    halves = [half(part) for part in parts for half in (anp.real, anp.imag)]
    return anp.concatenate([anp.ravel(half) for half in halves])


def gram(y):
    return anp.matmul(y, anp.conj(anp.swapaxes(y, -1, -2)))


def tucker(core, *factors):
    return ours.tucker_dense(core, factors)


def svd(u, s, vt):
    return anp.dot(u * s, vt)


CASES = {
    "ComplexCircle": (pm.ComplexCircle(4), arrays),
    "ComplexEuclidean": (pm.ComplexEuclidean(3, 2), arrays),
    "ComplexGrassmann": (pm.ComplexGrassmann(5, 2), gram),
    "Elliptope": (pm.Elliptope(6, 4), gram),
    "Euclidean": (pm.Euclidean(3, 2), arrays),
    "FixedRankEmbedded": (pm.FixedRankEmbedded(6, 5, 2), svd),
    "Grassmann": (pm.Grassmann(5, 2), gram),
    "Grassmann-k": (pm.Grassmann(4, 2, k=2), gram),
    "HermitianPositiveDefinite": (pm.HermitianPositiveDefinite(3), arrays),
    "Oblique": (pm.Oblique(3, 4), arrays),
    "PSDFixedRank": (pm.PSDFixedRank(5, 2), gram),
    "PSDFixedRankComplex": (pm.PSDFixedRankComplex(5, 2), gram),
    "PoincareBall": (pm.PoincareBall(3), arrays),
    "PoincareBall-k": (pm.PoincareBall(2, k=3), arrays),
    "Positive": (pm.Positive(3, 2), arrays),
    "Positive-parallel": (pm.Positive(2, 2, k=2, use_parallel_transport=True), arrays),
    "Product": (pm.Product([pm.SpecialOrthogonalGroup(3), pm.Euclidean(3)]), arrays),
    "Product-flawed": (pm.Product([pm.UnitaryGroup(2), pm.PoincareBall(2)]), arrays),
    "Product-of-one": (pm.Product([pm.Sphere(4)]), arrays),
    "Product-svd": (
        pm.Product([pm.FixedRankEmbedded(4, 4, 2), pm.Sphere(3)]),
        lambda u, s, vt, x: arrays(svd(u, s, vt), x),
    ),
    "SkewSymmetric": (pm.SkewSymmetric(4), arrays),
    "SpecialHermitianPositiveDefinite": (pm.SpecialHermitianPositiveDefinite(3), arrays),
    "SpecialOrthogonalGroup": (pm.SpecialOrthogonalGroup(4), arrays),
    "SpecialOrthogonalGroup-k": (pm.SpecialOrthogonalGroup(3, k=2, retraction="polar"), arrays),
    "Sphere": (pm.Sphere(3, 2), arrays),
    "SphereSubspaceComplementIntersection": (pm.SphereSubspaceComplementIntersection(SPAN), arrays),
    "SphereSubspaceIntersection": (pm.SphereSubspaceIntersection(SPAN), arrays),
    "Stiefel": (pm.Stiefel(5, 2), arrays),
    "Stiefel-k": (pm.Stiefel(4, 2, k=2, retraction="polar"), arrays),
    "Symmetric": (pm.Symmetric(3), arrays),
    "SymmetricPositiveDefinite": (pm.SymmetricPositiveDefinite(3), arrays),
    "SymmetricPositiveDefinite-k": (pm.SymmetricPositiveDefinite(2, k=2), arrays),
    "UnitaryGroup": (pm.UnitaryGroup(3), arrays),
    "UnitaryGroup-k": (pm.UnitaryGroup(2, k=2, retraction="polar"), arrays),
    "our FixedRankTT": (ours.FixedRankTT((4, 3, 4), 2), lambda *cores: ours.tt_dense(cores)),
    "our FixedRankTucker": (ours.FixedRankTucker((5, 4, 4), 2), tucker),
    "our Product": (
        ours.Product([ours.Product([pm.UnitaryGroup(2), pm.Sphere(3)]), pm.Elliptope(4, 3)]),
        lambda u, x, y: arrays(u, x, gram(y)),
    ),
    "our Spectrahedron": (ours.Spectrahedron(5, 2), gram),
}


class Case:
    """A manifold's cost, ``constant + scale * Σ weight |picture − target|²``."""

    def __init__(self, name, seed=0, scale=1.0, constant=0.0):
        self.manifold, self._picture = CASES[name]
        rng = np.random.default_rng(1000 + seed)
        self.target = self.picture(*leaves(draw(self.manifold.random_point, rng)))
        # Weights this near each other make no other local minimum.
        self._weights = scale * rng.uniform(1.0, 1.3, self.target.shape)
        self._constant = constant
        decorate = pymanopt.function.autograd(self.manifold)
        self.problem = pymanopt.Problem(self.manifold, decorate(lambda *parts: self.cost(*parts)))

    def picture(self, *parts):
        return anp.ravel(self._picture(*parts))

    def cost(self, *parts, shift=0.0):
        residual = self.picture(*parts) - self.target - shift
        squares = anp.real(residual * anp.conj(residual))
        return self._constant + anp.sum(self._weights * squares)

    def distance(self, point):
        """How far a point is from the minimum, as a share of the target's size."""
        residual = self.picture(*leaves(point)) - self.target
        return np.linalg.norm(residual) / np.linalg.norm(self.target)
