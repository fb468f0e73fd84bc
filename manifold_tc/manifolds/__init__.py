"""Manifolds for pymanopt. This layer is geometry only and knows nothing of completion."""

from .differentiable import (
    cp_dense,
    cp_entries,
    mode_product,
    tt_dense,
    tt_entries,
    tt_norm,
    tucker_dense,
    tucker_entries,
    tucker_norm,
)
from .operators import matmul
from .product import Product
from .spectrahedron import Spectrahedron
from .tt import FixedRankTT
from .tt_forms import tt_inner, tt_quadratic
from .tucker import FixedRankTucker

__all__ = [
    "FixedRankTT",
    "FixedRankTucker",
    "Product",
    "Spectrahedron",
    "cp_dense",
    "cp_entries",
    "matmul",
    "mode_product",
    "tt_dense",
    "tt_entries",
    "tt_inner",
    "tt_norm",
    "tt_quadratic",
    "tucker_dense",
    "tucker_entries",
    "tucker_norm",
]
