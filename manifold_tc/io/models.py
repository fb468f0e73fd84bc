"""Saved models: the fit, with the entries and labels that `fill` and `interval` need."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from ..data.axes import Axes
from ..data.cluster import DetachedEntries
from ..data.entries import Entries
from ..data.indices import check_indices, check_shape, without
from ..data.messages import FitWarning
from ..data.observations import Observations, with_gaps
from ..methods.base import Fit, Given
from ..solvers.status import Status
from ..tensors.factored import FactoredTensor
from ..tensors.unfoldings import UnfoldingSum
from ..terms.losses import Loss, has_link
from ..terms.penalties import Penalty
from .archive import read_archive, storable_classes, unreadable, write_archive
from .forms import Form
from .sources import Source


def own_terms(fit: Fit) -> dict[str, Loss | Penalty]:
    """The method's options that are a user's own loss or penalty, which no file can hold."""
    known = set(storable_classes().values())
    return {
        name: value
        for name, value in fit.method.option_values.items()
        if isinstance(value, Loss | Penalty) and type(value) not in known
    }


def has_own_method(fit: Fit) -> bool:
    """Whether the method's class is a user's own, which no file can hold."""
    return type(fit.method) not in storable_classes().values()


def without_own_terms(fit: Fit) -> Fit:
    """`fit` with the defaults in place of a user's own terms, and a note that says so."""
    own = own_terms(fit)
    if not own:
        return fit
    defaults = {option.name: option.default for option in fields(fit.method) if option.name in own}
    notes = tuple(
        FitWarning(
            f"This model was fitted with the {name} {type(value).__name__}, which a file cannot "
            f"hold. Its method shows the default {name} instead.",
            code="own-code-not-saved",
        )
        for name, value in own.items()
    )
    return replace(fit, method=fit.method.with_options(**defaults), notes=fit.notes + notes)


def save_model(path: str | os.PathLike[str], fit: Fit, source: Source, seed: int) -> None:
    """Write a model, atomically."""
    if has_own_method(fit):
        fact = f"This model was fitted by {type(fit.method).__name__}, which a file cannot hold."
        note = FitWarning(fact, code="own-code-not-saved")
        method = Given(fit.method.loss_function)
        fit = replace(fit, method=method, state=None, notes=(*fit.notes, note))
    if "loss" in own_terms(fit) and has_link(fit.method.loss_function):
        raise TypeError(
            "Predictions need the mean() of your own loss, which a file cannot hold. "
            "To keep this result, use pickle or joblib."
        )
    obs = source.observations
    entries: tuple[object, ...] = (obs.axes, len(obs))  # those on a cluster stay there
    if isinstance(obs, Observations):
        indices = obs.indices.astype(np.min_scalar_type(max(obs.shape) - 1))
        entries = indices, obs.values, obs.weights, obs.axes, obs.sort_order
    content = {"fit": without_own_terms(fit), "entries": entries, "form": source.form, "seed": seed}
    write_archive(path, "model", content)


@dataclass(frozen=True, eq=False)
class _LoadedSource(Source):
    """A source from a file. Its labels are rebuilt, and so checked, only when it is filled."""

    path: str = ""

    def fill(
        self, to_dense: Callable[[], np.ndarray], predict: Callable[[np.ndarray], np.ndarray]
    ) -> object:
        if not isinstance(self.observations, Observations):
            return super().fill(to_dense, predict)
        try:
            return super().fill(to_dense, predict)
        except (ImportError, MemoryError, Warning):
            raise
        except Exception as error:
            raise ValueError(
                f"The data's type and labels cannot be rebuilt from {self.path}, which may be "
                f"damaged ({error!r}). Use predict or to_dense."
            ) from error


def _observations(
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray | None,
    axes: Axes,
    order: np.ndarray | None,
) -> Observations:
    """The entries, checked and sorted afresh: compiled code trusts them."""
    if np.isnan(values).any():
        raise ValueError("An observed value is missing.")
    return with_gaps(indices, values, axes, weights)


def _check_model(fit: Fit, obs: Entries, form: Form) -> None:
    """Raise unless the parts of a model fit together, so that no later call meets the damage."""
    shape, axes = obs.shape, obs.axes
    kinds = (fit, Fit), (fit.status, Status), (axes, Axes), (form, Form)
    if not all(isinstance(part, kind) for part, kind in kinds):
        raise TypeError("A part has the wrong class.")
    if fit.tensor.shape != shape or check_shape(shape) != shape:
        raise ValueError("The model and its entries disagree.")
    if any(not isinstance(part, tuple) for part in (axes.names, axes.labels)):
        raise TypeError("The names or labels are no list.")
    Axes.checked(shape, axes.names or None, axes.labels or None)
    _check_parts(fit.tensor)
    # An array that is too short, or has the wrong type or order, fails at one of these.
    corners = np.array([[0] * len(shape), [size - 1 for size in shape]], np.int64)
    for indices in (corners, corners[:1]):  # a stray array could broadcast with one count
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = [fit.predict(indices)]
            if fit.calibration is not None:
                found += fit.calibration.bounds(fit, indices, 0.5)
        if any(values.shape != (len(indices),) or values.dtype.kind != "f" for values in found):
            raise ValueError("The predictions are no real numbers.")


def _check_parts(part: object) -> None:
    """Check what predictions at the corners do not reach, in a tensor and those within it."""
    if isinstance(part, UnfoldingSum):
        for term in part.terms:
            others = without(part.sizes, term.mode)
            listed = None if term.fibres is None else check_indices(term.fibres, others)
            rows = math.prod(others) if listed is None else len(listed)
            rows = rows if term.across is None else part.sizes[term.across]
            if (len(term.left), len(term.right)) != (part.sizes[term.mode], rows):
                raise ValueError("An unfolding has the wrong size.")
    elif isinstance(part, FactoredTensor | tuple):
        for inner in part if isinstance(part, tuple) else vars(part).values():
            _check_parts(inner)


def load_model(path: str | os.PathLike[str]) -> tuple[Fit, Source, int]:
    """Read what `save_model` wrote."""
    content = read_archive(path, "model")
    try:
        fit, entries, form, seed = (content[key] for key in ("fit", "entries", "form", "seed"))
        obs = DetachedEntries(*entries) if len(entries) == 2 else _observations(*entries)
        _check_model(fit, obs, form)
    except MemoryError:
        raise
    except Exception as error:  # damage can surface in any class
        raise unreadable(path, "model") from error
    return fit, _LoadedSource(obs, form, path=os.fspath(path)), seed
