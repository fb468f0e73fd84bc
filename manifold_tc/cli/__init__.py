"""The ``manifold-tc`` command."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from .console import Console, explain
from .parser import parse

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, or 2 for bad input, or 130 after Ctrl-C."""
    if hasattr(sys.stdout, "reconfigure"):  # it may be any stream, or a proxy for one
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        console = Console(arguments.quiet)
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
            status = arguments.run(arguments, console)
        console.release()
        sys.stdout.flush()
        return int(status or 0)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        print("manifold-tc: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        print(f"manifold-tc: error: {explain(error)}", file=sys.stderr)
        return 2
