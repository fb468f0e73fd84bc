"""``manifold-tc demo``: fill a sample photograph, and draw the result."""

from __future__ import annotations

import argparse

from .. import demo
from .console import Console


def run(arguments: argparse.Namespace, console: Console) -> None:
    """Write the picture that ``-o`` names."""
    console.release()
    demo.run(arguments.output)
