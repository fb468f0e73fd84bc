"""The usual ways to fill real gaps. Each yields (setting, estimate) for the cases that it suits.

They see standardised columns, and each is then given its best setting on the test set.
"""

from __future__ import annotations

import itertools
import json
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .gap_cases import GapCase
from .harness import cpu_seconds
from .peers import Estimates

#: Rows x columns² of the largest table that gets forests, which take minutes even there.
_FOREST_WORK = 6e6
_DINEOF_RANKS = 20
_DINEOF_SWEEPS = (5, 30)  # at each rank, from the last one's fill; stopping early regularises
_LAGGED_ROUNDS = 6


def _interpolated(values: np.ndarray, mode: int) -> np.ndarray:
    def line(fibre: np.ndarray) -> np.ndarray:
        known = np.flatnonzero(~np.isnan(fibre))
        return np.interp(np.arange(fibre.size), known, fibre[known]) if known.size else fibre

    return np.nan_to_num(np.apply_along_axis(line, mode, values))


def interpolation(case: GapCase, values: np.ndarray) -> Estimates:
    for mode in range(values.ndim):
        yield f"mode {mode}", _interpolated(values, mode)


def dineof(case: GapCase, values: np.ndarray) -> Estimates:
    """Iterated truncated SVD of the first mode's unfolding, about each column's mean or not."""
    matrix = values.reshape(len(values), -1)
    means = {"": 0.0}
    if case.family in ("field", "panel"):  # the columns of the others have no mean left
        means[", centred"] = np.nan_to_num(np.nanmean(matrix, axis=0))
    for (name, mean), sweeps in itertools.product(means.items(), _DINEOF_SWEEPS):
        for rank, filled in enumerate(_truncations(matrix - mean, sweeps), 1):
            yield f"rank {rank}, {sweeps} sweeps{name}", (mean + filled).reshape(values.shape)


def _truncations(matrix: np.ndarray, sweeps: int) -> Iterator[np.ndarray]:
    flip = len(matrix) > matrix.shape[1]
    matrix = matrix.T if flip else matrix
    gaps, filled = np.isnan(matrix), np.nan_to_num(matrix)
    for rank in range(1, min(_DINEOF_RANKS + 1, len(matrix))):
        for _ in range(sweeps):
            basis = np.linalg.eigh(filled @ filled.T)[1][:, -rank:]
            before, filled = filled, np.where(gaps, basis @ (basis.T @ filled), matrix)
            if np.sum((filled - before) ** 2) < 1e-6 * gaps.sum():
                break
        yield filled.T if flip else filled


def _by_imputer(imputer, values: np.ndarray) -> np.ndarray:
    """A scikit-learn imputer's fill, with the last mode as its columns."""
    imputer.set_params(keep_empty_features=True)
    return imputer.fit_transform(values.reshape(-1, values.shape[-1])).reshape(values.shape)


def _chained(**options):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    return IterativeImputer(random_state=0, **options)


def iterative_imputer(case: GapCase, values: np.ndarray) -> Estimates:
    if case.family != "field":
        yield "", _by_imputer(_chained(), values)


def nearest_rows(case: GapCase, values: np.ndarray) -> Estimates:
    from sklearn.impute import KNNImputer

    for count in (5, 15) if case.family != "field" else ():
        yield str(count), _by_imputer(KNNImputer(n_neighbors=count), values)


def forest_imputers() -> Iterator[tuple[str, Any]]:
    """Yield missForest's settings, each with a scikit-learn imputer that is not yet fitted."""
    from sklearn.ensemble import ExtraTreesRegressor

    for leaf in (1, 3):
        trees = ExtraTreesRegressor(50, min_samples_leaf=leaf, random_state=0)
        yield f"leaves of {leaf}", _chained(estimator=trees, max_iter=3)


def miss_forest(case: GapCase, values: np.ndarray) -> Estimates:
    if case.family != "field" and values.size * values.shape[-1] <= _FOREST_WORK:
        for setting, imputer in forest_imputers():
            yield setting, _by_imputer(imputer, values)


def lagged_regression(case: GapCase, values: np.ndarray) -> Estimates:
    """Chained ridge regression of each series on the same, previous and next rows."""
    from sklearn.linear_model import Ridge

    gaps = np.isnan(values)
    for weight in (1, 100, 1000) if case.family == "series" else ():
        padded = np.pad(_interpolated(values, 0), ((1, 1), (0, 0)), "edge")
        for rounds in range(1, _LAGGED_ROUNDS + 1):
            for column in np.flatnonzero(gaps.any(axis=0)):
                known = ~gaps[:, column]
                features = np.hstack([np.delete(padded[1:-1], column, 1), padded[:-2], padded[2:]])
                model = Ridge(weight).fit(features[known], values[known, column])
                padded[1:-1][~known, column] = model.predict(features[~known])
            yield f"ridge {weight}, {rounds} rounds", padded[1:-1].copy()


def weekly_mean(case: GapCase, values: np.ndarray) -> Estimates:
    """The mean by weekday and time of day."""
    import pandas as pd

    if case.time is not None:
        times = pd.DatetimeIndex(case.time)
        frame = pd.DataFrame(values)
        means = frame.groupby([times.dayofweek, times.time]).transform("mean")
        daily = frame.groupby(times.time).transform("mean")  # for a time that a weekday never has
        yield "", np.nan_to_num(means.fillna(daily).to_numpy())


def _by_scene(fill: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """A fill of each two-dimensional scene: the bands come last, or else the times come first."""
    if values.ndim == 2:
        return fill(values)
    mode = values.ndim - 1 if values.shape[-1] < min(values.shape[:2]) else 0
    return np.stack([_by_scene(fill, part) for part in np.moveaxis(values, mode, 0)], mode)


def griddata(case: GapCase, values: np.ndarray) -> Estimates:
    from scipy import interpolate

    def fill(scene: np.ndarray, method: str) -> np.ndarray:
        filled, known = scene.copy(), ~np.isnan(scene)
        for how in (method, "nearest") if known.any() else ():  # nearest, outside the hull
            if (gaps := np.isnan(filled)).any():
                points = np.argwhere(known), scene[known], np.argwhere(gaps)
                filled[gaps] = interpolate.griddata(*points, method=how)
        return np.nan_to_num(filled)

    for method in ("linear", "nearest") if case.family == "field" else ():
        yield method, _by_scene(lambda scene, method=method: fill(scene, method), values)


def biharmonic(case: GapCase, values: np.ndarray) -> Estimates:
    from skimage.restoration import inpaint_biharmonic

    def fill(scene: np.ndarray) -> np.ndarray:
        gaps, zeros = np.isnan(scene), np.nan_to_num(scene)
        return zeros if gaps.all() else inpaint_biharmonic(zeros, gaps)

    if case.family == "field":
        yield "", _by_scene(fill, values)


PEERS = {
    "Interpolation": interpolation,
    "DINEOF": dineof,
    "IterativeImputer": iterative_imputer,
    "KNNImputer": nearest_rows,
    "missForest": miss_forest,
    "Lagged regression": lagged_regression,
    "Weekly mean": weekly_mean,
    "griddata": griddata,
    "Biharmonic": biharmonic,
}


def standardised(case: GapCase) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The gappy tensor with standardised columns, and their means and standard deviations.

    A field is one variable, and is standardised as a whole.
    """
    values = case.gappy
    rows = None if case.family == "field" else tuple(range(values.ndim - 1))
    mean, spread = np.nanmean(values, rows), np.nanstd(values, rows)
    spread = np.where(spread > 0, spread, 1)
    return (values - mean) / spread, mean, spread


def simple_means(case: GapCase) -> np.ndarray:
    """The baseline that a result prints, an offset for each slice, on standardised columns."""
    from manifold_tc import Observations
    from manifold_tc.tensors import offsets

    values, mean, spread = standardised(case)
    return mean + spread * offsets.simple_means(Observations.from_dense(values)).to_dense()


def run_peer(case: GapCase, name: str) -> dict | None:
    """A peer's best setting, its errors and the seconds of all settings; None if it is unsuited."""
    values, mean, spread = standardised(case)
    began = cpu_seconds()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tried = [(*case.errors(mean + spread * fill), s) for s, fill in PEERS[name](case, values)]
    if not tried:
        return None
    rmse, mae, setting = min(tried)
    return {"rmse": rmse, "mae": mae, "setting": setting, "seconds": cpu_seconds() - began}


def peer_results(case: GapCase, cache: Path | None = None) -> dict[str, dict]:
    """The result of each peer that suits the case. Those in the JSON file `cache` are not rerun."""

    def stored() -> dict[str, dict]:
        return json.loads(cache.read_text()) if cache and cache.exists() else {}

    results: dict[str, dict | None] = {}
    for name in PEERS:
        known = stored().get(case.name, {})
        results[name] = known[name] if name in known else run_peer(case, name)
        if cache and name not in known:
            every = stored()  # another run may have added to it meanwhile
            every.setdefault(case.name, {})[name] = results[name]
            draft = cache.with_name(f"{cache.name}.{os.getpid()}.part")
            draft.write_text(json.dumps(every, indent=1))
            draft.replace(cache)
    return {name: result for name, result in results.items() if result}
