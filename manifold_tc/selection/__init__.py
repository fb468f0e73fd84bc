"""Held-out validation, paths, the automatic method and intervals."""

# Importing a method's search registers it.
from . import (
    auto,  # noqa: F401
    convex,  # noqa: F401
    cp,  # noqa: F401
    homp,  # noqa: F401
    kriging,  # noqa: F401
    nort,  # noqa: F401
    trmm,  # noqa: F401
    tucker,  # noqa: F401
)
