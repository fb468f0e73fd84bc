"""Give the empty slices of a CP or Tucker model their factor rows, from features.

A slice with no entry says nothing about its row of the factor. But slices with like features have
like rows, so the fitted rows are kriged to the empty ones. The rows are first rotated to principal
components, weighted by how much they add to the tensor, since a leading component is usually
smoother over the features than a minor one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..auto.protocol import is_dense_enough
from ..backends.kriging.places import learn_kernel, points_of
from ..data.entries import Entries, slice_counts
from ..data.observations import Observations, within
from ..methods.base import Fit, Method
from ..tensors.dense import mode_product, unfold
from ..tensors.factored import FactoredTensor
from ..units.standard import along

#: The methods that use features in this way. "auto" has a member for them.
FACTOR_METHODS = ("cp", "tucker")
_OWN_KERNELS = 4  # leading components with a kernel each; the others share one
_FEWEST_SLICES = 2  # with entries, to krige from
_ROUNDING = 1e-12  # of the largest eigenvalue: directions under it add nothing to the tensor


def check_takes_features(method: Method, obs: Entries) -> None:
    """Refuse features that the user gave to a method that would pass over them."""
    is_given = any(found.given for found in obs._axes.knowledge.features)
    if is_given and method.name not in (*FACTOR_METHODS, "auto"):
        raise ValueError(
            f"Method {method.name or type(method).__name__!r} cannot use features. Use 'auto', "
            "'cp' or 'tucker', or leave them out."
        )


def featured_modes(method: Method, obs: Entries) -> list[int]:
    """The modes whose features the method uses. A graph or a fixed factor takes their place."""
    if method.name not in (*FACTOR_METHODS, "auto") or obs._is_complex:
        return []
    if method.name == "auto" and not is_dense_enough(obs):  # as its member for features needs
        return []
    options = method._option_values
    taken = {*(options.get("graphs") or ()), *(options.get("fixed") or ())}
    return [found.mode for found in obs._axes.knowledge.features if found.mode not in taken]


def without_kriged_slices(method: Method, obs: Observations) -> Observations:
    """Take the slices that will be kriged out of the gaps, so that no search is judged on them."""
    for mode in featured_modes(method, obs) if method.name in FACTOR_METHODS else ():
        seen = along(slice_counts(obs, mode) > 0, mode, len(obs.shape))
        if not seen.all():
            obs = within(obs, seen if obs._axes.where is None else seen & obs._axes.where)
    return obs


def with_kriged_rows(fit: Fit, obs: Observations, seed: int) -> Fit:
    """Replace the factor rows of the empty slices that have features.

    Parameters
    ----------
    fit : Fit
        Of any method. One that has no factor matrices is returned as it is.
    obs : Observations
        The entries that it was fitted to.
    seed : int

    Returns
    -------
    Fit
    """
    tensor = fit.tensor
    if fit.method.name not in FACTOR_METHODS or not tensor._has_factor_matrices:
        return fit
    for mode in featured_modes(fit.method, obs):
        features = obs._axes.knowledge.features_of(mode)
        assert features is not None
        points, seen = points_of(features), slice_counts(obs, mode) > 0
        if seen.all() or seen.sum() < _FEWEST_SLICES or not points.size or tensor._has_zero_rank:
            continue
        arrays = list(tensor._arrays)
        place = mode - len(obs.shape)
        rows = arrays[place].astype(np.float64)
        rows[~seen] = _kriged(rows[seen], _metric(tensor, mode), points[seen], points[~seen], seed)
        if fit.method._option_values.get("nonnegative") and arrays[place].min() >= 0:
            rows = np.maximum(rows, 0.0)
        arrays[place] = rows.astype(arrays[place].dtype)
        tensor = tensor._with_arrays(arrays)
    return replace(fit, tensor=tensor)


def _metric(tensor: FactoredTensor, mode: int) -> np.ndarray:
    """The matrix M for which a row a of this mode's factor gives a slice of squared norm aᵀ M a."""
    factors = tensor._arrays[-len(tensor.shape) :]
    grams = {other: factor.T @ factor for other, factor in enumerate(factors) if other != mode}
    if not tensor._has_core:
        return np.prod(list(grams.values()), axis=0, dtype=np.float64)
    core = weighted = tensor._arrays[0]
    for other, gram in grams.items():
        weighted = mode_product(weighted, gram, other)
    return (unfold(weighted, mode) @ unfold(core, mode).T).astype(np.float64)


def _kriged(
    rows: np.ndarray, metric: np.ndarray, points: np.ndarray, new: np.ndarray, seed: int
) -> np.ndarray:
    """Predict the rows at `new` points from those at `points`, component by component."""
    mean = rows.mean(axis=0)
    sizes, directions = np.linalg.eigh(metric)
    kept = sizes > _ROUNDING * sizes.max()
    roots, directions = np.sqrt(sizes[kept]), directions[:, kept]
    whitened = (rows - mean) @ directions * roots
    _, singular, rotation = np.linalg.svd(whitened, full_matrices=False)
    components = whitened @ rotation.T
    if not components.size:
        return np.tile(mean, (len(new), 1))
    evened = components / np.sqrt(np.where(singular > 0, singular, 1.0))  # so minor ones count too
    common = learn_kernel(points, evened, seed)
    predicted = [
        learn_kernel(points, part, seed, like=common).predict(points, part, new)
        for part in np.split(components, np.arange(1, _OWN_KERNELS + 1), axis=1)
        if part.size
    ]
    return mean + (np.hstack(predicted) @ rotation / roots) @ directions.T
