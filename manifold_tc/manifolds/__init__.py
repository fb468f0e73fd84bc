"""Manifolds for pymanopt. This layer is geometry only and knows nothing of completion."""

from manifold_tc.manifolds.differentiable import (
    mode_product,
    tucker_dense,
    tucker_entries,
    tucker_norm,
)
from manifold_tc.manifolds.product import Product
from manifold_tc.manifolds.spectrahedron import Spectrahedron
from manifold_tc.manifolds.tucker import FixedRankTucker

__all__ = [
    "FixedRankTucker",
    "Product",
    "Spectrahedron",
    "mode_product",
    "tucker_dense",
    "tucker_entries",
    "tucker_norm",
]
