"""Manifolds for pymanopt. This layer is geometry only and knows nothing of completion."""

from manifold_tc.manifolds.product import Product
from manifold_tc.manifolds.spectrahedron import Spectrahedron

__all__ = ["Product", "Spectrahedron"]
