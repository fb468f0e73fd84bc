"""Every path that a command reads or writes, resolved and checked before any work starts."""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

from ..io.formats.hdf5_links import linked_files
from ..io.registry import FORMATS, output_format
from ..io.writing import extra_path
from ..io_base.atomic import check_writable, is_device
from ..io_base.limits import FileError

#: The arguments that name files. A new one needs only its place here.
_READ = ("input", "model", "mask", "where", "test", "features")
_WRITTEN = ("output", "save_model", "checkpoint", "plot")


def resolve_paths(arguments: argparse.Namespace) -> None:
    """Expand ``~``, and refuse an output that cannot be written or would replace another file."""
    for name in (*_READ, *_WRITTEN):
        if (given := getattr(arguments, name, None)) is not None:
            setattr(arguments, name, _expanded(given))
    if getattr(arguments, "output", None) == "-" and arguments.json:
        raise ValueError("--json and -o - cannot both print. Give -o a file name.")

    inputs = [Path(given) for name in _READ if (given := getattr(arguments, name, None))]
    targets = _targets(arguments)
    _check_standard_output(arguments, inputs)
    files = {source: _files_of(source) for source in inputs} if targets else {}
    for number, (flag, target) in enumerate(targets):
        _check_spares_inputs(flag, target, files)
        _check_written_once(flag, target, targets[:number])
        # On a cluster the output is a folder, which cluster.py checks.
        is_store = target.suffix.lower() == ".zarr"  # which blocks.py checks
        if not (flag == "-o" and (on_cluster(arguments) or is_store) and target.is_dir()):
            check_writable(target)


def on_cluster(arguments: argparse.Namespace) -> bool:
    """Whether the flags ask for a Dask cluster."""
    return bool(getattr(arguments, "cluster", None) or getattr(arguments, "scheduler", None))


def _check_spares_inputs(flag: str, target: Path, files: dict[Path, list[Path]]) -> None:
    """Refuse a target that is one of the `files` of an input, or lies in an input folder."""
    remedy = f"give {flag} another name"
    for source, parts in files.items():
        if any(_same(target, part) for part in parts):
            raise FileError(target, f"is an input, and would be overwritten; {remedy}")
        if source.is_dir() and any(_same(source, folder) for folder in _real(target).parents):
            raise FileError(target, f"would become part of the input {source}; {remedy}")


def _check_written_once(flag: str, target: Path, earlier: list[tuple[str, Path]]) -> None:
    """Refuse a target that an `earlier` flag writes too. A device, as /dev/null is, may be."""
    for other_flag, other in earlier:
        if _same(target, other) and not is_device(target):
            problem = f"is written by {other_flag} too, and would be overwritten"
            raise FileError(target, f"{problem}; give {flag} another name")


def _check_standard_output(arguments: argparse.Namespace, inputs: list[Path]) -> None:
    """Refuse to print a result onto the end of an input, as ``>> input.csv`` would."""
    if getattr(arguments, "output", None) != "-" and not arguments.json:
        return
    for source in filter(Path.is_file, inputs):
        try:
            same = os.path.samestat(os.fstat(sys.stdout.fileno()), source.stat())
        except (AttributeError, OSError, ValueError):  # the stream has no file
            return
        if same:
            raise FileError(source, "is an input, and would be added to; print to another file")


def _expanded(given: str) -> str:
    """Expand ``~`` for good, so that the file that is checked is the one that is opened.

    A name that still starts with ``~``, as ``./~`` does in a Path, is made absolute.
    """
    if not given:
        raise ValueError("A file name is empty. Give a name, or leave its flag out.")
    path = os.path.expanduser(given)
    return os.path.abspath(path) if str(Path(path)).startswith("~") else path


def _targets(arguments: argparse.Namespace) -> list[tuple[str, Path]]:
    """Each file that the command may write, with the flag that names it."""
    targets = []
    for name in _WRITTEN:
        given = getattr(arguments, name, None)
        if given is not None and (name, given) != ("output", "-"):
            flag = "-o" if name == "output" else f"--{name.replace('_', '-')}"
            targets.append((flag, Path(given)))
    fills = arguments.command in ("complete", "fill")
    bounded = fills and arguments.interval and not on_cluster(arguments)
    if bounded and arguments.output != "-" and not is_device(arguments.output):
        output = Path(arguments.output)
        # A name such as out.txt takes the input's format, which may prove to be .tns.
        if not FORMATS[output_format(output, None, "tns")].holds_extras:
            targets += [("-o", extra_path(output, side)) for side in ("lower", "upper")]
    return targets


def _files_of(source: Path) -> list[Path]:
    """An input and its parts: a folder's files, or those in which an HDF5 file keeps values."""
    return [source, *(source.rglob("*") if source.is_dir() else linked_files(source))]


def _real(path: Path) -> Path:
    """Follow a path's links. Unlike `Path.resolve`, this does not raise on a loop of them."""
    return Path(os.path.realpath(path))


def _same(first: Path, second: Path) -> bool:
    """Whether two names lead to one file, through any kind of link, or will once it exists."""
    try:
        return _real(first).samefile(_real(second))
    except OSError:
        names = [str(_real(path)) for path in (first, second)]
        if sys.platform in ("darwin", "win32"):  # their file systems ignore case by default
            names = [name.casefold() for name in names]
        return names[0] == names[1]
