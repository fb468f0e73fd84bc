"""Late imports of optional packages."""

from __future__ import annotations

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module.partition('.')[0]}. Install the '{extra}' extra, "
            f'manifold-tc[{extra}]: in a checkout, pip install ".[{extra}]"'
        ) from error
