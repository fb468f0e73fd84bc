"""Checkpoints: the latest model of every fit that a call has begun.

A resumed call does everything again, and each fit starts from its saved model. So the fits that
had finished converge at once, and no search needs to know about resuming.
"""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import MISSING, fields, replace
from typing import Any

import numpy as np

from ..data.entries import Entries, cached, total
from ..data.messages import FitWarning, warn
from ..data.observations import Observations
from ..methods.base import Fit, Given, Method
from .archive import encode, read_archive, storable_classes, write_archive
from .atomic import check_writable
from .models import without_own_terms

_WAIT = 20  # times as long as the last write took, so that writing costs 5% at most
_MOST_BYTES = 2**28  # beyond this, the oldest fits of a search are forgotten

# The fields that options had in format version 1, which a digest always holds. Never add to this:
# any other field counts only away from its default, so that older checkpoints still match.
_VERSION_1_FIELDS = {
    "AsMatrix": ("mode", "reg"),
    "Auto": ("loss", "ordered"),
    "CP": ("rank", "reg", "loss", "optimizer", "graphs", "graph_reg", "dtype"),
    "HoMP": ("rank", "update", "loss", "refine"),
    "Kriging": ("reg", "ordered", "covariance"),
    "Latent": ("reg", "weights"),
    "NORT": ("penalty", "reg", "modes", "loss", "graphs", "graph_reg", "max_rank"),
    "Overlapped": ("reg", "weights", "solver"),
    "TRMM": ("rank", "reg", "folds", "dtype"),
    "Tucker": ("rank", "reg", "loss", "optimizer", "hessian", "dtype", "folds"),
    "Covariance": ("mean", "bases", "spectra", "correction"),
    "Graph": ("size", "edges", "weights"),
    "GeneralizedHuber": ("scale", "power"),
    "RobustLoss": ("scale",),
    "SCAD": ("theta", "knee"),
    **dict.fromkeys(("Cauchy", "Fair", "Huber", "L1L2", "CappedL1Loss", "LogSumLoss"), ("scale",)),
    **dict.fromkeys(("CappedL1", "LSP", "MCP", "TNN"), ("theta",)),
}


def _mix(state: np.ndarray, column: np.ndarray) -> None:
    state ^= column.view(np.uint64)
    for _ in range(2):
        state ^= state >> np.uint64(32)
        state *= np.uint64(0x9E3779B97F4A7C15)


def _entry_hashes(part: Observations) -> int:
    state = np.ones(len(part), np.uint64)
    for column in (*part.indices.T, part.values, part.weights):
        if column is not None:
            _mix(state, column)
    return int(state.sum())


def _data_digest(obs: Entries) -> str:
    """A sum of the entries' hashes, so that neither their order nor their place matters."""
    digest = cached(obs, "digest", lambda: f"{obs.shape} {total(obs, _entry_hashes) % 2**64:x}")
    if (where := obs.axes.where) is not None:  # it changes what is held out
        digest += f" {where.shape} {hashlib.sha256(where.tobytes()).hexdigest()}"
    return digest


def _options_digest(method: Method) -> str:
    """A hash of the options, which stays the same when a later release adds one."""
    arrays: dict[str, np.ndarray] = {}
    described = _without_later_defaults(encode(method, arrays, foreign=_describe))
    digest = hashlib.sha256(json.dumps(described).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def _later_defaults(name: str) -> dict[str, Any]:
    """The encoded defaults of the fields that a stored class has gained since version 1."""
    defaults = {}
    for option in fields(storable_classes()[name]):
        default = option.default if option.default_factory is MISSING else option.default_factory()
        if default is not MISSING and option.name not in _VERSION_1_FIELDS.get(name, ()):
            defaults[option.name] = encode(default, {}, foreign=_describe)
    return defaults


def _without_later_defaults(node: Any) -> Any:
    """Encoded options, less the fields added since version 1 that are at their defaults."""
    if isinstance(node, list):
        return [_without_later_defaults(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "class" not in node:
        return {tag: _without_later_defaults(content) for tag, content in node.items()}
    later = _later_defaults(node["class"])
    kept = {
        name: _without_later_defaults(part)
        for name, part in node["fields"].items()
        if part != later.get(name, MISSING) and (name, part) != ("center", False)
    }
    if node["class"] == "AsMatrix":  # version 1 had 0 for a mode that was left out
        kept["mode"] = kept["mode"] or 0
    return {**node, "fields": kept}


def _describe(value: Any) -> Any:
    """A user's own object, by its class and attributes, less the later defaults it inherits."""
    attributes = getattr(value, "__dict__", None)
    classes = storable_classes()
    base = next((kind for kind in type(value).__mro__ if kind in classes.values()), None)
    if attributes and base is not None:
        later = _later_defaults(base.__name__)
        attributes = {
            name: part
            for name, part in attributes.items()
            if name not in later or encode(part, {}, foreign=_describe) != later[name]
        }
    return type(value).__qualname__, attributes


def _bytes(fit: Fit) -> int:
    arrays: dict[str, np.ndarray] = {}
    encode(fit.tensor, arrays)
    return sum(array.nbytes for array in arrays.values())


class Checkpoint:
    """A `Journal` kept in the file at `path`, for one call's data, method and seed."""

    def __init__(
        self, path: str | os.PathLike[str], obs: Entries, method: Method, seed: int
    ) -> None:
        self._path = path = os.path.abspath(os.path.expanduser(path))  # a callback may chdir
        check_writable(path)
        self._warned = False
        self._call = {"data": _data_digest(obs), "options": _options_digest(method), "seed": seed}
        self._due = 0.0
        self._earlier: dict[str, Fit] = {}
        if os.path.exists(path) and os.path.getsize(path):
            content = read_archive(path, "checkpoint")
            for name, value in self._call.items():
                if content["call"][name] != value:
                    raise ValueError(
                        f"The checkpoint {os.fspath(path)} belongs to a fit with different {name}. "
                        "Give another path, or delete the file to start afresh."
                    )
            self._earlier = content["fits"]
        self._fits = {key: (fit, _bytes(fit)) for key, fit in self._earlier.items()}

    def key(self, method: Method, obs: Entries) -> str:
        return f"{_options_digest(method)} {_data_digest(obs)}"

    def recall(self, key: str) -> Fit | None:
        return self._earlier.pop(key, None)

    def record(self, key: str, build: Callable[[], Fit], finished: bool = False) -> None:
        began = time.monotonic()
        if finished or began >= self._due:
            fit = replace(build(), state=None, history=(), report=None)
            if type(fit.method) not in storable_classes().values():  # a user's own
                fit = replace(fit, method=Given(fit.method.loss_function))
            fit = without_own_terms(fit)
            self._fits.pop(key, None)
            self._fits[key] = fit, _bytes(fit)
            while (
                len(self._fits) > 1 and sum(size for _, size in self._fits.values()) > _MOST_BYTES
            ):
                del self._fits[next(iter(self._fits))]
        if began >= self._due:
            self.write()
            self._due = time.monotonic() + _WAIT * (time.monotonic() - began)

    def write(self) -> None:
        """Replace the file, atomically. If that fails, the fit goes on, and so do the attempts."""
        fits = {key: fit for key, (fit, _) in self._fits.items()}
        try:
            write_archive(self._path, "checkpoint", {"call": self._call, "fits": fits})
        except (OSError, MemoryError) as error:
            if not self._warned:
                self._warned = True
                reason = getattr(error, "strerror", None) or "there is not enough memory"
                fact = (
                    f"The checkpoint {self._path} could not be written ({reason}). The fit is not "
                    "affected, but a later call may have to repeat it."
                )
                warn(FitWarning(fact, code="checkpoint-not-written"))

    def close(self) -> None:
        """Write the last state. The fit is over by now, so Ctrl-C only skips this."""
        with suppress(KeyboardInterrupt):
            self.write()
