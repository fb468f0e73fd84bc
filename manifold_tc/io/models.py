"""Saved models: the fit, with the entries and labels that `fill` and `interval` need.

A file holds no code. So a user's own method, loss or penalty is left out when a model is saved,
and a note says so. When it is loaded, its parts are checked against each other, since compiled
kernels trust their arrays' sizes.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from ..data.axes import Axes
from ..data.cluster import DetachedEntries
from ..data.entries import Entries
from ..data.indices import check_shape
from ..data.messages import FitWarning
from ..data.observations import Observations, with_gaps
from ..io_base.forms import Form
from ..methods.base import Fit, Given
from ..solvers.status import Status
from ..terms.losses import Loss
from ..terms.penalties import Penalty
from .archive import read_archive, unreadable, write_archive
from .sources import Source
from .tags import tag_of


def own_terms(fit: Fit) -> dict[str, Loss | Penalty]:
    """Find the options of `fit` that are a user's own loss or penalty, by their names."""
    return {
        name: value
        for name, value in fit.method._option_values.items()
        if isinstance(value, Loss | Penalty) and tag_of(type(value)) is None
    }


def has_own_method(fit: Fit) -> bool:
    """Whether the method's class is a user's own, which no file can hold."""
    return tag_of(type(fit.method)) is None


def without_own_terms(fit: Fit) -> Fit:
    """Copy `fit` with the defaults in place of a user's own terms, and a note that says so."""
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
    return replace(fit, method=fit.method._with_options(**defaults), notes=fit.notes + notes)


def save_model(path: str | os.PathLike[str], fit: Fit, source: Source, seed: int) -> None:
    """Write a model, atomically.

    Parameters
    ----------
    path : path
    fit : Fit
        The model, with its calibration if the file could not compute one.
    source : Source
        The observed entries, and the way back to the user's type.
    seed : int
        The seed of any later hold-out.
    """
    if has_own_method(fit):
        fact = f"This model was fitted by {type(fit.method).__name__}, which a file cannot hold."
        note = FitWarning(fact, code="own-code-not-saved")
        method = Given(fit.method.loss_function)
        fit = replace(fit, method=method, state=None, notes=(*fit.notes, note))
    if "loss" in own_terms(fit) and fit.method.loss_function._has_link:
        raise TypeError(
            "Predictions need the mean() of your own loss, which a file cannot hold. "
            "To keep this result, use pickle or joblib."
        )
    obs = source.observations
    entries: tuple[object, ...] = (obs._axes, len(obs))  # those on a cluster stay there
    if isinstance(obs, Observations):
        narrowest = np.min_scalar_type(max(obs.shape) - 1)
        indices = obs.indices.astype(narrowest)
        entries = indices, obs.values, obs.weights, obs._axes, obs._sort_order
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
    """Rebuild the stored entries. They are checked and sorted afresh, so `order` is not trusted."""
    if np.isnan(values).any():
        raise ValueError("An observed value is missing.")
    return with_gaps(indices, values, axes, weights, allow_complex=True)


def _check_model(fit: Fit, obs: Entries, form: Form) -> None:
    """Raise unless the parts of a model fit together, so that no later call meets the damage."""
    shape, axes = obs.shape, obs._axes
    kinds = (fit, Fit), (fit.status, Status), (axes, Axes), (form, Form)
    if not all(isinstance(part, kind) for part, kind in kinds):
        raise TypeError("A part has the wrong class.")
    if fit.tensor.shape != shape or check_shape(shape) != shape:
        raise ValueError("The model and its entries disagree.")
    if any(not isinstance(part, tuple) for part in (axes.names, axes.labels)):
        raise TypeError("The names or labels are no list.")
    Axes.checked(shape, axes.names or None, axes.labels or None)
    fit.tensor._check_parts()

    # An array that is too short, or has the wrong type or order, fails at one of these.
    kind = "c" if obs._is_complex else "f"
    corners = np.array([[0] * len(shape), [size - 1 for size in shape]], np.int64)
    for indices in (corners, corners[:1]):  # a stray array could broadcast with one count
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = [fit.predict(indices)]
            if fit.calibration is not None:
                found += fit.calibration.bounds(fit, indices, 0.5)
        if any(values.shape != (len(indices),) or values.dtype.kind != kind for values in found):
            raise ValueError("The predictions are no numbers of the entries' type.")


def load_model(path: str | os.PathLike[str]) -> tuple[Fit, Source, int]:
    """Read what `save_model` wrote, in this release or an earlier one.

    Returns
    -------
    fit, source, seed
        As `save_model` took them.
    """
    content = read_archive(path, "model")
    try:
        fit, entries, form, seed = (content[key] for key in ("fit", "entries", "form", "seed"))
        stayed_on_cluster = len(entries) == 2  # the file has only their axes and their count
        obs = DetachedEntries(*entries) if stayed_on_cluster else _observations(*entries)
        _check_model(fit, obs, form)
    except MemoryError:
        raise
    except Exception as error:  # damage can surface in any class
        raise unreadable(path, "model") from error
    return fit, _LoadedSource(obs, form, path=os.fspath(path)), seed
