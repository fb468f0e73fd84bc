"""Nested dataclasses of arrays in a versioned ``.npz``, without pickles.

A pickle runs code when it is loaded, and breaks when a class moves. So the archive's member
``manifest`` describes the objects in UTF-8 JSON, and its other members hold their arrays. JSON's
own values stand for themselves, and any other value is a node, a JSON object of one of these forms:

- ``{"class": tag, "fields": {name: value}}``, for a dataclass that `tags.py` lists;
- ``{"tuple": [items]}`` and ``{"dict": [[key, value]]}``;
- ``{"array": member}`` and ``{"scalar": member}``, for NumPy's values;
- ``{"status": name}``, and ``{"note": "data" or "fit", "code", "fact", "remedy"}``.

Files of earlier versions pass through `migrations.py` first.
"""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import IO, Any

import numpy as np

from ..data.memory import require_memory
from ..data.messages import DataWarning, FitWarning, Note
from ..io_base.atomic import atomic_write
from ..io_base.exact import Held
from ..solvers.status import Status
from .migrations import VERSION, upgrade
from .tags import class_of, tag_of

_NOTE_CLASSES = {"data": DataWarning, "fit": FitWarning}


def encode(
    value: Any, arrays: dict[str, np.ndarray], foreign: Callable[[object], object] | None = None
) -> object:
    """Describe a value in JSON.

    Parameters
    ----------
    value
        Numbers, text, containers, arrays and tagged dataclasses, nested in any way.
    arrays : dict
        Receives each array, under the member name by which the result refers to it.
    foreign : callable, optional
        Gives a stand-in for a value of any other type. Without it, such a value is refused.

    Returns
    -------
    JSON value
    """

    def visit(inner: object) -> object:
        return encode(inner, arrays, foreign)

    # A timedelta counts as a NumPy number, and would lose its unit.
    if isinstance(value, np.number | np.bool_ | np.str_) and value.dtype.kind != "m":
        plain = value.item()
        if not isinstance(plain, np.generic | complex):  # JSON has no long or complex number
            return plain
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Held):
        return visit(value.described())
    if isinstance(value, Note):
        subject = "data" if isinstance(value, DataWarning) else "fit"
        return {"note": subject, "code": value.code, "fact": value.fact, "remedy": value.remedy}
    if isinstance(value, Status):
        return {"status": value.name}
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        member = f"array_{len(arrays)}"
        arrays[member] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": member}
    if isinstance(value, list):
        return [visit(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": [visit(item) for item in value]}
    if isinstance(value, dict):
        return {"dict": [[visit(key), visit(item)] for key, item in value.items()]}
    if (tag := tag_of(type(value))) is not None:
        names = [part.name for part in fields(value) if part.init]
        return {"class": tag, "fields": {name: visit(getattr(value, name)) for name in names}}
    if foreign is not None:
        return visit(foreign(value))
    raise TypeError(
        f"A {type(value).__name__} cannot be saved without a pickle. To keep this result, "
        "use pickle or joblib."
    )


def _decode(tree: object, arrays: Mapping[str, np.ndarray]) -> Any:
    """Rebuild the value that `encode` described. A damaged tree may raise any error."""
    used: set[str] = set()

    def member(name: str) -> np.ndarray:
        if name in used:  # each use would take memory that was counted once
            raise ValueError(f"{name} is used twice.")
        used.add(name)
        return arrays[name]

    def visit(node: object) -> Any:
        match node:
            case list():
                return [visit(item) for item in node]
            case {"tuple": items}:
                return tuple(visit(items))
            case {"dict": pairs}:
                return dict(visit(pairs))
            case {"status": name}:
                return Status[name]
            case {"note": subject, "code": str(code), "fact": str(fact), "remedy": str(remedy)}:
                return _NOTE_CLASSES[subject](fact, remedy, code=code)
            case {"array": name}:
                return member(name)
            case {"scalar": name}:
                return member(name)[()]
            case dict():
                parts = {name: visit(part) for name, part in node["fields"].items()}
                return class_of(node["class"])(**parts)
        return node

    return visit(tree)


def write_archive(path: str | os.PathLike[str], kind: str, content: Mapping[str, object]) -> None:
    """Write a file atomically, in the current format.

    Parameters
    ----------
    path : path
    kind : {"model", "checkpoint"}
        What the file is, so that one is never read as the other.
    content : dict
        Values that `encode` takes, by name.
    """
    arrays: dict[str, Any] = {}
    manifest = {
        "format": f"manifold-tc {kind}",
        "version": VERSION,
        "content": encode(content, arrays),
    }
    manifest_bytes = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    with atomic_write(path) as file:
        np.savez(file, manifest=manifest_bytes, **arrays)


def read_archive(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """Read a file that `write_archive` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : path
    kind : {"model", "checkpoint"}
        What the file must be.

    Returns
    -------
    dict
        The content. A damaged file, one of another kind and one of a later format are refused.
    """
    with open(path, "rb") as file:
        size = _unpacked_size(file, path, kind)
        require_memory(size, f"Loading {os.fspath(path)}", "Load it on a larger machine.")
        try:
            arrays = np.load(file, allow_pickle=False)
            manifest = json.loads(arrays["manifest"].tobytes())
            found, version = manifest["format"], int(manifest["version"])
            if found == f"manifold-tc {kind}" and version <= VERSION:
                return dict(_decode(upgrade(manifest["content"], version), arrays))
        except Exception as error:  # damage can surface in zipfile, zlib, NumPy, JSON or a class
            raise unreadable(path, kind) from error
    if version > VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, and this release reads up to "
            f"{VERSION}. Upgrade manifold-tc."
        )
    raise ValueError(f"{os.fspath(path)} is a {found}, not a {kind}. Give another path.")


def _unpacked_size(file: IO[bytes], path: str | os.PathLike[str], kind: str) -> int:
    """Add up the bytes that the members claim, without unpacking any, and rewind the file."""
    try:
        with zipfile.ZipFile(file) as archive:
            size = sum(member.file_size for member in archive.infolist())
        file.seek(0)
    except (zipfile.BadZipFile, NotImplementedError, OSError) as error:
        raise unreadable(path, kind) from error
    return size


def unreadable(path: str | os.PathLike[str], kind: str) -> ValueError:
    """Make the error for a damaged or foreign file."""
    return ValueError(
        f"{os.fspath(path)} is not a manifold-tc {kind}, or it is truncated or damaged. "
        "Check the path, or make the file again."
    )
