"""Nested dataclasses of arrays in a versioned ``.npz``, without pickles.

The member ``manifest`` is UTF-8 JSON. It names each class and field, and points to the other
members for arrays. Those names are the format: renaming one needs a migration.
"""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from .. import catalogue  # noqa: F401  (its classes are storable)
from ..auto.intervals import Calibration
from ..auto.spread import Spread
from ..auto.units import Units
from ..backends.kriging.covariance import Covariance
from ..data.axes import Axes, Storage
from ..data.memory import require_memory
from ..data.messages import DataWarning, FitWarning, Note
from ..methods.base import Fit, Method
from ..methods.report import Candidate, Report
from ..solvers.status import Record, Status
from ..tensors.factored import FactoredTensor
from ..tensors.unfoldings import Unfolding
from ..terms.graphs import Graph
from ..terms.losses import Loss
from ..terms.penalties import Penalty
from .atomic import atomic_write
from .exact import Described, Held
from .forms import Form
from .labelled import StoredIndex, StoredLevels
from .xarrays import DataArrayForm, DatasetForm

VERSION = 2  # version 1 lacks `Described` nodes, and is read as it is

# A file can name only these classes and the package's subclasses of them.
_STORABLE: tuple[type, ...] = (
    *(Fit, Method, Loss, Penalty, Graph, Record, Report, Candidate),
    *(Covariance, Calibration, Spread, Units),
    *(FactoredTensor, Unfolding, Axes, Storage, Form, StoredIndex, StoredLevels),
    *(DataArrayForm, DatasetForm, Described),
)


def _with_subclasses(kinds: tuple[type, ...] | list[type]) -> Iterator[type]:
    for kind in kinds:
        if kind.__module__.startswith("manifold_tc.") and is_dataclass(kind):
            yield kind
        yield from _with_subclasses(kind.__subclasses__())


def storable_classes() -> dict[str, type]:
    """The classes that a file may hold, by name."""
    return {kind.__name__: kind for kind in _with_subclasses(_STORABLE)}


def encode(
    value: object, arrays: dict[str, np.ndarray], foreign: Callable[[object], object] | None = None
) -> object:
    """`value` as JSON, with its arrays moved to `arrays`. `foreign` replaces unknown objects."""
    classes = storable_classes()

    def visit(value: object) -> object:
        if isinstance(value, np.number | np.bool_ | np.str_) and value.dtype.kind != "m":
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, Held):
            return visit(value.described())
        if isinstance(value, Note):
            about = "data" if isinstance(value, DataWarning) else "fit"
            return {"note": about, "code": value.code, "fact": value.fact, "remedy": value.remedy}
        if isinstance(value, Status):
            return {"status": value.name}
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            arrays[name := f"array_{len(arrays)}"] = np.asarray(value)
            return {"array" if isinstance(value, np.ndarray) else "scalar": name}
        if isinstance(value, list):
            return [visit(item) for item in value]
        if isinstance(value, tuple):
            return {"tuple": [visit(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": [[visit(key), visit(item)] for key, item in value.items()]}
        if not is_dataclass(value) or classes.get(type(value).__name__) is not type(value):
            if foreign is not None:
                return visit(foreign(value))
            raise TypeError(
                f"A {type(value).__name__} cannot be saved without a pickle. To keep this result, "
                "use pickle or joblib."
            )
        parts = {part.name: visit(getattr(value, part.name)) for part in fields(value) if part.init}
        return {"class": type(value).__name__, "fields": parts}

    return visit(value)


def _decode(node: object, arrays: Mapping[str, np.ndarray], classes: dict[str, type]) -> Any:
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
            case {"note": about, "code": str(code), "fact": str(fact), "remedy": str(remedy)}:
                return {"data": DataWarning, "fit": FitWarning}[about](fact, remedy, code=code)
            case {"array": name}:
                return member(name)
            case {"scalar": name}:
                return member(name)[()]
            case dict():
                parts = {name: visit(part) for name, part in node["fields"].items()}
                return classes[node["class"]](**parts)
        return node

    return visit(node)


def write_archive(path: str | os.PathLike[str], kind: str, content: Mapping[str, object]) -> None:
    """Write `content` atomically, as a file of the given `kind`."""
    arrays: dict[str, Any] = {}
    manifest = {"format": f"manifold-tc {kind}", "version": VERSION}
    text = json.dumps({**manifest, "content": encode(content, arrays)})
    with atomic_write(path) as file:
        np.savez(file, manifest=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_archive(path: str | os.PathLike[str], kind: str) -> dict[str, Any]:
    """The content of a file of the given `kind`."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                size = sum(member.file_size for member in archive.infolist())
            file.seek(0)
        except (zipfile.BadZipFile, NotImplementedError, OSError) as error:
            raise unreadable(path, kind) from error
        require_memory(size, f"Loading {os.fspath(path)}", "Load it on a larger machine.")
        try:
            arrays = np.load(file, allow_pickle=False)
            manifest = json.loads(arrays["manifest"].tobytes())
            found, version = manifest["format"], int(manifest["version"])
            if found == f"manifold-tc {kind}" and version <= VERSION:
                return dict(_decode(manifest["content"], arrays, storable_classes()))
        except Exception as error:  # damage can surface in zipfile, zlib, NumPy, JSON or a class
            raise unreadable(path, kind) from error
    if version > VERSION:
        raise ValueError(
            f"{os.fspath(path)} has format version {version}, and this release reads up to "
            f"{VERSION}. Upgrade manifold-tc."
        )
    raise ValueError(f"{os.fspath(path)} is a {found}, not a {kind}. Give another path.")


def unreadable(path: str | os.PathLike[str], kind: str) -> ValueError:
    """The error for a damaged or foreign file."""
    return ValueError(
        f"{os.fspath(path)} is not a manifold-tc {kind}, or it is truncated or damaged. "
        "Check the path, or make the file again."
    )
