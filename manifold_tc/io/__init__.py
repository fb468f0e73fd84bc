"""Files, and the types of other libraries."""

from .reading import read
from .writing import write

__all__ = ["read", "write"]
