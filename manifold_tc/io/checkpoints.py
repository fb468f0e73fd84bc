"""Checkpoints: the latest model of every fit that a call has begun.

A resumed call does everything again, and each fit starts from its saved model. So the fits that
had finished converge at once, and no search needs to know about resuming.

A fit is recognised by digests of its options and of its entries. The digests are part of the file
format: a later release must compute the same ones, even after it has added options.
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
from ..io_base.atomic import check_writable
from ..methods.base import Fit, Given, Method
from .archive import encode, read_archive, write_archive
from .models import has_own_method, without_own_terms
from .tags import class_of, tag_of

_WAIT = 20  # times as long as the last write took, so that writing costs 5% at most
_MOST_BYTES = 2**28  # beyond this, the oldest fits of a search are forgotten

# The fields that each tag had in format version 1, which a digest always holds. Never add to this:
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
    """Stir the bits of a 64-bit `column` into each entry's hash `state`, in place.

    The shifts and the odd multiplier, 2⁶⁴ over the golden ratio, spread each bit over the word.
    """
    state ^= column.view(np.uint64)
    for _ in range(2):
        state ^= state >> np.uint64(32)
        state *= np.uint64(0x9E3779B97F4A7C15)


def _entry_hashes(part: Observations) -> int:
    """Sum a hash of each entry's indices, value and weight, modulo 2⁶⁴."""
    state = np.ones(len(part), np.uint64)
    values = (part.values.real, part.values.imag) if part._is_complex else (part.values,)
    for column in (*part.indices.T, *values, part.weights):
        if column is not None:
            _mix(state, column)
    return int(state.sum())


def _data_digest(obs: Entries) -> str:
    """Identify the entries. Hashes are summed, so their order and their machine do not matter."""
    digest = cached(obs, "digest", lambda: f"{obs.shape} {total(obs, _entry_hashes) % 2**64:x}")
    if (where := obs._axes.where) is not None:  # it changes what is held out
        digest += f" {where.shape} {hashlib.sha256(where.tobytes()).hexdigest()}"
    return digest


def _options_digest(method: Method) -> str:
    """Identify the options, by a hash that stays the same when a later release adds one."""
    arrays: dict[str, np.ndarray] = {}
    described = _without_later_defaults(encode(method, arrays, foreign=_describe))
    digest = hashlib.sha256(json.dumps(described).encode())
    for array in arrays.values():
        digest.update(array.tobytes())
    return digest.hexdigest()


def _later_defaults(tag: str) -> dict[str, Any]:
    """Encode the defaults of the fields that a stored class has gained since version 1."""
    defaults = {}
    for option in fields(class_of(tag)):
        default = option.default if option.default_factory is MISSING else option.default_factory()
        if default is not MISSING and option.name not in _VERSION_1_FIELDS.get(tag, ()):
            defaults[option.name] = encode(default, {}, foreign=_describe)
    return defaults


def _without_later_defaults(node: Any) -> Any:
    """Drop from encoded options the fields added since version 1 that are at their defaults."""
    if isinstance(node, list):
        return [_without_later_defaults(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "class" not in node:
        return {key: _without_later_defaults(content) for key, content in node.items()}
    later = _later_defaults(node["class"])
    kept = {}
    for name, part in node["fields"].items():
        at_later_default = part == later.get(name, MISSING)
        uncentred = (name, part) == ("center", False)  # as every fit of version 1 was
        if not (at_later_default or uncentred):
            kept[name] = _without_later_defaults(part)
    if node["class"] == "AsMatrix":  # version 1 had 0 for a mode that was left out
        kept["mode"] = kept["mode"] or 0
    return {**node, "fields": kept}


def _describe(value: Any) -> Any:
    """Stand in for a user's own object in a digest, by its class's name and its attributes.

    If it extends a class of ours, the later fields that it inherits are dropped at their defaults.
    """
    attributes = getattr(value, "__dict__", None)
    base_tags = [tag for kind in type(value).__mro__ if (tag := tag_of(kind))]
    if attributes and base_tags:
        later = _later_defaults(base_tags[0])
        attributes = {
            name: part
            for name, part in attributes.items()
            if name not in later or encode(part, {}, foreign=_describe) != later[name]
        }
    return type(value).__qualname__, attributes


def _bytes(fit: Fit) -> int:
    """Count the bytes of a model's arrays, which are nearly all that it adds to the file."""
    arrays: dict[str, np.ndarray] = {}
    encode(fit.tensor, arrays)
    return sum(array.nbytes for array in arrays.values())


class Checkpoint:
    """A `Journal` kept in a file, for one call of `complete`.

    Parameters
    ----------
    path : path
        The file. If it is there, the call resumes from it, or is refused if it is another call.
    obs, method, seed
        The call's entries, its method as the user gave it, and its seed.
    """

    def __init__(
        self, path: str | os.PathLike[str], obs: Entries, method: Method, seed: int
    ) -> None:
        self._path = path = os.path.abspath(os.path.expanduser(path))  # a callback may chdir
        check_writable(path)
        self._warned = False
        self._call = {"data": _data_digest(obs), "options": _options_digest(method), "seed": seed}
        self._due = 0.0  # the time of the next write, on time.monotonic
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
        """Name the fit of `method` to `obs`."""
        return f"{_options_digest(method)} {_data_digest(obs)}"

    def recall(self, key: str) -> Fit | None:
        """Hand out, once, what an earlier call had reached in that fit."""
        return self._earlier.pop(key, None)

    def record(self, key: str, build: Callable[[], Fit], finished: bool = False) -> None:
        """Keep the fit that `build` makes if it is finished or a write is due, and write if due."""
        began = time.monotonic()
        if finished or began >= self._due:
            self._keep(key, build())
        if began >= self._due:
            self.write()
            self._due = time.monotonic() + _WAIT * (time.monotonic() - began)

    def _keep(self, key: str, fit: Fit) -> None:
        """Store what a restart needs of `fit` as the newest model. Forget the oldest if full."""
        fit = replace(fit, state=None, history=(), report=None)
        if has_own_method(fit):
            fit = replace(fit, method=Given(fit.method.loss_function))
        fit = without_own_terms(fit)
        self._fits.pop(key, None)
        self._fits[key] = fit, _bytes(fit)
        while len(self._fits) > 1 and sum(size for _, size in self._fits.values()) > _MOST_BYTES:
            oldest = next(iter(self._fits))
            del self._fits[oldest]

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
