"""Manifolds for pymanopt. This layer is geometry only and knows nothing of completion."""

from .differentiable import mode_product, tucker_dense, tucker_entries, tucker_norm
from .product import Product
from .spectrahedron import Spectrahedron
from .tucker import FixedRankTucker

__all__ = [
    "FixedRankTucker",
    "Product",
    "Spectrahedron",
    "mode_product",
    "tucker_dense",
    "tucker_entries",
    "tucker_norm",
]
