"""The ``manifold-tc`` command."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Sequence

from .console import Console, explain
from .parser import parse
from .paths import resolve_paths

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, or 2 for bad input or a failed write, or 130 after Ctrl-C."""
    if hasattr(sys.stdout, "reconfigure"):  # it may be any stream, or a proxy for one
        sys.stdout.reconfigure(errors="backslashreplace")
    console = Console(quiet=False)
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        console.quiet = arguments.quiet
        resolve_paths(arguments)
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
            status = arguments.run(arguments, console)
        console.release()
        sys.stdout.flush()
        return int(status or 0)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        console.close_output()
        return 0
    except KeyboardInterrupt:
        print("manifold-tc: interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        console.error(explain(error))
        return 2
