"""Saved models: the fit, with the entries and labels that `fill` and `interval` need."""

from __future__ import annotations

import os
from dataclasses import fields, replace

import numpy as np

from ..data.axes import Axes
from ..data.cluster import DetachedEntries
from ..data.indices import check_indices
from ..data.observations import Observations
from ..methods.base import Fit
from ..terms.losses import Loss, has_link
from ..terms.penalties import Penalty
from .archive import read_archive, storable_classes, unreadable, write_archive
from .sources import Source


def own_terms(fit: Fit) -> dict[str, Loss | Penalty]:
    """The method's options that are a user's own loss or penalty, which no file can hold."""
    known = set(storable_classes().values())
    return {
        name: value
        for name, value in fit.method.option_values.items()
        if isinstance(value, Loss | Penalty) and type(value) not in known
    }


def without_own_terms(fit: Fit) -> Fit:
    """`fit` with the defaults in place of a user's own terms, and a note that says so."""
    own = own_terms(fit)
    if not own:
        return fit
    defaults = {option.name: option.default for option in fields(fit.method) if option.name in own}
    notes = tuple(
        f"This model was fitted with the {name} {type(value).__name__}, which a file cannot hold. "
        f"Its method shows the default {name} instead."
        for name, value in own.items()
    )
    return replace(fit, method=fit.method.with_options(**defaults), notes=fit.notes + notes)


def save_model(path: str | os.PathLike[str], fit: Fit, source: Source, seed: int) -> None:
    """Write a model, atomically."""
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


def _observations(
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray | None,
    axes: Axes,
    order: np.ndarray | None,
) -> Observations:
    obs = Observations.__new__(Observations)
    obs.hold(check_indices(indices, axes.shape), values.reshape(len(indices)), weights, axes, order)
    return obs


def load_model(path: str | os.PathLike[str]) -> tuple[Fit, Source, int]:
    """Read what `save_model` wrote."""
    content = read_archive(path, "model")
    try:
        entries = content["entries"]
        obs = DetachedEntries(*entries) if len(entries) == 2 else _observations(*entries)
        if content["fit"].tensor.shape != obs.shape:
            raise ValueError("The model and its entries disagree.")
        return content["fit"], Source(obs, content["form"]), content["seed"]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise unreadable(path, "model") from error
