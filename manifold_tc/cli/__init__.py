"""The ``manifold-tc`` command.

`main` parses the flags (parser.py), checks the paths (paths.py), and calls `run` in the module that
has the command's name. Only the parser and the console load before that, so that ``--help`` and a
mistyped flag are answered at once.
"""

from __future__ import annotations

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence

from .console import BAD_INPUT, INTERRUPTED, SUCCESS, Console, explain
from .parser import UsageError, parse

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    argv : list of str, optional
        The words after ``manifold-tc``. By default, those of this process.

    Returns
    -------
    int
        The exit status: 0, or 2 for bad input or a failed write, or 130 after Ctrl-C.
    """
    if hasattr(sys.stdout, "reconfigure"):  # it may be any stream, or a proxy for one
        sys.stdout.reconfigure(errors="backslashreplace")
    console = Console(quiet=False)
    try:
        arguments = parse(sys.argv[1:] if argv is None else argv)
        console.quiet = arguments.quiet
        status = _run(arguments, console)
        console.release()
        sys.stdout.flush()
        return status
    except UsageError as error:
        console.error(str(error))
        return BAD_INPUT
    except BrokenPipeError:  # the reader, such as head, has seen enough
        console.close_output()
        return SUCCESS
    except KeyboardInterrupt:
        print("manifold-tc: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        console.error(explain(error))
        return BAD_INPUT


def _run(arguments: argparse.Namespace, console: Console) -> int:
    """Load the chosen command and run it, with the library's warnings sent to the console."""
    from .paths import resolve_paths

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        console.warn(message if isinstance(message, Warning) else category(message))

    resolve_paths(arguments)
    command = importlib.import_module(f"{__name__}.{arguments.command}")
    with warnings.catch_warnings():
        # The console drops repeats itself, and knows which variables a warning is about.
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        return command.run(arguments, console) or SUCCESS
